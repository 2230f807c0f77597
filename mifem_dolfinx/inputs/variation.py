"""Measures what polynomials miss of the true coefficient inside cells, such as a thin layer.

No element of any degree feels such a feature by more than its share of the cell's volume, though a
barrier may stop the whole flow. It shows in the mean of 1/A.
"""

from functools import cache
from itertools import combinations
from math import factorial

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.discrete import coefficient_rule
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.quadrature import orthonormal
from mifem_dolfinx.support.arrays import Floats

# Where a field may have small features, so many points reach across the domain, by dimension.
_POINTS_ACROSS = {2: 600, 3: 64}
_LEAST_POINTS = 8  # in a cell
# Cells take one of so many sets of random points, so that no layer can pass between all of them.
_POINT_SETS = 8
_LARGEST_LOG = 50  # of the ratio of A to its fit, so that sums of the ratios stay finite
_CHUNK = 1 << 16  # About so many values are computed at once.


def unresolved_variation(
    expansion: Expansion, factors: Floats, cells: Cells, sums: Floats, degree: int
) -> Floats:
    """Returns the mean of A / Ã + Ã / A − 2 in each cell, where Ã is what elements see of A.

    Times the energy in the cell, that bounds the squared energy error of replacing A by Ã. Elements
    of this degree see the series only by its `sums` at the points of their rule. Ã is the
    polynomial that fits those values of A, or if larger the exponential of one that fits log A.
    For a matrix, e·Ae stands for A, in the worst of some directions e.

    Layout: factors (sample, term) and sums (sample, component, cell, point) → (sample, cell).
    """
    dim = cells.mesh.dim
    points, weights = coefficient_rule(dim, degree)
    seen, tests = logarithms(expansion, sums), weights[:, None] * orthonormal(degree - 1, points)
    largest = seen.max(axis=-1, keepdims=True)
    geometric, arithmetic = (seen - largest) @ tests, np.exp(seen - largest) @ tests
    counts = np.full(len(cells), _LEAST_POINTS)
    if expansion.may_have_small_features(factors.shape[1]):
        across = cells.diameters * _POINTS_ACROSS[dim] / cells.mesh.diameter
        counts = np.maximum(counts, across**dim / factorial(dim))
    sets = np.random.default_rng(0).integers(_POINT_SETS, size=len(cells))
    kinds = np.round(np.log2(counts)).astype(int) * _POINT_SETS + sets

    found = np.empty((len(factors), len(cells)))
    for kind in np.unique(kinds).tolist():
        points, basis = _scattered(dim, degree - 1, *divmod(kind, _POINT_SETS))
        (chosen,) = np.nonzero(kinds == kind)
        for part in np.array_split(
            chosen, min(1 + len(chosen) * len(points) // _CHUNK, len(chosen))
        ):
            true = expansion.sums(factors, cells[part], points)
            fit = np.log((arithmetic[:, :, part] @ basis.T).clip(np.finfo(float).tiny))
            fit = np.maximum(fit, geometric[:, :, part] @ basis.T)
            logs = logarithms(expansion, true) - largest[:, :, part]
            contrasts = np.abs(logs - np.log(arithmetic[:, :, part, :1])).clip(max=_LARGEST_LOG)
            gaps = np.exp(contrasts) * np.expm1(-np.abs(logs - fit)) ** 2
            found[:, part] = gaps.mean(axis=-1).max(axis=1)
    return found


@cache
def _scattered(dim: int, degree: int, doublings: int, seed: int) -> tuple[Floats, Floats]:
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
