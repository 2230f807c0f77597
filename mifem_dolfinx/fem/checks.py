"""What has to hold on level 0 before any long work starts, and what kind of system it shows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from scipy.sparse.csgraph import connected_components

from mifem_dolfinx.errors import InputError, coordinates
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.definition import PointValue, Quantity
from mifem_dolfinx.solve.boundary import all_facets, dirichlet_groups
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.evaluator import LevelEvaluator
from mifem_dolfinx.solve.forms import has_interior_facets, powers, switches

_AT_A_VERTEX = 1e-9  # in barycentric coordinates
_MANY_PATCHES = 2e4  # of a correlation length's size, each of which takes about a mode


class System(NamedTuple):
    """The kind of linear system that a problem has on every level."""

    symmetric: bool
    obstacle: str | None
    """The reason why the batched solver cannot take it, if there is one."""
    switches: bool
    """Whether a condition in the equation can change inside a cell."""


def examine(discretisation: Discretisation) -> System:
    """Returns the kind of system, and raises `InputError` if u or a quantity is not defined."""
    problem, mesh = discretisation.problem, discretisation.mesh.triangulation
    load = discretisation.load_form(ufl.TestFunction(discretisation.space))
    for name, quantity in problem.quantities.items():
        if isinstance(quantity, PointValue):
            check_point(f"quantities.{name}.point", quantity.point, mesh)
    symmetric = (
        _check_own_form(discretisation) if problem.bilinear else _check_pieces(discretisation)
    )

    form = discretisation.bilinear(
        ufl.TrialFunction(discretisation.space), ufl.TestFunction(discretisation.space)
    )
    obstacles = {
        "discontinuous elements": problem.family == "dg",
        "an unsymmetric form": not symmetric,
        "a form with interior facets": has_interior_facets(form),
        "a form that is not linear in A": (2,)
        in powers(form, [discretisation.coefficient.function]),
    }
    obstacle = next((name for name, found in obstacles.items() if found), None)
    return System(symmetric, obstacle, switches([*form.integrals(), *load.integrals()]))


def require_finite_quantities(evaluator: LevelEvaluator, names: Sequence[str]) -> None:
    """Raises `InputError` if a quantity is not finite for the mean coefficient."""
    (values,) = evaluator.evaluate(np.empty((1, 0)))
    for name, value in zip(names, values, strict=True):
        if not np.isfinite(value):
            raise InputError(f"quantities.{name}: it is not finite, even for the mean coefficient.")


def likely_slips(discretisation: Discretisation) -> Iterator[str]:
    """Yields warnings about what can be solved, but is seldom meant."""
    problem, mesh = discretisation.problem, discretisation.mesh.triangulation
    covariance, volume = problem.coefficient.covariance, volumes(mesh.points[mesh.cells]).sum()
    if covariance:
        length = float(np.exp(np.mean(np.log(covariance.length))))
        if length < (volume / _MANY_PATCHES) ** (1 / mesh.dim):
            yield (
                f"coefficient.covariance: a length of {np.min(covariance.length):.3g} in a domain "
                f"of size {mesh.diameter:.3g} needs very many modes. Is it in the unit of the mesh?"
            )
    if problem.dirichlet is None:
        u, v = ufl.TrialFunction(discretisation.space), ufl.TestFunction(discretisation.space)
        forms = [discretisation.load_form(v), discretisation.stated_bilinear(u, v)]
        if any(form.integrals_by_type("exterior_facet") for form in forms):
            yield (
                "a form has a boundary integral, but without dirichlet, u = 0 on the whole "
                "boundary. For none of it, give dirichlet={}."
            )


def check_point(key: str, given: object, mesh: Triangulation) -> np.ndarray:
    """Returns a point in the mesh's coordinates, or raises `InputError` if it lies outside."""
    point, space = np.array(given, dtype=float), mesh.points.shape[1]
    if len(point) < space:
        raise InputError(f"{key}: it needs {space} coordinates on this mesh.")
    cells = Cells.of(mesh)
    holder, barycentric = locate(cells, point[None, :space])
    found = mesh.in_space(cells[holder].at(barycentric).x.reshape(1, -1))[0, : len(point)]
    # Level 0 follows a curved boundary only so closely.
    slack = 1e-2 if mesh.bulges is not None and mesh.bulges[holder].any() else 1e-6
    if barycentric.min() < -slack or np.linalg.norm(found - point) > 1e-5 * mesh.diameter:
        low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
        within = np.all((low < point[:space]) & (point[:space] < high))
        span = f"which spans {coordinates(low)} to {coordinates(high)}"
        where = "in a hole or a recess" if within and barycentric.min() < -slack else span
        raise InputError(f"{key}: {coordinates(point)} lies outside the mesh, {where}.")
    return point[:space]


def lies_inside_cells(quantity: Quantity, mesh: Triangulation) -> bool:
    """Tells whether a quantity is the value at a point that is no vertex of level 1.

    Such a point has another place in its cell on every regular level, so its error is erratic.
    """
    if not isinstance(quantity, PointValue):
        return False
    point = np.array([quantity.point[: mesh.points.shape[1]]])
    halves = 2 * locate(Cells.of(mesh), point).barycentric
    return bool(np.abs(halves - np.round(halves)).max() > _AT_A_VERTEX)


def _check_pieces(discretisation: Discretisation) -> bool:
    """Checks that each piece has a Dirichlet part. Returns True, as diffusion is symmetric."""
    mesh = discretisation.mesh.triangulation
    pieces = mesh.components()
    held = pieces[
        all_facets(mesh, dirichlet_groups(mesh, discretisation.problem.boundary_values).values())
    ]
    if len(loose := np.flatnonzero(~np.isin(pieces, held))):
        place = coordinates(mesh.points[loose[0]], 4)
        raise InputError(
            f"dirichlet: the piece of the mesh at {place} has no Dirichlet boundary, so u is not "
            "unique. If it should be joined to the rest, use BooleanFragments or Coherence."
        )
    return True


def _check_own_form(discretisation: Discretisation) -> bool:
    """Checks that constants are not in a form's kernel, and tells whether it is symmetric."""
    discretisation.set_coefficient(discretisation.coefficient.typical())
    matrix = discretisation.assembled_matrix()
    if not np.isfinite(matrix.data).all():
        raise InputError("bilinear: its integral is not finite.")
    pieces = connected_components(matrix != 0, directed=False)[1]
    held = np.abs(matrix.sum(axis=1)) > 1e-13 * abs(matrix).sum(axis=1)
    held[discretisation.fixed] = True
    if not np.isin(pieces, pieces[held]).all():
        raise InputError(
            "dirichlet: there is no Dirichlet boundary, and no term of the form takes its place, "
            "so u is not unique."
        )
    return bool(np.all(abs(matrix - matrix.T).sum(axis=1) <= 1e-12 * abs(matrix).sum(axis=1)))
