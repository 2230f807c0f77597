"""Sparse matrices that all samples share, applied to lane arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array, sparray

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.solve.batched.compiler import inlined, kernel
from mifem_dolfinx.solve.batched.lanes import load, spread, store


class Sparse(NamedTuple):
    """Compressed rows: row i has `value[p]` in `column[p]`, for start[i] ≤ p < start[i+1]."""

    start: Ints
    column: Ints
    value: Any


def compressed(matrix: sparray | Floats, dtype: DTypeLike = np.float64) -> Sparse:
    # Unsigned indices spare Numba its test for negative ones.
    rows = csr_array(matrix).sorted_indices()
    return Sparse(
        rows.indptr.astype(np.uint32), rows.indices.astype(np.uint32), rows.data.astype(dtype)
    )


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
