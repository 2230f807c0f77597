"""Projects a field onto polynomials in each cell, with a rule that follows the field."""

from collections.abc import Sequence
from functools import cache
from itertools import pairwise

import numpy as np

from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.cutting import cut
from mifem_dolfinx.mesh.jumps import jumps_inside
from mifem_dolfinx.mesh.quadrature import DEGREES, orthonormal, rule, rule_steps
from mifem_dolfinx.support.arrays import Floats, Ints

_FIRST_DEGREE = {2: 4, 3: 2}
_TOLERANCE = {2: 1e-8, 3: 1e-4}  # between two rules, relative to the field; the finer one is kept
_FIRST_POINTS = {2: 256, 3: 32}  # across the domain, where a field may have small features
_MOST_POINTS = {2: 1024, 3: 128}  # across the domain: a kink inside a cell never settles
_SAMPLE = 256  # of the largest cells, and as many others
_EVEN_STEPS = 4
_EVEN_TOLERANCE = {2: 1e-8, 3: 1e-6}  # here the coarser rule is kept
_CHUNK = 1 << 15  # points evaluated at once: the temporaries stay in cache


def project(field: Field, cells: Cells, degree: int, patchy: bool, may_jump: bool) -> Floats:
    """The L² projection in the basis `orthonormal`, as (…, cell, polynomial). Degree 0 is the mean.

    If the field may be `patchy`, the first rule is fine enough to meet a small patch. The result
    depends on the field and the mesh alone.
    """
    crossed = jumps_inside(field, cells).cells if may_jump else np.empty(0, dtype=int)
    result = _by_rising_rules(field, cells, degree, patchy, crossed)
    if len(crossed):
        result[..., crossed, :] = project_by_pieces(field, cells[crossed], degree)
    return result


def smooth_means(fields: Sequence[Field], cells: Cells) -> list[Floats]:
    """As `project` onto constants, for many fields that have no small features.

    On a large mesh each field gets one rule for all cells, chosen on a sample of them. Fields
    with the same rule are evaluated at the same `Places`.
    """
    means: dict[int, Floats] = {}
    if len(cells) >= 8 * _SAMPLE:
        spread = np.random.default_rng(0).choice(len(cells), _SAMPLE, replace=False)
        sample = cells[np.append(np.argpartition(cells.diameters, -_SAMPLE)[-_SAMPLE:], spread)]
        degrees = DEGREES[cells.mesh.dim][:_EVEN_STEPS]
        trials = [_means(fields, sample, exactness) for exactness in degrees]
        for exactness, (coarser, finer) in zip(degrees, pairwise(trials), strict=False):
            chosen = [
                number
                for number, (a, b) in enumerate(zip(coarser, finer, strict=True))
                if number not in means
                and np.abs(a - b).max() < _EVEN_TOLERANCE[cells.mesh.dim] * np.abs(b).max()
            ]
            found = _means([fields[number] for number in chosen], cells, exactness)
            means.update(zip(chosen, found, strict=True))
    return [
        means[number] if number in means else project(field, cells, 0, False, False)
        for number, field in enumerate(fields)
    ]


def point_values(
    fields: Sequence[Field], cells: Cells, barycentric: Floats, tests: Floats | None = None
) -> list[Floats]:
    """Each field as (…, cell, point), or its products with `tests` (point, test)."""
    results: list[Floats] = []
    step = max(1, _CHUNK // len(barycentric))
    for first in range(0, len(cells) if fields else 0, step):
        places = cells[first : first + step].at(barycentric)
        for number, field in enumerate(fields):
            values = field(places) if tests is None else field(places) @ tests
            if first == 0:
                results.append(np.empty((*values.shape[:-2], len(cells), values.shape[-1])))
            results[number][..., first : first + step, :] = values
    return results


def _means(fields: Sequence[Field], cells: Cells, exactness: int) -> list[Floats]:
    return point_values(fields, cells, *_tests(cells.mesh.dim, exactness, 0))


def project_by_pieces(
    field: Field, cells: Cells, degree: int, sides: Floats | None = None
) -> Floats:
    """As `project`, for a field that jumps. `sides` (cell, corner, vertex) picks facets."""
    simplices = np.tile(np.eye(cells.mesh.dim + 1), (len(cells), 1, 1)) if sides is None else sides
    size, owners, parts = simplices.shape[1], [], []
    # What is left of a curved jump is a sliver along a side, which only a fine rule meets.
    for pieces, exactness in zip(cut(field, cells, simplices), (2 * degree + 4, 14), strict=True):
        points, weights = rule(size - 1, exactness)
        step = max(1, _CHUNK // len(points))
        for first in range(0, len(pieces.owners), step):
            some = pieces[first : first + step]
            inner = points @ some.corners
            tests = orthonormal(degree, inner.reshape(-1, size)).reshape(*inner.shape[:2], -1)
            shares = np.abs(np.linalg.det(some.corners))[:, None] * weights
            values = field(cells[some.owners].at(inner @ simplices[some.owners]))
            parts.append(np.einsum("...nq,nqk->n...k", values * shares, tests))
            owners.append(some.owners)
    result = np.zeros((len(cells), *parts[0].shape[1:]))
    np.add.at(result, np.concatenate(owners), np.concatenate(parts))
    return np.moveaxis(result, 0, -2)


def _by_rising_rules(field: Field, cells: Cells, degree: int, patchy: bool, spared: Ints) -> Floats:
    """Until two in a row agree, so that a coarse cell may hold many wavelengths."""
    dim, diameter = cells.mesh.dim, cells.mesh.diameter
    first = np.full(len(cells), np.searchsorted(DEGREES[dim], max(2 * degree, _FIRST_DEGREE[dim])))
    if patchy:
        first = np.maximum(first, rule_steps(cells, diameter / _FIRST_POINTS[dim]) - 1)
    last = np.maximum(first + 1, rule_steps(cells, diameter / _MOST_POINTS[dim]).clip(min=6 - dim))
    last[spared] = first[spared]
    result, size, settled = None, 0.0, np.zeros(len(cells), dtype=bool)
    for step in range(first.min(), min(last.max() + 1, len(DEGREES[dim]))):
        (active,) = np.nonzero((first <= step) & (step <= last) & ~settled)
        if len(active) == 0:
            continue
        finer, largest = _apply_rule(field, cells[active], DEGREES[dim][step], degree)
        if result is None:
            result = np.zeros((*finer.shape[:-2], len(cells), finer.shape[-1]))
        size = max(size, largest)
        change = np.abs(finer - result[..., active, :]).max(axis=-1).reshape(-1, len(active))
        settled[active] = (first[active] < step) & ~(change.max(axis=0) > _TOLERANCE[dim] * size)
        result[..., active, :] = finer
    assert result is not None
    return result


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
