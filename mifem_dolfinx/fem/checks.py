"""What has to hold on level 0 before any long work starts, and what kind of system it shows."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import ufl
from scipy.sparse.csgraph import connected_components

from mifem_dolfinx.errors import InputError, coordinates
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.locate import check_points, locate
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.algebra import is_uniform, random_steps
from mifem_dolfinx.problem.quantities import Extremum, PointValue, Quantity
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve.boundary import all_facets, dirichlet_groups
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.evaluator import LevelEvaluator
from mifem_dolfinx.solve.forms import has_conditions_on, has_interior_facets, powers, switches
from mifem_dolfinx.support.arrays import Floats

_AT_A_VERTEX = 1e-9  # in barycentric coordinates
_MANY_PATCHES = 2e4  # of a correlation length's size, each of which takes about a mode


class System(NamedTuple):
    """The kind of linear system that a problem has on every level."""

    symmetric: bool
    obstacle: str | None
    """The reason why the batched solver cannot take it, if there is one."""
    switches: bool
    """Whether a condition in the equation or in a random datum can change inside a cell."""
    steps: bool
    """Whether the equation or a datum can jump as the inputs change."""
    has_data: bool
    """Whether the matrix has other random data than A."""
    fixed: bool
    """Whether all samples have the same matrix."""


def examine(discretisation: Discretisation) -> System:
    """Returns the kind of system, and raises `InputError` if u or a quantity is not defined."""
    problem, inputs, data = discretisation.problem, discretisation.inputs, discretisation.data
    load = discretisation.load_form(ufl.TestFunction(discretisation.space))
    points = ((n, G) for n, G in problem.goals.items() if isinstance(G, PointValue))
    check_points([(f"quantities.{n}.point", G.point) for n, G in points], inputs.mesh)
    symmetric = (_check_pieces if problem.is_diffusion else _check_own_form)(discretisation)

    form = discretisation.bilinear(
        ufl.TrialFunction(discretisation.space), ufl.TestFunction(discretisation.space)
    )
    A = discretisation.coefficient.function
    obstacles = {
        "discontinuous elements": problem.family == "dg",
        "an unsymmetric form": not symmetric,
        "a form with interior facets": has_interior_facets(form),
        "a form that is not linear in A": (2,) in powers(form, [[A]]),
        "a form that cannot be made linear in A and the inputs": bool(data.holders)
        and any((2,) in powers(part, [[A, *data.holders]]) for part in (form, load)),
    }
    obstacle = next((name for name, found in obstacles.items() if found), None)

    fields = data.fields + [entry for region in inputs.regions for entry in region.value.components]
    steps = [s for f in fields if isinstance(f.entries, Node) for s in random_steps(f.entries)]
    moving = not all(is_uniform(step, inputs.numbers) for step in steps)
    conditions = bool(data.holders) and any(
        has_conditions_on(f, data.holders) for f in (form, load)
    )
    has_data = data.occur_in(form)
    return System(
        symmetric,
        obstacle,
        switches=moving or switches([*form.integrals(), *load.integrals()]),
        steps=bool(steps) or conditions,
        has_data=has_data,
        fixed=not (has_data or inputs.has_random_coefficient),
    )


def require_finite_quantities(evaluator: LevelEvaluator, names: Sequence[str]) -> None:
    """Raises `InputError` if a quantity is not finite for the mean coefficient."""
    (values,) = evaluator.evaluate(np.empty((1, 0)))
    for name, value in zip(names, values, strict=True):
        if not np.isfinite(value):
            raise InputError(f"quantities.{name}: it is not finite, even for the mean coefficient.")


def likely_slips(discretisation: Discretisation) -> Iterator[str]:
    """Yields warnings about what can be solved, but is seldom meant."""
    problem, inputs, mesh = (
        discretisation.problem,
        discretisation.inputs,
        discretisation.inputs.mesh,
    )
    volume = volumes(mesh.points[mesh.cells]).sum()
    for field in inputs.fields.values():
        if covariance := field.covariance:
            length = float(np.exp(np.mean(np.log(covariance.length))))
            if length < (volume / _MANY_PATCHES) ** (1 / mesh.dim):
                yield (
                    f"{field.key}.covariance: a length of {np.min(covariance.length):.3g} in a "
                    f"domain of size {mesh.diameter:.3g} needs very many modes. Is it in the unit "
                    "of the mesh?"
                )
        if field.kriging and (count := field.kriging.outside):
            yield (
                f"{field.key}.data: {count:,} of its points lie{'s' if count == 1 else ''} outside "
                "the mesh, and count only as far as the correlation reaches."
            )
    for name in inputs.names:
        if name not in inputs.in_coefficient | discretisation.data.names:
            yield f"random.{name}: nothing uses it."
    if problem.dirichlet is None and not problem.robin_conditions:
        u, v = ufl.TrialFunction(discretisation.space), ufl.TestFunction(discretisation.space)
        forms = [discretisation.load_form(v), discretisation.stated_bilinear(u, v)]
        if any(form.integrals_by_type("exterior_facet") for form in forms):
            yield (
                "a form has a boundary integral, but without dirichlet, u = 0 on the whole "
                "boundary. For none of it, give dirichlet={}."
            )


def is_erratic(quantity: Quantity, mesh: Triangulation) -> bool:
    """Tells whether a quantity is the value at a point that may be no vertex of level 1."""
    if isinstance(quantity, PointValue):
        return lie_inside_cells(np.array([quantity.point[: mesh.points.shape[1]]]), mesh)
    return isinstance(quantity, Extremum)


def lie_inside_cells(points: Floats, mesh: Triangulation) -> bool:
    """Tells whether any of the points has another place in its cell on every regular level."""
    halves = 2 * locate(Cells.of(mesh), points).barycentric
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
    discretisation.set_sample(discretisation.data.typical())
    matrix = discretisation.assembled_matrix()
    if not np.isfinite(matrix.data).all():
        raise InputError("bilinear: its integral is not finite.")
    pieces = connected_components(matrix != 0, directed=False)[1]
    held = np.abs(matrix.sum(axis=1)) > 1e-13 * abs(matrix).sum(axis=1)
    held[discretisation.fixed] = True
    if (
        len(loose := np.flatnonzero(~np.isin(pieces, pieces[held])))
        and not discretisation.problem.bilinear
    ):
        x = discretisation.space.tabulate_dof_coordinates()[loose[0]]
        place = coordinates(x[: discretisation.inputs.mesh.points.shape[1]], 4)
        raise InputError(
            f"dirichlet: the piece of the mesh at {place} has no Dirichlet boundary, no transfer "
            "and no reaction, so u is not unique."
        )
    if len(loose):
        raise InputError(
            "dirichlet: there is no Dirichlet boundary, and no term of the form takes its place, "
            "so u is not unique."
        )
    return bool(np.all(abs(matrix - matrix.T).sum(axis=1) <= 1e-12 * abs(matrix).sum(axis=1)))
