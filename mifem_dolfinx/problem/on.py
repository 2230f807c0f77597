"""What a form may ask of the level that it is built on. Imports nothing heavy."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, Protocol

from mifem_dolfinx.problem.fields import FieldLike, UserField

if TYPE_CHECKING:
    from ufl import Measure
    from ufl.core.expr import Expr


class On(Protocol):
    """The last argument of a form.

    UFL's own `dx(1)`, `ds(2)` and `dS(3)` work too, and mean the groups with these numbers.
    """

    mesh: Any
    x: Expr
    normal: Expr

    def measure(self, group: str | int) -> Measure:
        """dx on a region, ds on a part of the boundary, dS on an interior line or surface."""

    def inside(self, group: str | int) -> Expr:
        """1 in a region, and 0 elsewhere."""

    def field(self, value: FieldLike) -> Expr:
        """A number, an expression or a function of x, projected onto the elements."""

    # The rest serves the forms of a problem file, and is not public.

    notes: set[str]
    """For the user."""

    def coordinate(self, axis: int) -> Expr:
        """Also z, on a plane that has only two."""

    def measures(self, group: str | int, natural: bool = False) -> list[Measure]:
        """They cover a group, or the domain for "". If `natural`, without its Dirichlet facets."""

    def weight(self, field: UserField, measure: Measure | None = None) -> Expr:
        """The field's projection onto the elements, in the cells or on the facets of a measure."""
