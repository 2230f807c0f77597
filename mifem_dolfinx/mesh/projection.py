"""Projects a field onto polynomials in each cell, with a rule that follows the field."""

from collections.abc import Iterator, Mapping, Sequence
from itertools import pairwise

import numpy as np

from mifem_dolfinx.mesh.ancestors import Ancestors, ancestors_of
from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.cutting import cut
from mifem_dolfinx.mesh.jumps import jumps_inside
from mifem_dolfinx.mesh.quadrature import DEGREES, orthonormal, rule, rule_steps, weighted_basis
from mifem_dolfinx.support.arrays import Floats, Ints

# The keys of these tables are the dimension of the mesh.
# The first rule has at least this degree.
_FIRST_DEGREE = {2: 4, 3: 2}
# Two rules agree within this tolerance, relative to the field's largest value. The finer is kept.
_TOLERANCE = {2: 1e-8, 3: 1e-4}
# Where a field may have small features, the first two rules reach so many points across the domain.
_FIRST_POINTS = {2: 256, 3: 32}
# The rules stop at so many points across the domain, because a kink inside a cell never settles.
_MOST_POINTS = {2: 1024, 3: 128}
# However small a cell is, its rules may rise as far as this position in `DEGREES`.
_LEAST_LAST_STEP = {2: 4, 3: 3}

# A common rule for all cells is chosen on so many of the largest cells, and as many random ones.
_SAMPLE = 256
# On a mesh with fewer cells, the sample would be too large a part of it to save work.
_LEAST_CELLS_TO_SAMPLE = 8 * _SAMPLE
# So many of the first rules in `DEGREES` are compared on the sample.
_COMMON_RULE_STEPS = 4
# Two rules agree on the sample within this relative tolerance. Here the coarser is kept.
_COMMON_RULE_TOLERANCE = {2: 1e-8, 3: 1e-6}

# On a piece without a jump, the rule has this degree beyond that of a product of two polynomials.
_EXTRA_DEGREE = 4
# What is left of a curved jump is a sliver along a side, which only a rule this fine meets.
_SLIVER_DEGREE = 14

_CHUNK = 1 << 15  # So many points are evaluated at once, so that the temporaries stay in cache.


def project(field: Field, cells: Cells, degree: int, patchy: bool, may_jump: bool) -> Floats:
    """Returns the L² projection of a field in the basis `orthonormal`, as (…, cell, polynomial).

    Degree 0 gives the mean. If the field may be `patchy`, the first rule is fine enough to meet a
    small patch. If it `may_jump`, the cells that a jump crosses are cut along it. The result
    depends on the field and the mesh alone.
    """
    crossed = jumps_inside(field, cells).cells if may_jump else np.empty(0, dtype=int)
    result = _by_rising_rules(field, cells, degree, patchy, crossed)
    if len(crossed):
        result[..., crossed, :] = project_by_pieces(field, cells[crossed], degree)
    return result


def smooth_means(fields: Sequence[Field], cells: Cells) -> Iterator[Floats]:
    """Yields the cell means of many fields that have no small features, each as (…, cell, 1).

    On a large mesh a field gets polynomials on the ancestors of the cells, or else one rule for all
    cells. On a small mesh, or if neither is accurate enough, it goes to `project`.
    """
    large = len(cells) >= _LEAST_CELLS_TO_SAMPLE
    polynomials = _on_ancestors(fields, cells) if large else {}
    others = {number: field for number, field in enumerate(fields) if number not in polynomials}
    means = _by_common_rules(others, cells) if large and others else {}
    for number, field in enumerate(fields):
        if number in polynomials:
            ancestors, coefficients = polynomials.pop(number)
            yield ancestors.means(coefficients).take(cells.numbers, axis=-1)[..., None]
        elif number in means:
            yield means.pop(number)
        else:
            yield project(field, cells, 0, patchy=False, may_jump=False)


def _on_ancestors(fields: Sequence[Field], cells: Cells) -> dict[int, tuple[Ancestors, Floats]]:
    """Returns, by their numbers, the fields that are polynomials on some ancestors of the cells."""
    found: dict[int, tuple[Ancestors, Floats]] = {}
    for ancestors in ancestors_of(cells) if fields else []:
        left = {number: field for number, field in enumerate(fields) if number not in found}
        projected = point_values(list(left.values()), ancestors.cells, *ancestors.projection)
        for number, coefficients in zip(left, projected, strict=True):
            if ancestors.resolves(coefficients):
                found[number] = ancestors, coefficients
    return found


def on_common_ancestors(
    fields: Sequence[Field], cells: Cells
) -> tuple[Ancestors, list[Floats]] | None:
    """Returns the coarsest ancestors on which all fields are polynomials, if there are any.

    The coefficients of each field come with them, as (…, ancestor, polynomial).
    """
    for ancestors in ancestors_of(cells):
        for tried in fields[-1:], fields:  # the last of a family is the likeliest to fail
            projected = point_values(tried, ancestors.cells, *ancestors.projection)
            if not all(map(ancestors.resolves, projected)):
                break
        else:
            return ancestors, projected
    return None


def _by_common_rules(fields: Mapping[int, Field], cells: Cells) -> dict[int, Floats]:
    """Returns the means of those fields for which one rule is accurate on a sample of the cells.

    Fields with the same rule are evaluated at the same `Places`.
    """
    means: dict[int, Floats] = {}
    drawn = np.random.default_rng(0).choice(len(cells), _SAMPLE, replace=False)
    # Only a stable sort takes the same of several equal cells on every processor.
    sample = cells[np.append(np.argsort(cells.diameters, kind="stable")[-_SAMPLE:], drawn)]
    degrees = DEGREES[cells.mesh.dim][:_COMMON_RULE_STEPS]
    trials = [_means(list(fields.values()), sample, exactness) for exactness in degrees]
    for exactness, (coarser, finer) in zip(degrees, pairwise(trials), strict=False):
        chosen = [
            number
            for number, a, b in zip(fields, coarser, finer, strict=True)
            if number not in means
            and np.abs(a - b).max() < _COMMON_RULE_TOLERANCE[cells.mesh.dim] * np.abs(b).max()
        ]
        found = _means([fields[number] for number in chosen], cells, exactness)
        means.update(zip(chosen, found, strict=True))
    return means


def point_values(
    fields: Sequence[Field], cells: Cells, barycentric: Floats, tests: Floats | None = None
) -> list[Floats]:
    """Evaluates each field at the same barycentric points in every cell, as (…, cell, point).

    Given `tests` as (point, test), it returns the products with them instead, as (…, cell, test).
    """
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
    """Returns the cell means of each field by the rule of degree `exactness`."""
    return point_values(fields, cells, *weighted_basis(cells.mesh.dim, exactness, 0))


def project_by_pieces(
    field: Field, cells: Cells, degree: int, sides: Floats | None = None
) -> Floats:
    """Returns the projection of `project` for a field that jumps, by cutting along its jumps.

    Given `sides`, it projects on one facet of each cell instead. They are the barycentric
    coordinates of these facets, as (cell, corner, vertex).
    """
    simplices = np.tile(np.eye(cells.mesh.dim + 1), (len(cells), 1, 1)) if sides is None else sides
    size, parents, parts = simplices.shape[1], [], []
    rule_degrees = (2 * degree + _EXTRA_DEGREE, _SLIVER_DEGREE)
    for pieces, exactness in zip(cut(field, cells, simplices), rule_degrees, strict=True):
        points, weights = rule(size - 1, exactness)
        step = max(1, _CHUNK // len(points))
        for first in range(0, len(pieces.parents), step):
            chunk = pieces[first : first + step]
            inner = points @ chunk.corners
            tests = orthonormal(degree, inner.reshape(-1, size)).reshape(*inner.shape[:2], -1)
            scaled_weights = np.abs(np.linalg.det(chunk.corners))[:, None] * weights
            values = field(cells[chunk.parents].at(inner @ simplices[chunk.parents]))
            parts.append(np.einsum("...nq,nqk->n...k", values * scaled_weights, tests))
            parents.append(chunk.parents)
    result = np.zeros((len(cells), *parts[0].shape[1:]))
    np.add.at(result, np.concatenate(parents), np.concatenate(parts))
    return np.moveaxis(result, 0, -2)


def _by_rising_rules(
    field: Field, cells: Cells, degree: int, patchy: bool, with_jumps: Ints
) -> Floats:
    """Projects with rules of rising degree in each cell, until two in a row agree.

    A coarse cell may therefore hold many wavelengths. The cells `with_jumps` get only their first
    rule, since the caller replaces their result.
    """
    dim, diameter = cells.mesh.dim, cells.mesh.diameter
    first = np.full(len(cells), np.searchsorted(DEGREES[dim], max(2 * degree, _FIRST_DEGREE[dim])))
    if patchy:
        first = np.maximum(first, rule_steps(cells, diameter / _FIRST_POINTS[dim]) - 1)
    finest = rule_steps(cells, diameter / _MOST_POINTS[dim]).clip(min=_LEAST_LAST_STEP[dim])
    last = np.maximum(first + 1, finest)
    last[with_jumps] = first[with_jumps]
    result, scale, settled = None, 0.0, np.zeros(len(cells), dtype=bool)
    for step in range(first.min(), min(last.max() + 1, len(DEGREES[dim]))):
        (active,) = np.nonzero((first <= step) & (step <= last) & ~settled)
        if len(active) == 0:
            continue
        finer, largest = _apply_rule(field, cells[active], DEGREES[dim][step], degree)
        if result is None:
            result = np.zeros((*finer.shape[:-2], len(cells), finer.shape[-1]))
        scale = max(scale, largest)
        change = np.abs(finer - result[..., active, :]).max(axis=-1).reshape(-1, len(active))
        settled[active] = (first[active] < step) & ~(change.max(axis=0) > _TOLERANCE[dim] * scale)
        result[..., active, :] = finer
    assert result is not None
    return result


def _apply_rule(field: Field, cells: Cells, exactness: int, degree: int) -> tuple[Floats, float]:
    """Returns the projection by one rule, and the largest absolute value of the field it met."""
    barycentric, tests = weighted_basis(cells.mesh.dim, exactness, degree)
    parts, largest, step = [], 0.0, max(1, _CHUNK // len(tests))
    for first in range(0, len(cells), step):
        values = field(cells[first : first + step].at(barycentric))
        parts.append(values @ tests)
        largest = max(largest, float(np.abs(values).max()))
    return np.concatenate(parts, axis=-2), largest
