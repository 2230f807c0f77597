"""Sparse matrices that all samples share, applied to lane arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array, sparray

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.solve.batched.compiler import inlined, kernel
from mifem_dolfinx.solve.batched.lanes import LANES, load, spread, store


class Sparse(NamedTuple):
    """Compressed rows: row i has `value[p]` in `column[p]`, for start[i] ≤ p < start[i+1]."""

    start: Ints
    column: Ints
    value: Any


def compressed(matrix: sparray | Floats, dtype: DTypeLike = np.float64) -> Sparse:
    # Unsigned indices spare Numba its test for negative ones.
    rows = csr_array(matrix)
    if not rows.has_sorted_indices:
        rows = rows.sorted_indices()
    start, column = (
        a.astype(np.int32, copy=False).view(np.uint32) for a in (rows.indptr, rows.indices)
    )
    return Sparse(start, column, rows.data.astype(dtype, copy=False))


@inlined
def row_product(start: Ints, column: Ints, value: Floats, i: int, x: Floats) -> Any:
    """(M x)[i] for the matrix M = Sparse(start, column, value)."""
    total = spread(0, x)
    for p in range(start[i], start[i + 1]):
        total += value[p] * load(x, column[p])
    return total


@kernel
def multiply(matrix: Sparse, x: Floats, out: Floats) -> None:
    """out = matrix · x, on lane arrays."""
    start, column, value = matrix
    for i in range(len(out)):
        store(out, i, row_product(start, column, value, i, x))


@kernel
def pair(row: Ints, column: Ints, weight: Floats, x: Floats, y: Floats, out: Floats) -> None:
    """out = Σₑ weight[e] · x[row[e]] · y[column[e]].

    Layout: x and y (group, row, lane); out (group, lane). A group may also have a single lane.
    """
    for group in range(len(out)):
        left, right = x[group], y[group]
        if out.shape[1] == LANES:
            total = spread(0, out)
            for e in range(len(weight)):
                total += weight[e] * load(left, row[e]) * load(right, column[e])
            store(out, group, total)
        else:
            single = 0.0
            for e in range(len(weight)):
                single += weight[e] * left[row[e], 0] * right[column[e], 0]
            out[group, 0] = single
