"""Means of a field over triangles, with a rule that follows the field."""

from collections.abc import Sequence
from functools import cache

import basix
import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.problem.expansion import Field

# Two degrees apart at least: rules of adjacent degrees can share their leading error.
_DEGREES = (4, 6, 10, 16, 24, 30, 45, 65, 95, 140, 200, 290, 420)
_TOLERANCE = 1e-8  # between two rules, relative to the field's size; the finer one is kept
_POINTS = 1 << 15  # evaluated at once: the temporaries stay in cache


def cell_means(fields: Sequence[Field], triangles: Floats) -> Floats:
    """Layout: triangles (cell, vertex, coordinate) → means (field, cell).

    Each cell gets rules of rising degree until two in a row agree, so a coarse cell that holds
    many wavelengths is integrated as well as a fine one. A mean depends on its field and the
    mesh alone, never on the other fields, or the differences would not telescope.
    """
    vertices = np.ascontiguousarray(triangles.transpose(2, 0, 1))
    means = np.empty((len(fields), len(triangles)))
    for field, mean in zip(fields, means, strict=True):
        mean[:], size = _apply_rule(field, vertices, _DEGREES[0])
        unsettled = np.arange(len(triangles))
        for degree in _DEGREES[1:]:
            finer, largest = _apply_rule(field, vertices[:, unsettled], degree)
            size = max(size, largest)
            change = np.abs(finer - mean[unsettled])
            mean[unsettled] = finer
            unsettled = unsettled[change > _TOLERANCE * size]
            if len(unsettled) == 0:
                break
    return means


def _apply_rule(field: Field, vertices: Floats, degree: int) -> tuple[Floats, float]:
    """The means, and the largest value met. Layout: vertices (coordinate, cell, vertex)."""
    barycentric, weights = _rule(degree)
    step = max(1, _POINTS // len(weights))
    means, largest = np.empty(vertices.shape[1]), 0.0
    for first in range(0, len(means), step):
        values = field(vertices[:, first : first + step] @ barycentric)
        means[first : first + step] = values @ weights
        largest = max(largest, float(np.abs(values).max()))
    return means, largest


@cache
def _rule(degree: int) -> tuple[Floats, Floats]:
    points, weights = basix.make_quadrature(basix.CellType.triangle, degree)
    return np.vstack([1 - points.sum(axis=1), points.T]), weights / weights.sum()
