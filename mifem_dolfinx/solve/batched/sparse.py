"""Sparse matrices that all samples share, applied to lane arrays."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import DTypeLike
from scipy.sparse import csr_array, sparray, tril, triu

from mifem_dolfinx.solve.batched.lanes import broadcast, item, load, store
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import inlined, kernel


class Sparse(NamedTuple):
    """A matrix in compressed rows, in a form that kernels can take.

    Row i has `value[p]` in `column[p]`, for start[i] ≤ p < start[i+1].
    """

    start: Ints
    column: Ints
    value: Any


class Triangle(NamedTuple):
    """The pattern of a symmetric matrix's lower triangle.

    It is stored in compressed rows, each of which ends with the diagonal.
    """

    start: Ints
    column: Ints

    @staticmethod
    def of(matrix: sparray) -> "Triangle":
        """Returns the pattern of the matrix's lower triangle."""
        lower = tril(matrix, format="csr").sorted_indices()
        return Triangle(lower.indptr.astype(np.uint32), lower.indices.astype(np.uint32))

    @property
    def size(self) -> int:
        """The number of rows."""
        return len(self.start) - 1

    def rows(self) -> Ints:
        """Returns the row of each entry."""
        return np.repeat(np.arange(self.size, dtype=np.uint32), np.diff(self.start))

    def lower(self, entries: Floats | Ints) -> csr_array:
        """Returns the lower triangle with these entries."""
        pattern = self.column.astype(np.int32), self.start.astype(np.int32)
        return csr_array((entries, *pattern), (self.size,) * 2)

    def symmetric(self, entries: Floats | Ints) -> csr_array:
        """Returns the whole matrix with these entries in its lower triangle."""
        lower = self.lower(entries)
        return csr_array(lower + triu(lower.T, k=1))

    def numbered(self) -> csr_array:
        """Returns the whole matrix, with each entry's number in the triangle, counted from 1."""
        return self.symmetric(np.arange(1, len(self.column) + 1))


def compressed(matrix: sparray | Floats, dtype: DTypeLike = np.float64) -> Sparse:
    """Converts a matrix to a `Sparse` with sorted columns."""
    # Unsigned indices spare Numba its test for negative ones.
    rows = csr_array(matrix)
    if not rows.has_sorted_indices:
        rows = rows.sorted_indices()
    start, column = (
        a.astype(np.int32, copy=False).view(np.uint32) for a in (rows.indptr, rows.indices)
    )
    return Sparse(start, column, rows.data.astype(dtype, copy=False))


@inlined
def row_product(matrix: Sparse, i: int, x: Floats) -> Any:
    """Returns (matrix · x)[i] as lanes. Layout: x (column, lane)."""
    start, column, value = matrix
    total = broadcast(0, x)
    for p in range(item(start, i), item(start, i + 1)):
        total += item(value, p) * load(x, item(column, p))
    return total


@kernel
def multiply(matrix: Sparse, x: Floats, out: Floats) -> None:
    """Sets out = matrix · x. Layout: x (column, lane); out (row, lane)."""
    for i in range(len(out)):
        store(out, i, row_product(matrix, i, x))


@kernel
def scatter(matrix: Sparse, x: Floats, places: Ints, out: Floats) -> None:
    """Sets out[places] = matrix · x, and the other rows to 0. Layout: x and out (row, lane)."""
    for i in range(len(out)):
        store(out, i, 0)
    for i in range(len(places)):
        store(out, item(places, i), row_product(matrix, i, x))


@kernel
def pair(row: Ints, column: Ints, weight: Floats, x: Floats, y: Floats, out: Floats) -> None:
    """Sets out = Σₑ weight[e] · x[row[e]] · y[column[e]].

    Layout: x and y (group, row, lane); out (group, lane).
    """
    for group in range(len(out)):
        left, right = x[group], y[group]
        total = broadcast(0, out)
        for e in range(len(weight)):
            total += weight[e] * load(left, row[e]) * load(right, column[e])
        store(out, group, total)
