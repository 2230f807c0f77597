"""Sparse LDLᵀ on lane arrays: one symbolic factorisation serves all samples."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array, tril
from scipy.sparse.linalg import splu

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.solve.batched.assembly import Triangle
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.lanes import load, store
from mifem_dolfinx.solve.batched.sparse import Sparse, compressed


class Pattern(NamedTuple):
    """Where the factor has entries. Unknowns keep their numbers; only the steps are reordered.

    Step j eliminates one unknown. Its column is start[j] ≤ p < start[j+1], with the pivot first,
    and entry p belongs to `unknown[p]`.
    """

    start: Ints
    unknown: Ints
    updates: Sparse
    """Row j lists the earlier steps that change column j, and their entry p in its pivot's row."""


def analyse(triangle: Triangle) -> tuple[Pattern, csr_array]:
    """The factor's pattern, and the matrix that puts the triangle's entries into it."""
    numbered = triangle.numbered()
    # SuperLU finds a minimum-degree order and its fill. In an M-matrix nothing cancels.
    links = (numbered != 0).astype(float)
    dominant = csc_array(diags_array(links.sum(axis=1) + 1e-6) - links)
    lu = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    factor = csc_array(lu.L)
    factor.eliminate_zeros()
    factor.sort_indices()

    unknown = np.argsort(lu.perm_c)[factor.indices].astype(np.uint32)
    pivots = np.repeat(unknown[factor.indptr[:-1]], np.diff(factor.indptr))
    positions = csc_array((np.arange(factor.nnz), factor.indices, factor.indptr), factor.shape)
    updates = compressed(tril(positions, k=-1), np.uint32)
    source = numbered[unknown, pivots] if factor.nnz else np.empty(0, dtype=int)
    (target,) = np.nonzero(source)  # the entries that elimination adds have no source
    select = csr_array(
        (np.ones(len(target)), (target, source[target] - 1)), (factor.nnz, len(target))
    )
    return Pattern(factor.indptr.astype(np.uint32), unknown, updates), select


@kernel
def factorise(pattern: Pattern, factor: Floats, work: Floats) -> None:
    """Turns the matrix's entries into L·D below the pivots and 1/D on them, column by column.

    Layout: factor (entry of the pattern, lane); work (unknown, lane).
    """
    start, unknown, (first_update, earlier, position) = pattern
    for j in range(len(work)):
        for p in range(start[j], start[j + 1]):
            store(work, unknown[p], load(factor, p))
        for q in range(first_update[j], first_update[j + 1]):
            k = np.intp(earlier[q])
            multiplier = load(factor, position[q]) * load(factor, start[k])
            for p in range(position[q], start[k + 1]):
                store(work, unknown[p], load(work, unknown[p]) - multiplier * load(factor, p))
        for p in range(start[j], start[j + 1]):
            store(factor, p, load(work, unknown[p]))
        store(factor, start[j], 1 / load(factor, start[j]))


@kernel
def substitute(pattern: Pattern, factor: Floats, x: Floats) -> None:
    """Overwrites the right-hand side x (unknown, lane) with the solution."""
    start, unknown, _ = pattern
    for j in range(len(x)):
        pivot = start[j]
        scaled = load(x, unknown[pivot]) * load(factor, pivot)
        for p in range(pivot + np.uint32(1), np.uint64(start[j + 1])):
            store(x, unknown[p], load(x, unknown[p]) - load(factor, p) * scaled)
    for j in range(len(x) - 1, -1, -1):
        pivot = start[j]
        rest = load(x, unknown[pivot])
        for p in range(pivot + np.uint32(1), np.uint64(start[j + 1])):
            rest -= load(factor, p) * load(x, unknown[p])
        store(x, unknown[pivot], rest * load(factor, pivot))
