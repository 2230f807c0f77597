"""Measures what elements miss of the true coefficient inside cells, such as a thin layer.

No element of any degree feels such a feature by more than its share of the cell's volume, though a
barrier may stop the whole flow. It shows in the mean of 1/A.
"""

from collections.abc import Callable, Iterator
from functools import cache
from itertools import combinations
from math import factorial
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.discrete import coefficient_rule
from mifem_dolfinx.inputs.realisations import Realisations
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.jumps import jumps_inside
from mifem_dolfinx.mesh.quadrature import orthonormal, rule
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.support.arrays import Floats, Ints

# Where a field may have small features, so many points reach across the domain, by dimension.
_POINTS_ACROSS = {2: 600, 3: 64}
_LEAST_POINTS = 8  # in a cell
# Cells take one of so many sets of random points, so that no layer can pass between all of them.
_POINT_SETS = 8
_MEAN_DEGREE = 9  # of the rule for the mean in a cell that a jump cuts
_LARGEST_LOG = 50  # of a contrast, so that sums of contrasts stay finite
_CHUNK = 1 << 16  # About so many values are computed at once.


class Seen(NamedTuple):
    """Some samples of the coefficient as elements see them, and what those miss."""

    sums: Floats
    """The series at the points of the elements' rule, as (sample, component, cell, point)."""
    variations: Floats
    """The error that the rest causes in each cell, relative to the energy, as (sample, cell)."""
    cut: Ints
    """The positions of the cells that a jump cuts."""


def seen_by_elements(samples: Realisations, cells: Cells, degree: int) -> Seen:
    """Returns what elements of this degree see of some samples.

    As on a level, a cell that a jump cuts has the mean of the series. Very many waves are those
    that the cells resolve, so nothing of them is missed.
    """
    own, dim = samples.inputs.own, cells.mesh.dim
    nodes = coefficient_rule(dim, degree)[0]
    sums, cut = samples.sums(cells, nodes), np.empty(0, int)
    if samples.has_many_waves:
        calm = samples.without_waves()
        smooth = seen_by_elements(calm, cells, degree)
        if len(cut := smooth.cut) and own.exponential:
            sums[:, :, cut] += smooth.sums[:, :, cut] - calm.sums(cells[cut], nodes)
        return smooth._replace(sums=sums)
    if not samples.varies:
        return Seen(sums, np.zeros((len(samples), len(cells))), cut)

    if samples.may_jump:
        cut, _, sides = jumps_inside(samples.series, cells)
    if len(cut):  # The two sides count like one point, so that a sliver is never missed.
        points, weights = rule(dim, _MEAN_DEGREE)
        both, share = samples.series(cells[cut].at(sides)).mean(axis=-1), 1 / (len(points) + 1)
        means = samples.sums(cells[cut], points) @ weights
        sums[:, :, cut] = (share * both + (1 - share) * means)[..., None]

    def logs_at(some: Cells, points: Floats) -> Floats:
        return logarithms(own, samples.sums(some, points))

    seen, small_features = logarithms(own, sums), samples.may_have_small_features
    return Seen(sums, _variations(seen, logs_at, cells, cut, degree, small_features), cut)


def energies_at_stake(energies: Floats, cells: Cells, cut: Ints) -> Floats:
    """Returns the energy of each cell, or for a cut one that of the densest within two cells.

    Such a cell moves an interface, and so gains or loses the energy of the material beyond it.
    """
    if len(cut):
        sizes, energies = volumes(cells.vertices), energies.copy()
        densest = -_spread(_spread(-energies / sizes, cells, np.minimum), cells, np.minimum)
        energies[cut] = (sizes * densest)[cut]
    return energies


def variation_of_a_factor(factor: Field, cells: Cells, degree: int) -> Floats:
    """Returns `Seen.variations` for a further factor on A, whose values are (axis, cell, point)."""

    def logs_at(some: Cells, points: Floats) -> Floats:
        values = np.nan_to_num(np.abs(factor(some.at(points))))
        return np.log(values.clip(np.finfo(float).tiny))[None]

    seen = logs_at(cells, coefficient_rule(cells.mesh.dim, degree)[0])
    return np.asarray(_variations(seen, logs_at, cells, np.empty(0, int), degree, True)[0])


def _variations(
    seen: Floats,
    logs_at: Callable[[Cells, Floats], Floats],
    cells: Cells,
    cut: Ints,
    degree: int,
    small_features: bool,
) -> Floats:
    """Returns `Seen.variations`, from log A as the elements have `seen` it and at any points.

    The elements feel Ã, the polynomial that fits their values of A, or if larger the exponential of
    one that fits log A. The result is the mean over scattered points of

        contrast · (1 − min(A, Ã) / max(A, Ã))².

    The contrast is that of A to the cell's mean. For thin layers, the result is then the gap
    between the arithmetic and the harmonic mean. In a cut cell it is the contrast to the materials
    felt nearby. The layout of log A is that of `logarithms`, and the worst direction counts.
    """
    points, weights = coefficient_rule(cells.mesh.dim, degree)
    tests, largest = weights[:, None] * orthonormal(degree - 1, points), seen.max(-1, keepdims=True)
    geometric, arithmetic = (seen - largest) @ tests, np.exp(seen - largest) @ tests
    means = np.log(arithmetic[..., :1]) + largest
    lowest, highest = means.copy(), means.copy()
    if len(cut):
        lowest[:, :, cut] = _least_around(means, cells)[:, :, cut]
        highest[:, :, cut] = -_least_around(-means, cells)[:, :, cut]

    found = np.empty((len(seen), len(cells)))
    for part, points, basis in _scattered_points(cells, degree - 1, small_features):
        true = logs_at(cells[part], points)
        fit = np.log((arithmetic[:, :, part] @ basis.T).clip(np.finfo(float).tiny))
        fit = np.maximum(fit, geometric[:, :, part] @ basis.T) + largest[:, :, part]
        outside = np.maximum(lowest[:, :, part] - true, true - highest[:, :, part])
        gaps = np.exp(outside.clip(0, _LARGEST_LOG)) * np.expm1(-np.abs(true - fit)) ** 2
        found[:, part] = gaps.mean(axis=-1).max(axis=1)
    return found


def _least_around(values: Floats, cells: Cells) -> Floats:
    """Lowers each cell's value to one that all cells around a nearby vertex stay below.

    A material that fills those cells is felt already, and a cell that holds more of it only moves
    the interface. A thinner one may have leaks. Layout: (…, cell, 1).
    """
    rows = values.reshape(-1, len(cells))
    filled = [_spread(_spread(row, cells, np.maximum), cells, np.minimum) for row in rows]
    return np.minimum(rows, filled).reshape(values.shape)


def _spread(values: Floats, cells: Cells, extreme: np.ufunc) -> Floats:
    """Takes the `extreme` of the cells around each vertex, and then the least in each cell."""
    vertices, by_vertex = cells.mesh.cells[cells.numbers], np.empty(len(cells.mesh.points))
    by_vertex[vertices] = values[:, None]
    extreme.at(by_vertex, vertices.ravel(), values.repeat(vertices.shape[1]))
    return np.asarray(by_vertex[vertices.T].min(axis=0))


def _scattered_points(
    cells: Cells, degree: int, small_features: bool
) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Yields the positions of some cells, their barycentric points, and the polynomials there."""
    dim, counts = cells.mesh.dim, np.full(len(cells), _LEAST_POINTS)
    if small_features:
        across = cells.diameters * _POINTS_ACROSS[dim] / cells.mesh.diameter
        counts = np.maximum(counts, across**dim / factorial(dim))
    sets = np.random.default_rng(0).integers(_POINT_SETS, size=len(cells))
    kinds = np.round(np.log2(counts)).astype(int) * _POINT_SETS + sets
    for kind in np.unique(kinds).tolist():
        points, basis = _point_set(dim, degree, *divmod(kind, _POINT_SETS))
        (chosen,) = np.nonzero(kinds == kind)
        step = max(_CHUNK // len(points), 1)
        for first in range(0, len(chosen), step):
            yield chosen[first : first + step], points, basis


@cache
def _point_set(dim: int, degree: int, doublings: int, seed: int) -> tuple[Floats, Floats]:
    """Returns 2^doublings random barycentric points, and the orthonormal polynomials there."""
    points = np.random.default_rng(seed).dirichlet(np.ones(dim + 1), 2**doublings)
    return points, orthonormal(degree, points)


def logarithms(expansion: Expansion, sums: Floats) -> Floats:
    """Returns log e·Ae along the axes and their diagonals, or under exp e·(log A)e.

    Layout: (sample, component, cell, point) → (sample, direction, cell, point).
    """
    if expansion.order > 1:
        axes = np.eye(expansion.order)
        diagonals = [(a + s * b) / 2**0.5 for a, b in combinations(axes, 2) for s in (1, -1)]
        e, entries = np.vstack([axes, diagonals]), tensors.component_numbers(expansion.order)
        sums = np.einsum("di,dj,sijcp->sdcp", e, e, sums[:, entries])
    return sums if expansion.exponential else np.log(sums.clip(np.finfo(float).tiny))
