"""Refuses a coefficient whose series diverges, or that some ω makes non-positive."""

from math import inf, log2
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Places
from mifem_dolfinx.support.arrays import Floats

_EVALUATIONS = 1 << 19  # of all modes together, in each of two sets of points
_POINTS = (512, 1 << 16)
_DIVERGENT = 0.97  # the ratio of the sums over two octaves of j: j^(−1.04) has it
_NEAR, _NEARER = 1e-5, 1e-10  # to a vertex, as a share of the cell


class Bounds(NamedTuple):
    contrast: float
    """The largest ratio of two values that A can take at one point."""
    decay: float
    """The rate r in |φⱼ| ≲ j^(−r), to the nearest half. It balances a schedule, and no more."""


def check(expansion: Expansion) -> Bounds:
    """Looks at scattered points and at the vertices. The solvers check each sample again."""
    terms = expansion.horizon
    places = _places(expansion, terms)
    fields = expansion.values(range(terms + 1), places).reshape(
        terms + 1, -1, np.prod(places.shape)
    )

    sizes = np.abs(fields[1:]).max(axis=1)
    ratio = _octave_ratio(sizes) if terms != expansion.length else 0.5
    if expansion.length is None:
        _check_convergence(expansion, sizes, ratio)
    rate = 1 - log2(max(ratio, 1e-9))
    if expansion.waves:  # the variance after s terms falls like s^(−2ν/d)
        rate = min(0.5 + expansion.waves.covariance.correlation.smoothness / expansion.mesh.dim, 8)
    decay = float(np.clip(round(2 * rate) / 2, 1.5, 8))
    if expansion.exponential:
        if np.abs(fields[0]).max() > 700:
            raise InputError("coefficient.mean: its exponential is not finite, or is zero.")
        return Bounds(inf, decay)

    octaves = inf if expansion.length is None else log2(max(expansion.length, 1) / max(terms, 1))
    tail = octaves if ratio >= 1 else ratio * (1 - ratio**octaves) / (1 - ratio)
    lowest, highest = _extremes(expansion, fields, tail * (terms != expansion.length))
    _check_positive(expansion, places, lowest, np.abs(fields[0]).max(axis=0))
    return Bounds(float(np.max(highest / lowest)), decay)


def _places(expansion: Expansion, terms: int) -> Places:
    """The last points of each cell lie near its vertices, and then nearer."""
    count = int(np.clip(_EVALUATIONS // max(terms, 1), *_POINTS))
    cells, barycentric, _ = scatter(expansion.mesh, count)
    unit = np.eye(expansion.mesh.dim + 1)
    inwards = np.random.default_rng(0).dirichlet(np.full(len(unit), 20)) - unit
    vertices = np.vstack([unit + _NEAR * inwards, unit + _NEARER * inwards])
    return cells.at(np.hstack([barycentric, np.tile(vertices, (len(cells), 1, 1))]))


def _octave_ratio(sizes: Floats) -> float:
    last, before = sizes[len(sizes) // 2 :].sum(), sizes[len(sizes) // 4 : len(sizes) // 2].sum()
    return float(last / before) if before > 0 else float(last > 0)


def _check_convergence(expansion: Expansion, sizes: Floats, ratio: float) -> None:
    """Under exp, centred factors need only Σ φⱼ² to converge, as it does for any covariance."""
    if expansion.exponential and expansion.law.mean == 0:
        ratio = (
            0
            if expansion.modes.variance is not None
            else _octave_ratio((sizes / (sizes.max() or 1)) ** 2)
        )
    if ratio > _DIVERGENT:
        raise InputError(
            f"{expansion.modes.key}: its series does not converge: the modes up to {len(sizes)} "
            "do not decay fast enough. Make them decay faster, or end the sum with terms."
        )


def _extremes(expansion: Expansion, fields: Floats, tail: float) -> tuple[Floats, Floats]:
    """The least and the most that e·Ae can be at each point, over all truncations and directions.

    The modes that are not looked at count as `tail` times the last octave of those that are.
    """
    law, order = expansion.law, expansion.order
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
    """Unit vectors (coordinate, point), crowded where the mean is weakest."""
    if order == 1:
        return [np.ones((1, 1))]
    values, axes = np.linalg.eigh(tensors.matrices(mean, order))
    stretch = 1 / np.sqrt(np.abs(values) + 1e-30 * np.abs(values).max() + 1e-300)
    generator = np.random.default_rng(0)
    even = np.vstack([np.eye(order), generator.normal(size=(12 * order**2 // 2, order))])
    crowded = [np.einsum("pij,pj->ip", axes, stretch * vector) for vector in even]
    return [*np.eye(order)[..., None], *(e / np.linalg.norm(e, axis=0) for e in crowded)]


def _check_positive(expansion: Expansion, places: Places, lowest: Floats, sizes: Floats) -> None:
    vertices = expansion.mesh.dim + 1
    by_cell = lowest.reshape(places.shape)
    vanishes = np.zeros(places.shape, dtype=bool)
    vanishes[:, -vertices:] = by_cell[:, -vertices:] < 1e-2 * by_cell[:, -2 * vertices : -vertices]
    wrong = (lowest <= 1e-14 * sizes) | vanishes.ravel()
    if not wrong.any():
        return
    worst = np.where(wrong, lowest, inf).argmin()
    positive = "positive" if expansion.order == 1 else "positive definite"
    if lowest[worst] == -inf:
        cause = 'its factors are unbounded. Use transform = "exp", or a bounded law'
    else:
        value = lowest[worst] if lowest[worst] < -1e-14 * sizes[worst] else 0
        cause = f"at {places.describe(worst)} it reaches {value:.3g}"
        cause += '. Raise the mean, shrink the modes, or use transform = "exp"'
    raise InputError(f"coefficient: it can stop being {positive}: {cause}.")
