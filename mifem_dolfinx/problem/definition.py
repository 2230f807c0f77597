"""The problem of finding E[G(u)], where a(A(ω); u, v) = f(v) for all v.

This module imports no library that is slow to load.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.fields import FieldLike, UserField
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.values import choice, numbers, positive, whole_number
from mifem_dolfinx.sampling.schedule import Schedule

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr


@dataclass(frozen=True)
class PointValue:
    """The quantity u(point)."""

    point: Sequence[float]


@dataclass(frozen=True)
class Flux:
    """The outflow −∫ A∇u·n through a Dirichlet part, computed from the residual.

    With a form of your own, what multiplies ∇v in its integrals over cells stands for A∇u.
    """

    through: str | int


type Quantity = PointValue | Flux | Callable[[Expr, Expr, On], Form]


class _Unstated(int):
    """A default that is a number like any other, and can be told from the same number if stated."""


_DEFAULT_DEGREE = _Unstated(1)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A PDE with a random coefficient, and the quantities whose means `estimate` computes.

    Forms are given as functions, since each level has a mesh of its own. Their last argument, `on`,
    describes that level: see `On`.

    Args:
        mesh: The mesh of level 0: the path of a mesh or geometry file, a DOLFINx mesh, or what
            DOLFINx's Gmsh reader returns.
        tags: `MeshTags` of the cells and the facets of a DOLFINx mesh. Each value is a group.
        scale: The factor on the mesh's coordinates, which applies before anything else sees them.
        coefficient: The random coefficient A.
        bilinear: A function (A, u, v, on) → form; by default ∫ A∇u·∇v.
        load: A function (v, on) → form; by default none.
        dirichlet: The value of u on groups. By default u = 0 on the whole boundary.
        quantities: The quantities of interest by name. Each is a function (A, u, on) → form, a
            `PointValue` or a `Flux`.
        degree: The polynomial degree of the elements, from 1 to 4. If it is left out it is 1, but
            a run to a tolerance or a budget may choose 2.
        family: "lagrange", or "dg" for the symmetric interior-penalty method.
        grade_towards: "auto" to refine where the error is, or a list of points to grade towards.
        refine: False if the mesh is the model. Nothing finer is solved, and its bias is left out.
        refinement: "nested", or "remesh" to have Gmsh mesh every level of a `.geo` afresh.
        shrink: The ratio of the cell sizes of two consecutive levels.
        name: The name of the problem in the result.
    """

    mesh: str | PathLike[str] | Any
    tags: Sequence[Any] = ()
    scale: float = 1.0
    coefficient: Coefficient
    bilinear: Callable[[Expr, Expr, Expr, On], Form] | None = None
    load: Callable[[Expr, On], Form] | None = None
    dirichlet: Mapping[Any, FieldLike] | None = None
    quantities: Mapping[str, Quantity]
    degree: int = _DEFAULT_DEGREE
    family: str = "lagrange"
    grade_towards: str | Sequence[Sequence[float]] = "auto"
    refine: bool = True
    refinement: str = "nested"
    shrink: float = 0.5
    name: str = "problem"

    def __post_init__(self) -> None:
        checked: dict[str, object] = {
            "family": choice("element.family", self.family, ("lagrange", "dg")),
            "refinement": choice("mesh.refinement", self.refinement, ("nested", "remesh")),
            "tags": tuple(self.tags) if isinstance(self.tags, Sequence) else (self.tags,),
        }
        if states_degree(self):
            checked["degree"] = whole_number("element.degree", self.degree, 1, 4)
        checked["shrink"] = shrink = positive("mesh.shrink", self.shrink)
        checked["scale"] = positive("mesh.scale", self.scale)
        checked["grade_towards"] = _checked_corners(self.grade_towards)
        checked["quantities"] = _checked_quantities(self.quantities)
        if not 0.5 <= shrink <= 0.71:
            raise InputError(f"mesh.shrink: it must lie between 0.5 and 0.71, not {shrink:g}.")
        if not isinstance(self.refine, bool):
            raise InputError(f"mesh.refine: it must be true or false, not {quoted(self.refine)}.")
        if not isinstance(self.coefficient, Coefficient):
            raise InputError("coefficient: it must be a Coefficient.")
        for key, arguments in {"bilinear": "A, u, v, on", "load": "v, on"}.items():
            if getattr(self, key) is not None and not _is_function(getattr(self, key)):
                raise InputError(
                    f"{key}: it must be a function of ({arguments}) that gives a form."
                )
        if not self.boundary_values and self.bilinear is None:
            raise InputError("dirichlet: there is no Dirichlet boundary, so u is not unique.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    @cached_property
    def boundary_values(self) -> dict[str | int, UserField]:
        """The parsed Dirichlet values by group, where "" stands for the whole boundary."""
        if not isinstance(self.dirichlet, Mapping | None):
            raise InputError("dirichlet: it must give a value for each of some groups.")
        given = {"": 0} if self.dirichlet is None else self.dirichlet
        return {
            group: UserField.scalar(f"dirichlet.{group}", value) for group, value in given.items()
        }


@dataclass(frozen=True, kw_only=True)
class StoredProblem(Problem):
    """A problem that was read from a file, with the details that only a file can state."""

    source: str
    """The name of the file in messages."""
    default_N: int | None = None
    """If it is set, the default run computes G_N with this N, instead of meeting a tolerance."""
    schedules: Mapping[str, Schedule] = field(default_factory=dict)
    """The schedules of G_N for the "plain" and the "symmetric" rule, if not the balanced ones."""


class FileDetails(NamedTuple):
    """The details that only a problem file can state. The fields are as in `StoredProblem`."""

    source: str = ""
    default_N: int | None = None
    schedules: Mapping[str, Schedule] = {}


def states_degree(problem: Problem) -> bool:
    """Tells whether the user has given the degree of the elements."""
    return not isinstance(problem.degree, _Unstated)


def file_details(problem: object) -> FileDetails:
    """Returns what a problem's file adds to it, or the defaults if it was not read from one."""
    if isinstance(problem, StoredProblem):
        return FileDetails(problem.source, problem.default_N, problem.schedules)
    return FileDetails()


def _checked_corners(given: object) -> str | list[tuple[float, ...]]:
    key = "mesh.grade_towards"
    if isinstance(given, str):
        return choice(key, given, ["auto"])
    if not isinstance(given, Sequence) and not hasattr(given, "__array__"):
        raise InputError(f'{key}: it must be "auto" or a list of points, not {quoted(given)}.')
    return [numbers(f"{key}[{i}]", point, [2, 3]) for i, point in enumerate(given, start=1)]  # type: ignore[var-annotated, arg-type]


def _checked_quantities(given: object) -> dict[str, Quantity]:
    if not isinstance(given, Mapping) or not given:
        raise InputError("quantities: give one or more, each with a name.")
    checked = {}
    for name, quantity in given.items():
        if not isinstance(name, str) or not name.strip() or not name.isprintable():
            raise InputError(f"quantities: {quoted(name)} is no name: it must be printable text.")
        if isinstance(quantity, PointValue):
            quantity = PointValue(numbers(f"quantities.{name}.point", quantity.point, [2, 3]))
        elif not isinstance(quantity, Flux) and not _is_function(quantity):
            raise InputError(
                f"quantities.{name}: it must be a function of (A, u, on) that gives a form, "
                "a PointValue or a Flux."
            )
        checked[name] = quantity
    return checked


def _is_function(given: object) -> bool:
    """Tells whether `given` is callable and no UFL object, which would belong to one mesh."""
    return callable(given) and not type(given).__module__.startswith("ufl")
