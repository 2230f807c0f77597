"""Projects a field onto polynomials in each cell, with a rule that follows the field."""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.mesh.cells import Cells, Field

SHAPES = {2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}

# Two degrees apart at least: rules of adjacent degrees can share their leading error.
_DEGREES = {
    2: np.array([2, 4, 6, 10, 16, 24, 30, 45, 65, 95, 140, 200, 290, 420]),
    3: np.array([2, 4, 6, 9, 13, 20, 30, 45, 65]),
}
_FIRST_DEGREE = {2: 4, 3: 2}
_TOLERANCE = {2: 1e-8, 3: 1e-4}  # between two rules, relative to the field; the finer one is kept
_FIRST_POINTS = {2: 256, 3: 32}  # across the domain, where a field may have small features
_MOST_POINTS = {2: 1024, 3: 128}  # across the domain: a jump inside a cell never settles
_CHUNK = 1 << 15  # points evaluated at once: the temporaries stay in cache


@cache
def rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points (point, vertex), and positive weights that add up to 1."""
    compact = degree <= (30 if dim == 2 else 15)
    kind = basix.QuadratureType.xiao_gimbutas if compact else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(SHAPES[dim], degree, kind)
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


def rules_for(cells: Cells, spacing: float) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Sorts the cells by the rule that they need for its points to be about `spacing` apart."""
    steps = _step(cells, spacing)
    for step in np.unique(steps):
        yield np.flatnonzero(steps == step), *rule(cells.mesh.dim, _DEGREES[cells.mesh.dim][step])


def project(field: Field, cells: Cells, degree: int = 0, patchy: bool = True) -> Floats:
    """The L² projection in the basis `orthonormal`, as (…, cell, polynomial). Degree 0 is the mean.

    Each cell gets rules of rising degree until two in a row agree, so a coarse cell that holds
    many wavelengths is integrated as well as a fine one. If the field may be `patchy`, the first
    rule is fine enough to meet a small patch. The result depends on the field and the mesh alone.
    """
    dim, diameter = cells.mesh.dim, cells.mesh.diameter
    first = np.full(len(cells), np.searchsorted(_DEGREES[dim], max(2 * degree, _FIRST_DEGREE[dim])))
    if patchy:
        first = np.maximum(first, _step(cells, diameter / _FIRST_POINTS[dim]) - 1)
    last = np.maximum(first + 1, _step(cells, diameter / _MOST_POINTS[dim]).clip(min=6 - dim))
    result, size, settled = None, 0.0, np.zeros(len(cells), dtype=bool)
    for step in range(first.min(), min(last.max() + 1, len(_DEGREES[dim]))):
        (active,) = np.nonzero((first <= step) & (step <= last) & ~settled)
        if len(active) == 0:
            continue
        finer, largest = _apply_rule(field, cells[active], _DEGREES[dim][step], degree)
        if result is None:
            result = np.zeros((*finer.shape[:-2], len(cells), finer.shape[-1]))
        size = max(size, largest)
        change = np.abs(finer - result[..., active, :]).max(axis=-1).reshape(-1, len(active))
        settled[active] = (first[active] < step) & ~(change.max(axis=0) > _TOLERANCE[dim] * size)
        result[..., active, :] = finer
    assert result is not None
    return result


def orthonormal(degree: int, barycentric: Floats) -> Floats:
    """Polynomials with mean square 1, the first of them constant, as (point, polynomial)."""
    shape, points = SHAPES[barycentric.shape[1] - 1], np.ascontiguousarray(barycentric[:, 1:])
    values = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree, points)
    return values.T / values[0, 0]


def _step(cells: Cells, spacing: float) -> Ints:
    degrees = _DEGREES[cells.mesh.dim]
    return np.searchsorted(degrees[:-1], 1.5 * cells.diameters / spacing)


def _apply_rule(field: Field, cells: Cells, exactness: int, degree: int) -> tuple[Floats, float]:
    """The projection, and the largest value met."""
    barycentric, tests = _tests(cells.mesh.dim, exactness, degree)
    parts, largest, step = [], 0.0, max(1, _CHUNK // len(tests))
    for first in range(0, len(cells), step):
        values = field(cells[first : first + step].at(barycentric))
        parts.append(values @ tests)
        largest = max(largest, float(np.abs(values).max()))
    return np.concatenate(parts, axis=-2), largest


@cache
def _tests(dim: int, exactness: int, degree: int) -> tuple[Floats, Floats]:
    barycentric, weights = rule(dim, exactness)
    return barycentric, weights[:, None] * orthonormal(degree, barycentric)
