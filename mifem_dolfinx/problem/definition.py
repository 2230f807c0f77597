"""The problem of finding E[G(u)], where a(ω; u, v) = f(ω; v) for all v.

This module imports no library that is slow to load.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from os import PathLike
from typing import TYPE_CHECKING, Any, NamedTuple

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.problem.coefficient import Coefficient, Region
from mifem_dolfinx.problem.conditions import Loads, Robin, loads_of, robin_conditions
from mifem_dolfinx.problem.fields import FieldLike, UserField
from mifem_dolfinx.problem.named import NamedInput, named_inputs
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.quantities import (
    Quantity,
    checked_quantities,
    is_function,
    stated_requests,
)
from mifem_dolfinx.problem.statistics import requests_of
from mifem_dolfinx.problem.values import choice, numbers, positive, whole_number
from mifem_dolfinx.sampling.requests import Request
from mifem_dolfinx.sampling.schedule import Schedule

if TYPE_CHECKING:
    from ufl import Form
    from ufl.core.expr import Expr

type Table = Mapping[str, Any]
"""The keys and values of a table in a problem file."""


class _Unstated(int):
    """A default that is a number like any other, and can be told from the same number if stated."""


_DEFAULT_DEGREE = _Unstated(1)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A PDE with random data, and the quantities whose means `estimate` computes.

    Forms are given as functions, since each level has a mesh of its own. Their last argument, `on`,
    describes that level: see `On`.

    Args:
        mesh: The mesh of level 0: the path of a mesh or geometry file, a DOLFINx mesh, or what
            DOLFINx's Gmsh reader returns.
        tags: `MeshTags` of the cells and the facets of a DOLFINx mesh. Each value is a group.
        scale: The factor on the mesh's coordinates, which applies before anything else sees them.
        random: Independent random inputs by name, which any expression may use. Each is a table of
            `[random]`, one of SciPy's distributions, or a `Coefficient` for a field.
        coefficient: The coefficient A.
        bilinear: A function (A, u, v, on) → form; by default ∫ A∇u·∇v.
        reaction: The factor c of a further term ∫ c u v.
        robin: The tables of `[[robin]]`, with the keys "on", "transfer" and "ambient".
        load: A function (v, on) → form, or a list of such functions and of `[[load]]` tables.
        dirichlet: The value of u on groups. By default u = 0 on the whole boundary, unless there is
            a Robin condition.
        quantities: The quantities of interest by name. Each is a function (A, u, on) → form, a
            `PointValue`, a `Flux`, or a table of `[quantities]` such as {"maximum": "u"}.
        statistics: For some quantities by name, a table with any of the keys "std", "quantiles",
            "exceeds", "sensitivity", "rtol" and "atol". A quantity's own table may have them too.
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
    random: Mapping[str, Any] = field(default_factory=dict)
    coefficient: Coefficient
    bilinear: Callable[[Expr, Expr, Expr, On], Form] | None = None
    reaction: FieldLike | None = None
    robin: Table | Sequence[Table] = ()
    load: Callable[[Expr, On], Form] | Table | Sequence[Any] | None = None
    dirichlet: Mapping[Any, FieldLike] | None = None
    quantities: Mapping[str, Quantity | Table]
    statistics: Mapping[str, Table] = field(default_factory=dict)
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
        # A table that asks for statistics stays one, so that a copy asks for them too.
        asking = (name for name, request in self.requests.items() if request != Request())
        tables = {n: G for n in asking if isinstance(G := self.quantities[n], Mapping)}
        checked["quantities"] = self.goals | tables
        if isinstance(self.load, Mapping | list | tuple):
            checked["load"] = self.load_form
        if not 0.5 <= shrink <= 0.71:
            raise InputError(f"mesh.shrink: it must lie between 0.5 and 0.71, not {shrink:g}.")
        if not isinstance(self.refine, bool):
            raise InputError(f"mesh.refine: it must be true or false, not {quoted(self.refine)}.")
        if not isinstance(self.coefficient, Coefficient):
            raise InputError("coefficient: it must be a Coefficient.")
        for key, arguments in {"bilinear": "A, u, v, on", "load": "v, on"}.items():
            if (given := checked.get(key, getattr(self, key))) is not None and not is_function(
                given
            ):
                raise InputError(
                    f"{key}: it must be a function of ({arguments}) that gives a form."
                )
        _ = self.regions, self.series, self.robin_conditions, self.reaction_field  # checks them
        if not self.boundary_values and self.is_diffusion:
            raise InputError("dirichlet: there is no Dirichlet boundary, so u is not unique.")
        for name, value in checked.items():
            object.__setattr__(self, name, value)

    # What follows is the parsed problem, and is not public.

    @cached_property
    def inputs(self) -> dict[str, NamedInput]:
        """The named random numbers and fields."""
        return named_inputs(self.random)

    @cached_property
    def regions(self) -> list[Region]:
        """The part of A that is an expression in the inputs, by region."""
        return self.coefficient.regions(self.inputs)

    @cached_property
    def series(self) -> Coefficient:
        """The rest of A, which is all of it unless there are `regions`."""
        return self.coefficient.series(self.inputs)

    @cached_property
    def reaction_field(self) -> UserField | None:
        """The parsed `reaction`, or None if there is none."""
        if self.reaction is None:
            return None
        found = UserField.scalar("equation.reaction", self.reaction, self.inputs)
        return None if found.constant == 0 else found

    @cached_property
    def robin_conditions(self) -> tuple[Robin, ...]:
        """The parsed tables of `robin`."""
        return robin_conditions(self.robin, self.inputs)

    @cached_property
    def load_form(self) -> Callable[[Expr, On], Form] | None:
        """The load as one function, or None if there is none."""
        if isinstance(self.load, Mapping | Sequence):
            return loads_of(self.load, self.inputs)
        return self.load

    @property
    def load_tables(self) -> Loads:
        """The loads that were given as tables."""
        return self.load_form if isinstance(self.load_form, Loads) else Loads(())

    @cached_property
    def goals(self) -> dict[str, Quantity]:
        """The parsed `quantities`."""
        return checked_quantities(self.quantities, self.inputs)

    @cached_property
    def requests(self) -> dict[str, Request]:
        """What is asked of the quantities beyond their means."""
        return requests_of(self.statistics, self.goals, stated_requests(self.quantities))

    @property
    def is_diffusion(self) -> bool:
        """Tells whether the bilinear form is ∫ A∇u·∇v and nothing else."""
        return not (self.bilinear or self.reaction_field or self.robin_conditions)

    @cached_property
    def boundary_values(self) -> dict[str | int, UserField]:
        """The parsed Dirichlet values by group, where "" stands for the whole boundary."""
        if not isinstance(self.dirichlet, Mapping | None):
            raise InputError("dirichlet: it must give a value for each of some groups.")
        default = {} if self.robin_conditions else {"": 0}
        return {
            group: UserField.scalar(f"dirichlet.{group}", value, self.inputs)
            for group, value in (default if self.dirichlet is None else self.dirichlet).items()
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
