"""Coarsens a symmetric matrix algebraically, with an interpolation that is fitted to test vectors.

The unknowns are gathered in aggregates, each around a *root*, and the roots are the coarse
unknowns. Every other unknown is a weighted mean of a few roots nearby. As in bootstrap multigrid,
the weights are a least-squares fit to smooth solutions of the equation. So the coarse space bends
at interfaces, vanishes at Dirichlet sides, and is otherwise about as exact for linear functions as
linear elements are. The space of smoothed aggregation is exact for constants only.
"""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array

from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel

_STRONG = 0.1  # Two unknowns are neighbours if their entry is this share of the largest of each.
# The fit may change the weights by 1 only to remove this share of the squared misfit. That lets it
# mend the error in linear functions, and keeps it from chasing the much smaller curvature.
_DAMPING = 0.01
_ROUNDING = 1e-13  # of the squared test values: a smaller misfit may be the solver's error
_ROWS_AT_ONCE = 4096  # so that the temporaries stay in cache


class Coarsening(NamedTuple):
    """The step from some unknowns to fewer."""

    P: csr_array
    """The interpolation, as (unknown, root). Its rows at the roots are those of the identity."""
    roots: Ints
    aggregate: Ints
    """For each unknown, the position of its aggregate's root in `roots`."""


def coarsen(K: csr_array, tests: Floats, parents: int) -> Coarsening:
    """Returns an interpolation from up to so many `parents`. Layout: tests (unknown, vector)."""
    # In single precision, entries that are equal but for rounding tie on every machine.
    sizes = csr_array(abs(K) / K.diagonal().max()).astype(np.float32).astype(float)
    links = csr_array(sizes - diags_array(sizes.diagonal()))
    links.eliminate_zeros()
    links.sort_indices()
    largest = links.max(axis=1).toarray()
    rows = np.repeat(np.arange(len(largest)), np.diff(links.indptr))
    strong = links.data >= _STRONG * np.maximum(largest[rows], largest[links.indices])
    found = np.full((2, len(largest)), -1)
    _aggregate(links.indptr.astype(int), links.indices.astype(int), links.data, strong, *found)
    roots, aggregate = np.unique(found[1], return_inverse=True)

    columns, weights = _nearest_aggregates(sizes, aggregate, parents)
    for first in range(0, len(weights), _ROWS_AT_ONCE):
        part = slice(first, first + _ROWS_AT_ONCE)
        weights[part] = _fitted(weights[part], tests[roots[columns[part]]], tests[part])
    weights[roots], columns[roots] = np.eye(1, parents), np.arange(len(roots))[:, None]
    starts = parents * np.arange(len(weights) + 1)
    P = csr_array((weights.ravel(), columns.ravel(), starts), (len(weights), len(roots)))
    P.eliminate_zeros()
    return Coarsening(P, roots, aggregate)


@kernel
def _aggregate(
    start: Ints, column: Ints, size: Floats, strong: np.ndarray, root: Ints, joined: Ints
) -> None:
    """Finds the root of each unknown, and writes it to `joined`. The links are in compressed rows.

    An unknown becomes a root if all its strong neighbours are still free, and takes them. That
    fills `root`, which is −1 before. Each of the others then joins the aggregate to which it has
    the largest link.
    """
    for i in range(len(root)):
        neighbours, taken = 0, root[i] >= 0
        for p in range(start[i], start[i + 1]):
            neighbours += strong[p]
            taken |= strong[p] and root[column[p]] >= 0
        if neighbours and not taken:
            root[i] = i
            for p in range(start[i], start[i + 1]):
                if strong[p]:
                    root[column[p]] = i
    for i in range(len(root)):
        joined[i] = root[i]
        if root[i] < 0:
            joined[i], largest = i, 0.0
            for p in range(start[i], start[i + 1]):
                if root[column[p]] >= 0 and size[p] > largest:
                    joined[i], largest = root[column[p]], size[p]


def _nearest_aggregates(sizes: csr_array, aggregate: Ints, count: int) -> tuple[Ints, Floats]:
    """Returns the aggregates in which a random walk of two steps most likely ends, and the odds.

    Both have the layout (unknown, rank). Where fewer are in reach, the further odds are 0.
    """
    size, step = len(aggregate), csr_array(diags_array(1 / sizes.sum(axis=1)) @ sizes)
    members = csr_array((np.ones(size), aggregate, np.arange(size + 1)))
    odds = csr_array(step @ (step @ members)).sorted_indices()
    rows = np.repeat(np.arange(size), np.diff(odds.indptr))
    order = np.lexsort((-odds.data.astype(np.float32), rows))
    ranks = np.arange(len(rows)) - odds.indptr[rows]
    kept = ranks < count
    columns, weights = np.zeros((size, count), dtype=int), np.zeros((size, count))
    columns[rows[kept], ranks[kept]] = odds.indices[order[kept]]
    weights[rows[kept], ranks[kept]] = odds.data[order[kept]]
    return columns, weights / weights.sum(axis=1, keepdims=True)


def _fitted(weights: Floats, at_roots: Floats, wanted: Floats) -> Floats:
    """Returns weights near these that interpolate the test vectors better. Zeros stay zero.

    Layout: weights (unknown, root); at_roots (unknown, root, vector); wanted (unknown, vector).
    """
    at_roots = at_roots * (weights != 0)[..., None]
    misfit = wanted - np.einsum("ur,urv->uv", weights, at_roots)
    gram = at_roots @ at_roots.transpose(0, 2, 1)
    damping = _DAMPING * np.sum(misfit**2, axis=1) + _ROUNDING * np.einsum("urr->u", gram)
    gram += np.where(damping > 0, damping, 1)[:, None, None] * np.eye(weights.shape[1])
    return np.asarray(weights + np.linalg.solve(gram, at_roots @ misfit[..., None])[..., 0])
