"""Refuses a coefficient whose series diverges, or that some ω makes non-positive."""

from math import exp, inf, log2
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError, renamed
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats

# The number of scattered points is this budget of evaluations divided by the number of modes up to
# the horizon, within the limits below. The points near the vertices come on top.
_EVALUATIONS = 1 << 19
_POINT_LIMITS = (512, 1 << 16)
# A series counts as divergent above this ratio of its sums over two consecutive octaves of j. The
# terms j^(−1.04) have about this ratio.
_DIVERGENT_RATIO = 0.97
_SLOWEST_DECAY, _FASTEST_DECAY = 1.5, 8  # These limit the rate that a schedule is balanced for.
_RARE_DEVIATIONS = 4  # log A is taken to stay within so many standard deviations of its mean.
_LARGEST_EXPONENT = 700  # Not far beyond it, exp overflows or underflows.
# Each vertex is approached to these two fractions of its cell. A vanishes at the vertex if its
# lower bound falls by more than `_VANISHING_RATIO` from the first point to the second.
_NEAR, _NEARER = 1e-5, 1e-10
_VANISHING_RATIO = 1e-2
_ROUNDING = 1e-14  # A lower bound within this fraction of |φ₀| counts as zero.


class Bounds(NamedTuple):
    """The properties of a coefficient that `check` finds on the way."""

    contrast: float
    """The largest ratio of two values that A can take at one point. Under exp it is infinite."""
    contrast_in_space: float
    """About the largest ratio of the values of one sample at two points."""
    decay: float
    """The rate r in |φⱼ| ≲ j^(−r), to the nearest half. It serves only to balance a schedule."""


def check(expansion: Expansion, dirichlet: Places) -> Bounds:
    """Checks that the series of A converges and that A stays positive, and returns its bounds.

    Only scattered points and points near vertices are examined, so the solvers check each sample
    again. `dirichlet` are the places that `near_facets` gives for the Dirichlet boundary.

    Raises:
        InputError: The series diverges, A can stop being positive definite, or exp φ₀ overflows.
    """
    places, fields = _examined(expansion)
    decay = _decay(expansion, fields)
    if expansion.exponential:
        varying = fields[1:] - fields[1:].mean(axis=-1, keepdims=True)
        deviations = np.sqrt(expansion.law.variance * np.sum(varying**2, axis=0))
        spread = np.ptp(fields[0]) + 2 * _RARE_DEVIATIONS * deviations.max(initial=0)
        return Bounds(inf, exp(min(spread, _LARGEST_EXPONENT)), decay)

    lowest, highest = _extremes(expansion, fields)
    kept = _check_positive(expansion, places, lowest, highest, np.abs(fields[0]).max(axis=0))
    if dirichlet.shape[0]:
        require_conduction("coefficient", dirichlet, np.abs(expansion.field(0)(dirichlet)).max(0))
    lowest, highest = lowest[kept], highest[kept]
    return Bounds(float(np.max(highest / lowest)), float(highest.max() / lowest.min()), decay)


def decay_of(expansion: Expansion) -> float:
    """Checks that the series of any field converges, and returns its `Bounds.decay`."""
    with renamed("coefficient", expansion.key):
        return _decay(expansion, _examined(expansion)[1])


def series_extremes(expansion: Expansion, places: Places) -> tuple[Floats, Floats]:
    """Returns the least and the largest value of a series at each place, as flat arrays."""
    fields = expansion.values(range(expansion.horizon + 1), places)
    return _extremes(expansion, fields.reshape(*fields.shape[:2], -1))


def trial_points(mesh: Triangulation, count: int) -> Places:
    """Returns scattered points, followed in each cell by two sets of points near its vertices.

    The first set is at the distance `_NEAR`, and the second at `_NEARER`.
    """
    cells, barycentric, _ = scatter(mesh, count)
    unit = np.eye(mesh.dim + 1)
    inwards = np.random.default_rng(0).dirichlet(np.full(len(unit), 20)) - unit
    vertices = np.vstack([unit + _NEAR * inwards, unit + _NEARER * inwards])
    return cells.at(np.hstack([barycentric, np.tile(vertices, (len(cells), 1, 1))]))


def near_facets(cells: Cells, corners: Floats) -> Places:
    """Returns a point `_NEAR` the middle of a facet of each cell, and one that is `_NEARER`.

    `corners` are the facets in barycentric coordinates, as (cell, corner, vertex).
    """
    middles = corners.mean(axis=1, keepdims=True)
    return cells.at(middles + np.array([[_NEAR], [_NEARER]]) * (1 / corners.shape[2] - middles))


def require_conduction(key: str, dirichlet: Places, sizes: Floats) -> None:
    """Raises `InputError` if A vanishes on a Dirichlet facet, where no value of u could hold."""
    vanishes = sizes[:, 1] < _VANISHING_RATIO * sizes[:, 0]
    if vanishes.any():
        raise InputError(
            f"{key}: it can stop being positive: at {dirichlet.describe(2 * vanishes.argmax() + 1)}"
            " it reaches 0, on a Dirichlet boundary. An axis of symmetry takes no condition."
        )


def vanishing(places: Places, lowest: Floats, highest: Floats) -> tuple[np.ndarray, np.ndarray]:
    """Tells at which of the `trial_points` the bounds of A vanish harmlessly, and at which not.

    It is harmless on the boundary if all samples do alike, as on an axis of symmetry.
    """
    mesh, vertices = places.cells.mesh, places.cells.mesh.dim + 1
    bounds = np.reshape([lowest, highest], (2, *places.shape))
    lower, upper = (
        bounds[..., -vertices:] < _VANISHING_RATIO * bounds[..., -2 * vertices : -vertices]
    )
    on_the_boundary = np.isin(mesh.cells[places.cells.numbers], mesh.boundary)
    harmless, harmful = np.zeros((2, *places.shape), dtype=bool)
    harmless[:, -2 * vertices :] = np.tile(lower & upper & on_the_boundary, 2)
    harmful[:, -vertices:] = lower & ~(upper & on_the_boundary)
    return harmless, harmful


def _examined(expansion: Expansion) -> tuple[Places, Floats]:
    """Returns `trial_points`, and the fields up to the horizon as (field, component, point)."""
    terms = expansion.horizon
    places = trial_points(
        expansion.mesh, int(np.clip(_EVALUATIONS // max(terms, 1), *_POINT_LIMITS))
    )
    fields = expansion.values(range(terms + 1), places)
    return places, fields.reshape(*fields.shape[:2], -1)


def _decay(expansion: Expansion, fields: Floats) -> float:
    """Returns `Bounds.decay`. Raises `InputError` if the series diverges or exp φ₀ overflows."""
    sizes = np.abs(fields[1:]).max(axis=1)
    ratio = _octave_ratio(sizes) if expansion.horizon != expansion.length else 0.5
    if expansion.length is None:
        _check_convergence(expansion, sizes, ratio)
    rate = 1 - log2(max(ratio, 1e-9))
    if expansion.waves:  # the variance after s terms falls like s^(−2ν/d)
        smoothness = expansion.waves.covariance.correlation.smoothness
        rate = min(0.5 + smoothness / expansion.mesh.dim, _FASTEST_DECAY)
    if expansion.exponential and np.abs(fields[0]).max() > _LARGEST_EXPONENT:
        raise InputError("coefficient.mean: its exponential is not finite, or is zero.")
    return float(np.clip(round(2 * rate) / 2, _SLOWEST_DECAY, _FASTEST_DECAY))


def _octave_ratio(sizes: Floats) -> float:
    """Returns the sum of `sizes` over the last octave of modes, divided by that before it.

    The layout of `sizes` is (mode, point).
    """
    last, before = sizes[len(sizes) // 2 :].sum(), sizes[len(sizes) // 4 : len(sizes) // 2].sum()
    return float(last / before) if before > 0 else float(last > 0)


def _check_convergence(expansion: Expansion, sizes: Floats, ratio: float) -> None:
    """Raises `InputError` if the modes decay too slowly for the series to converge.

    In general Σ |φⱼ| must converge, and `ratio` is its octave ratio. Under exp or in a named
    field, factors with mean zero need only Σ φⱼ² to converge, as it does for any covariance.
    """
    if (expansion.exponential or expansion.key != "coefficient") and expansion.law.mean == 0:
        ratio = (
            0
            if expansion.modes.variance is not None
            else _octave_ratio((sizes / (sizes.max() or 1)) ** 2)
        )
    if ratio > _DIVERGENT_RATIO:
        raise InputError(
            f"{expansion.modes.key}: its series does not converge: the modes up to {len(sizes)} "
            "do not decay fast enough. Make them decay faster, or end the sum with terms."
        )


def _extremes(expansion: Expansion, fields: Floats) -> tuple[Floats, Floats]:
    """Returns the least and the largest e·Ae at each point, over all ω and all truncations.

    The unit vectors e are those of `_directions`, and `fields` is (field, component, point). The
    modes beyond the horizon count as a geometric series of octaves.
    """
    law, order, terms, tail = expansion.law, expansion.order, expansion.horizon, 0.0
    if terms != (length := expansion.length):
        ratio = _octave_ratio(np.abs(fields[1:]).max(axis=1))
        octaves = inf if length is None else log2(max(length, 1) / max(terms, 1))
        tail = octaves if ratio >= 1 else ratio * (1 - ratio**octaves) / (1 - ratio)
    shift = law.mean * (np.arange(len(fields) - 1) < expansion.centred)[:, None]
    lowest, highest = np.full((2, fields.shape[2]), [[inf], [-inf]])
    for direction in _directions(fields[0], order):
        rows, columns = np.triu_indices(order)
        weights = direction[rows] * direction[columns] * np.where(rows == columns, 1, 2)[:, None]
        mean, *rest = np.sum(fields * weights, axis=1)
        modes = np.reshape(rest, (-1, len(mean)))
        with np.errstate(invalid="ignore"):
            ends = np.where(
                modes == 0, 0, [modes * (law.lowest - shift), modes * (law.highest - shift)]
            )
        for sign, parts in ((1, ends.min(axis=0)), (-1, -ends.max(axis=0))):
            later = tail * parts[len(parts) // 2 :].sum(axis=0).clip(max=0) if tail else 0
            worst = np.cumsum(parts, axis=0).min(axis=0, initial=0)
            worst = mean + sign * np.minimum(worst, parts.sum(axis=0) + later)
            lowest, highest = np.minimum(lowest, worst), np.maximum(highest, worst)
    return lowest, highest


def _directions(mean: Floats, order: int) -> list[Floats]:
    """Returns unit vectors as (coordinate, point), crowded where φ₀ has small eigenvalues."""
    if order == 1:
        return [np.ones((1, 1))]
    values, axes = np.linalg.eigh(tensors.matrices(mean, order))
    stretch = 1 / np.sqrt(np.abs(values) + 1e-30 * np.abs(values).max() + 1e-300)
    generator = np.random.default_rng(0)
    even = np.vstack([np.eye(order), generator.normal(size=(12 * order**2 // 2, order))])
    crowded = [np.einsum("pij,pj->ip", axes, stretch * vector) for vector in even]
    return [*np.eye(order)[..., None], *(e / np.linalg.norm(e, axis=0) for e in crowded)]


def _check_positive(
    expansion: Expansion, places: Places, lowest: Floats, highest: Floats, sizes: Floats
) -> np.ndarray:
    """Raises `InputError` if the lower bound of A is not positive, or vanishes harmfully.

    `sizes` is the size of φ₀ at the places. Returns which are not next to a harmless zero.
    """
    harmless, harmful = vanishing(places, lowest, highest)
    wrong = (lowest <= _ROUNDING * sizes) | harmful.ravel()
    if not wrong.any():
        return ~harmless.ravel()
    worst = np.where(wrong, lowest, inf).argmin()
    positive = "positive" if expansion.order == 1 else "positive definite"
    if lowest[worst] == -inf:
        cause = 'its factors are unbounded. Use transform = "exp", or a bounded law'
    else:
        value = lowest[worst] if lowest[worst] < -_ROUNDING * sizes[worst] else 0
        cause = f"at {places.describe(worst)} it reaches {value:.3g}"
        cause += '. Raise the mean, shrink the modes, or use transform = "exp"'
    raise InputError(f"coefficient: it can stop being {positive}: {cause}.")
