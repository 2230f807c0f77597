"""Builds the hierarchy that a problem's mesh settings ask for."""

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from math import inf
from os import PathLike
from pathlib import Path

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh.adapted import Adapted
from mifem_dolfinx.mesh.adopt import adopt
from mifem_dolfinx.mesh.geometry import Generated, Geometry, load_geometry
from mifem_dolfinx.mesh.grading import find_grading
from mifem_dolfinx.mesh.hierarchy import Hierarchy, Remeshed
from mifem_dolfinx.mesh.locate import check_points
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.algebra import is_uniform, separated
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.definition import Problem, file_details, states_degree
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve.boundary import all_facets, dirichlet_groups

_MOST_QUADRATIC_CELLS = 20_000  # of level 0, so that its first refinement takes seconds
# With more boundary facets for each cell, a body is so few cells thick that linear elements are off
# by several percent. They would need a refinement, which costs more than the higher degree does.
_THIN, _MOST_THIN_CELLS = 0.1, 200_000


def read_geometry(
    problem: Problem,
    ranks: Ranks,
    format_1: bool = False,
    stored: Generated | None = None,
    deadline: float = inf,
    stoppable: Callable[[], AbstractContextManager[None]] = nullcontext,
) -> Geometry:
    """Returns the problem's geometry. It is collective, and only the root reads a file.

    The root does so within `stoppable`. `load_geometry` describes the other arguments.
    """
    if not isinstance(problem.mesh, str | PathLike):
        return adopt(problem.mesh, problem.tags, problem.scale)
    if problem.tags:
        raise InputError("tags: they go with a DOLFINx mesh. A file has its physical groups.")

    def load() -> Geometry:
        with stoppable():
            return load_geometry(Path(problem.mesh), problem.scale, format_1, stored, deadline)

    with blame("mesh.file" if file_details(problem).source else "mesh"):
        return ranks.on_root(load)


def suitable_degree(problem: Problem, geometry: Geometry) -> int:
    """Returns the degree for a run to a tolerance, which is the problem's if it states one.

    Linear tetrahedra need a thousand times the cells for two more digits, and quadratic ones thirty
    times. A rough or broken coefficient takes that gain away, and a fine mesh does not need it.
    A load that has to be integrated anew for each sample costs more than the solve, in 2D too.
    """
    mesh = geometry.coarsest
    if states_degree(problem) or not problem.refine:
        return problem.degree
    thin = len(mesh.boundary) > _THIN * len(mesh.cells)
    if mesh.dim == 2 and not any(_moves(load.value, problem) for load in problem.load_tables.loads):
        return problem.degree
    if len(mesh.cells) > (_MOST_THIN_CELLS if thin else _MOST_QUADRATIC_CELLS):
        return problem.degree
    values = [region.value for region in problem.regions]
    parts = [problem.series, *(problem.inputs[name] for value in values for name in value.inputs)]
    rough = any(value.jumps for value in values) or any(map(_is_rough, parts))
    return problem.degree if rough or problem.family == "dg" else 2


def _moves(field: UserField, problem: Problem) -> bool:
    """Tells whether a smooth formula in the position and some numbers is no sum of products."""
    numbers = [
        name for name, stated in problem.inputs.items() if not isinstance(stated, Coefficient)
    ]
    if not isinstance(tree := field.entries, Node) or field.jumps or field.inputs - set(numbers):
        return False
    return not all(is_uniform(term.random, numbers) for term in separated(tree, numbers))


def _is_rough(field: object) -> bool:
    """Tells whether an input is a field that has a covariance, or that jumps inside cells."""
    if not isinstance(field, Coefficient):
        return False
    stated = [field.mean_field, *field.listed, field.family_field]
    return bool(field.covariance) or any(part and part.jumps for part in stated)


def build_hierarchy(problem: Problem, geometry: Geometry, adapt: bool = False) -> Hierarchy:
    """Returns the levels, nested or remeshed, and graded towards the singular corners.

    With `adapt`, nested levels may be refined locally, unless the user has said how to grade them.
    """
    mesh, towards = geometry.coarsest, None
    if problem.grade_towards != "auto":
        named = [("mesh.grade_towards", point) for point in problem.grade_towards]
        towards = list(check_points(named, mesh))  # type: ignore[arg-type]
    dirichlet = all_facets(mesh, dirichlet_groups(mesh, problem.boundary_values).values())
    grading = find_grading(mesh, dirichlet, problem.degree, towards)
    if problem.refinement == "remesh":
        if geometry.shape is None:
            raise InputError('mesh.refinement: "remesh" needs a .geo or CAD file, not a mesh.')
        return Remeshed(geometry, grading, problem.shrink)
    if mesh.dim == 3 and (grading or problem.shrink != 0.5):
        key = "grade_towards" if grading else "shrink"
        raise InputError(
            f'mesh.{key}: nested tetrahedra are halved uniformly. It needs refinement = "remesh".'
        )
    kind = Adapted if adapt and towards is None else Hierarchy
    return kind(geometry, grading, problem.shrink)
