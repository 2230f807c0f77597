"""Refuses laws under which a problem is not defined, and quantities that are infinite."""

import numpy as np
import ufl
from ufl.algorithms import expand_derivatives
from ufl.corealg.traversal import unique_post_traversal

from mifem_dolfinx.errors import InputError, coordinates
from mifem_dolfinx.inputs.bounds import Bounds, near_facets
from mifem_dolfinx.inputs.extremes import (
    Ranges,
    check_coefficient,
    extremes_of,
    require_finite,
    require_positive,
)
from mifem_dolfinx.mesh.cells import Places
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.problem.conditions import Load
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.quantities import Extremum, PointValue
from mifem_dolfinx.solve.boundary import dirichlet_groups
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.forms import powers
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.solve.values import Support
from mifem_dolfinx.support.arrays import Floats

_MOST_ENTITIES = 1024  # of a support, at whose points an expression is tried
_POINTS = 2048  # about as many are tried in all, where the support has few entities
_SAME_POINT = 1e-9  # of the domain, or in barycentric coordinates
_FAR = np.array([1e10, 1e30])[:, None, None]  # two values of u next to a source


def check_laws(forms: Discretisation, quantities: list[LevelQuantity]) -> Bounds:
    """Raises `InputError` unless every sample is a well-posed problem, and returns A's bounds."""
    problem, on, inputs = forms.problem, forms.on, forms.inputs
    held = _thinned(on.facet_support(forms.dirichlet))
    bounds = check_coefficient(inputs, near_facets(held.cells, held.corners))
    if not (inputs.names or inputs.sources or problem.robin_conditions or problem.reaction_field):
        return bounds
    ranges = Ranges(inputs)
    if problem.reaction_field:
        require_positive(problem.reaction_field, _trial_places(on.support(None)), ranges)
    for robin in problem.robin_conditions:
        for measure in on.boundary_measures(robin.group):
            require_positive(robin.transfer, _trial_places(on.support(measure)), ranges)
    for field, measure in on.uses.items():
        if field.key not in ("on.field", *(f"random.{name}" for name in inputs.names)):
            require_finite(field, _trial_places(on.support(measure)), ranges)
    for name, group in dirichlet_groups(inputs.mesh, problem.boundary_values).items():
        if (field := problem.boundary_values[name]).inputs:
            facets = on.facet_support(forms.mesh.entities(group))
            require_finite(field, _trial_places(facets), ranges)
    for load in problem.load_tables.loads:
        for point in inputs.sources.get(load.key, ()):
            _check_source(forms, quantities, load, point, ranges)
    return bounds


def _thinned(support: Support) -> Support:
    return support.part(slice(None, None, 1 + len(support.holders) // _MOST_ENTITIES))


def _trial_places(support: Support) -> Places:
    """Returns scattered points on some of the cells or facets."""
    support = _thinned(support)
    shape = len(support.holders), -(-_POINTS // max(len(support.holders), 1))
    inner = np.random.default_rng(0).dirichlet(np.ones(support.dim + 1), shape)
    return support.cells.at(inner @ support.corners)


def _check_source(
    forms: Discretisation,
    quantities: list[LevelQuantity],
    load: Load,
    point: Floats,
    ranges: Ranges,
) -> None:
    """Refuses a quantity that sees the infinite value of u at a point source."""
    if _touches(forms.on.facet_support(forms.dirichlet), point):
        return  # the boundary takes all of it
    cells, tolerance = forms.mesh.cells, _SAME_POINT * forms.inputs.mesh.diameter
    near = _near(forms.on.support(None), point)
    place = Places(point[:, None, None], cells[near.holders[:1]])
    signs = [
        s for s in (1, -1) if extremes_of(load.value, place, ranges, "possible", -s).values < 0
    ]
    for G, stated in zip(quantities, forms.problem.goals.values(), strict=True):
        what = None
        if isinstance(stated, PointValue):
            at_it = np.linalg.norm(point - stated.point[: len(point)]) <= tolerance
            what = "u" if at_it and signs else None
        elif isinstance(stated, Extremum):
            grows = any(_grows(stated, sign, place, ranges) for sign in signs)
            what = f"the {stated.kind}" if grows and _touches(G.support, point) else None  # type: ignore[attr-defined]
        elif signs and _has_an_energy_at(forms, G.form, point):
            what = "the integral of a square of ∇u"
        if what:
            raise InputError(
                f"{G.key}: {what} is infinite at the point source of {load.key}, at "
                f"{coordinates(point)}. Keep away from that point, or give the source a size."
            )


def _grows(extremum: Extremum, sign: int, place: Places, ranges: Ranges) -> bool:
    """Tells whether an extreme is infinite where u tends to infinity with this sign."""
    field = UserField(extremum.key, extremum.expression)
    named = {name: ranges.of(name, place, "usual")[2] for name in field.inputs - {"u"}}
    near, nearer = extremum.sign * field.at_inputs(place, named | {"u": sign * _FAR}).ravel()
    return bool(nearer == np.inf or nearer - near > abs(near))


def _has_an_energy_at(forms: Discretisation, form: ufl.Form, point: Floats) -> bool:
    """Tells whether an integral that is not linear in ∇u reaches a point."""
    for integral in expand_derivatives(form).integrals():
        nodes = unique_post_traversal(integral.integrand())
        if ufl.grad(forms.u) in set(nodes):
            gradient = ufl.Coefficient(forms.on.broken_space(0, (len(point),)))
            integrand = ufl.replace(integral.integrand(), {ufl.grad(forms.u): gradient})
            if (2,) in powers(ufl.Form([integral.reconstruct(integrand)]), [[gradient]]):
                subdomains = forms.on.subdomains
                measure = subdomains.measure(integral.integral_type(), subdomains.covered(integral))
                if _touches(forms.on.support(measure), point):
                    return True
    return False


def _near(support: Support, point: Floats) -> Support:
    """Returns the cells or facets whose cell holds the point, or else the one that misses least."""
    cells = support.cells
    distances = np.linalg.norm(cells.vertices[:, 0] - point, axis=1)
    (chosen,) = np.nonzero(distances <= 2 * cells.diameters)
    depths = np.array([locate(cells[n : n + 1], point[None]).barycentric.min() for n in chosen])
    return support.part(chosen[depths >= min(-_SAME_POINT, depths.max(initial=-1))])


def _touches(support: Support, point: Floats) -> bool:
    """Tells whether a point lies in one of the cells, or on one of the facets."""
    near = _near(support, point)
    for n in range(len(near.holders)):
        (inner,) = locate(near.cells[n : n + 1], point[None]).barycentric
        if inner.min() >= -_SAME_POINT and (
            near.sides is None or inner[near.sides[n]] <= _SAME_POINT
        ):
            return True
    return False
