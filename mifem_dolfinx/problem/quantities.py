"""The kinds of quantity, and how a table states one."""

from __future__ import annotations

from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem import statistics
from mifem_dolfinx.problem.formula import POSITION, formula
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.problem.tables import one_of, table
from mifem_dolfinx.problem.values import group_name, numbers
from mifem_dolfinx.sampling.requests import Request

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

_OVER_A_GROUP = ("integral", "average", "maximum", "minimum")
_KINDS = (*_OVER_A_GROUP, "point", "flux")
_KEYS = (*_KINDS, "over", *statistics.KEYS)


@dataclass(frozen=True)
class PointValue:
    """The quantity u(point)."""

    point: Sequence[float]


@dataclass(frozen=True)
class Flux:
    """The outflow −∫ A∇u·n through a Dirichlet or Robin part, computed from the residual.

    With a form of your own, what multiplies ∇v in its integrals over cells stands for A∇u.
    """

    through: str | int


@dataclass(frozen=True)
class Integral:
    """The integral or average over a group of an expression in u, A, the position and inputs."""

    key: str
    integrand: Node
    group: str | int
    kind: str = "integral"

    def __call__(self, A: Expr, u: Expr, on: On) -> Form:
        from ufl import Form

        from mifem_dolfinx.problem.symbolic import Translator

        with blame(f"{self.key}.over"):
            measures = on.measures(self.group)
        scale = on.reciprocal_size(measures) if self.kind == "average" else 1
        form = Form([])
        for measure in measures:
            translator = Translator(f"{self.key}.{self.kind}", on, measure, {"u": u, "A": A})
            form += translator.integral(self.integrand, scale)
        return form


@dataclass(frozen=True)
class Extremum:
    """The maximum or the minimum over a group of an expression in u, the position and inputs."""

    key: str
    expression: Node
    group: str | int
    kind: str

    @property
    def sign(self) -> int:
        """The factor that turns it into a maximum."""
        return 1 if self.kind == "maximum" else -1


type Quantity = PointValue | Flux | Extremum | Callable[[Expr, Expr, On], Form]


def checked_quantities(given: object, inputs: Collection[str]) -> dict[str, Quantity]:
    """Returns the quantities by their names, with each table turned into its quantity."""
    if not isinstance(given, Mapping) or not given:
        raise InputError("quantities: give one or more, each with a name.")
    checked: dict[str, Quantity] = {}
    for name, quantity in given.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"quantities: {quoted(name)} is no name: it must be printable text.")
        key = f"quantities.{name}"
        if isinstance(quantity, Mapping):
            quantity = _of_table(key, quantity, inputs)
        if isinstance(quantity, PointValue):
            quantity = PointValue(numbers(f"{key}.point", quantity.point, [2, 3]))
        elif not isinstance(quantity, Flux | Extremum) and not is_function(quantity):
            raise InputError(
                f"{key}: it must be a function of (A, u, on) that gives a form, a PointValue, a "
                'Flux, or a table such as {"average": "u"}.'
            )
        checked[name] = quantity
    return checked


def stated_requests(given: Mapping[str, object]) -> dict[str, Request]:
    """Returns what those of some checked quantities ask for that are given as tables."""
    tables = {name: table(name, G, _KEYS) for name, G in given.items() if isinstance(G, Mapping)}
    return {n: statistics.with_request(f"quantities.{n}", t, Request()) for n, t in tables.items()}


def is_function(given: object) -> bool:
    """Tells whether `given` is callable and no UFL object, which would belong to one mesh."""
    return callable(given) and not type(given).__module__.startswith("ufl")


def _of_table(key: str, given: object, inputs: Collection[str]) -> Quantity:
    entries = table(key, given, _KEYS)
    kind = one_of(key, entries, _KINDS)
    if kind not in _OVER_A_GROUP and "over" in entries:
        raise InputError(f"{key}.over: it goes with {', '.join(_OVER_A_GROUP)}, not with {kind}.")
    if kind == "point":
        return PointValue(entries["point"])
    if kind == "flux":
        return Flux(group_name(f"{key}.flux", entries["flux"]))
    group = group_name(f"{key}.over", entries.get("over", ""))
    with blame(f"{key}.{kind}"):
        tree = formula(entries[kind], ("u", "A", *POSITION, *inputs))
        if kind in ("integral", "average"):
            return Integral(key, tree, group, kind)
        if "A" in tree.names or any(n.operation in ("grad", "dot", "vector") for n in tree.walk()):
            raise InputError(
                f"the {kind} of A or of a gradient need not converge, as they jump between cells "
                "and may be infinite at corners. Take their average over a small region."
            )
    return Extremum(key, tree, group, kind)
