"""The interface through which a form sees the level that it is built on.

This module imports no library that is slow to load.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Protocol

from mifem_dolfinx.problem.fields import FieldLike, UserField

if TYPE_CHECKING:
    from ufl import Measure
    from ufl.core.expr import Expr


class On(Protocol):
    """The last argument of a form, which gives the mesh, measures and fields of one level.

    UFL's own `dx(1)`, `ds(2)` and `dS(3)` work too, and mean the groups with these numbers.
    """

    mesh: Any
    x: Expr
    normal: Expr

    def measure(self, group: str | int) -> Measure:
        """Returns the measure of a group.

        It is dx on a region, ds on a part of the boundary, and dS on an interior line or surface.
        """

    def inside(self, group: str | int) -> Expr:
        """Returns the indicator function of a region: 1 inside it, and 0 elsewhere."""

    def field(self, value: FieldLike) -> Expr:
        """Returns a number, an expression or a function of x, projected onto the elements.

        An expression may have the names of random inputs.
        """

    def input(self, name: str) -> Expr:
        """Returns the random number or field that has this name in `Problem(random=…)`."""

    # The rest serves the forms of a problem file, and is not public.

    notes: set[str]
    """The warnings for the user that arose while the forms were built."""

    def coordinate(self, axis: int) -> Expr:
        """Returns x, y or z. On a plane mesh with two coordinates, z is a constant."""

    def measures(self, group: str | int, natural: bool = False) -> list[Measure]:
        """Returns measures that together cover a group, or the whole domain for "".

        If `natural` is true, they leave out the Dirichlet facets.
        """

    def boundary_measures(self, group: str | int) -> list[Measure]:
        """Returns the `natural` measures of a group, which must lie on the boundary."""

    def reciprocal_size(self, measures: Sequence[Measure]) -> Expr:
        """Returns 1 over the length, area or volume that the measures cover together."""

    def is_point_source(self, key: str) -> bool:
        """Tells whether the load with this key acts at points."""

    def point_sources(self, values: Mapping[str, UserField]) -> list[tuple[Expr, Measure]]:
        """Returns densities whose integrals with v add up to Σ value · v(point), by load key."""

    def weight(self, field: UserField, measure: Measure | None = None) -> Expr:
        """Projects a field onto the elements, in the cells or on the facets of a measure."""
