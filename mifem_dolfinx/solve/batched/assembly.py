"""The linear map from the values of A to the system of equations, taken from the UFL form."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array, sparray, tril, triu

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.solve.discretisation import Discretisation

type _Entries = tuple[Floats, Ints, Ints]


class Triangle(NamedTuple):
    """A symmetric matrix's lower triangle, in compressed rows that end with the diagonal."""

    start: Ints
    column: Ints

    @staticmethod
    def of(matrix: sparray) -> "Triangle":
        lower = tril(matrix, format="csr").sorted_indices()
        return Triangle(lower.indptr.astype(np.uint32), lower.indices.astype(np.uint32))

    @property
    def size(self) -> int:
        return len(self.start) - 1

    def symmetric(self, entries: Floats | Ints) -> csr_array:
        """The whole matrix with these entries in its lower triangle."""
        lower = csr_array(
            (entries, self.column.astype(np.int32), self.start.astype(np.int32)), (self.size,) * 2
        )
        return csr_array(lower + triu(lower.T, k=1))

    def numbered(self) -> csr_array:
        """The whole matrix, with each entry's number counted from 1."""
        return self.symmetric(np.arange(1, len(self.column) + 1))


@dataclass(frozen=True)
class SystemMap:
    """K u = f on the free unknowns: K's entries are fill @ A and f = load @ A, if A ends with 1."""

    triangle: Triangle
    fill: csr_array
    load: csr_array


def system_map(level: Discretisation) -> SystemMap:
    space, cell, dof = level.broken
    form, size, one = level.matrix_form(space), len(level.free), level.coefficient.size
    elements = fem.create_matrix(form)
    number = np.full(level.size, -1, dtype=np.int32)
    number[level.free] = np.arange(size)
    rows = np.repeat(np.arange(len(dof), dtype=np.int32), np.diff(elements.indptr))
    row, column = number[dof[rows]], number[dof[elements.indices]]
    (inner,) = np.nonzero((column >= 0) & (row >= column))
    (lifted,) = np.nonzero((row >= 0) & (column < 0))
    g = level.g.x.array[dof[elements.indices[lifted]]]

    def assembled() -> Floats:
        elements.data[:] = 0
        return fem.assemble_matrix(elements, form).data

    def parts() -> Iterator[tuple[Ints, Floats]]:
        """A value of A in each cell, and what it adds to that cell's matrix."""
        level.coefficient.set(np.zeros(one))
        base = assembled().copy()
        if base.any():
            yield np.full(len(level.mesh.cells), one), base
        for value, unit in level.probes():
            yield value, (assembled() - base) / unit

    matrix: list[_Entries] = []
    load: list[_Entries] = [(level.load[level.free], np.arange(size), np.full(size, one))]
    for value, data in parts():
        largest = np.zeros(len(value))
        np.maximum.at(largest, cell[rows[inner]], np.abs(data[inner]))
        # The entry opposite a right angle is zero up to rounding. Without it, stencils are shorter.
        kept = inner[np.abs(data[inner]) > 1e-14 * largest[cell[rows[inner]]]]
        matrix.append((data[kept], kept, value[cell[rows[kept]]].astype(np.int32)))
        load.append((-data[lifted] * g, row[lifted], value[cell[rows[lifted]]]))

    used, entry = np.zeros(len(rows), dtype=bool), np.empty(len(rows), dtype=np.int32)
    for _, kept, _ in matrix:
        used[kept] = True
    keys, entry[used] = np.unique(row[used] * np.int64(size) + column[used], return_inverse=True)
    start = np.searchsorted(keys, np.arange(size + 1) * np.int64(size))
    return SystemMap(
        Triangle(start.astype(np.uint32), (keys % max(size, 1)).astype(np.uint32)),
        _summed([(data, entry[kept], value) for data, kept, value in matrix], (len(keys), one + 1)),
        _summed(load, (size, one + 1)),
    )


def _summed(parts: list[_Entries], shape: tuple[int, int]) -> csr_array:
    data, rows, columns = map(np.concatenate, zip(*parts, strict=True))
    matrix = csr_array((data, (rows, columns)), shape)
    matrix.eliminate_zeros()
    return matrix
