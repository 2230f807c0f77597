"""The linear map from the values of A to the system of equations, taken from the UFL form."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.solve.batched.sparse import Triangle
from mifem_dolfinx.solve.discretisation import Discretisation


@dataclass(frozen=True)
class SystemMap:
    """K u = f on the free unknowns: K's entries are fill @ A and f = load @ A, if A ends with 1."""

    triangle: Triangle
    fill: csr_array
    load: csr_array


def system_map(level: Discretisation) -> SystemMap:
    elements, size, one = _Elements(level), len(level.free), level.coefficient.size
    # At high degrees these are the largest arrays of a run, so they are filled in place.
    room = len(elements.inner) * (1 + one // len(level.mesh.cells))
    weights, (places, values) = np.empty(room), np.empty((2, room), dtype=np.int32)
    load = csr_array(
        (level.load[level.free], np.full(size, one), np.arange(size + 1)), (size, one + 1)
    )
    filled = 0
    for value, data in elements.parts():
        kept = elements.significant(data)
        span = slice(filled, filled := filled + len(kept))
        weights[span], places[span], values[span] = data[kept], kept, value[elements.cell[kept]]
        load += elements.lifting(value, data, load.shape)

    used, entry = np.zeros(len(elements.row), dtype=bool), np.empty_like(elements.row)
    used[places[:filled]] = True
    pairs = elements.row[used] * np.int64(size) + elements.column[used]
    keys, entry[used] = np.unique(pairs, return_inverse=True)
    entry.take(places[:filled], out=places[:filled], mode="clip")
    fill = csr_array((weights[:filled], (places[:filled], values[:filled])), (len(keys), one + 1))
    load.eliminate_zeros()
    start = np.searchsorted(keys, np.arange(size + 1) * np.int64(size))
    return SystemMap(
        Triangle(start.astype(np.uint32), (keys % max(size, 1)).astype(np.uint32)), fill, load
    )


class _Elements:
    """The matrices of all cells, as the entries of one matrix on the broken space."""

    def __init__(self, level: Discretisation) -> None:
        space, cell, dof = level.broken
        self._level, self._form = level, level.matrix_form(space)
        self._matrix = fem.create_matrix(self._form)
        number = np.full(level.size, -1, dtype=np.int32)
        number[level.free] = np.arange(len(level.free))
        lengths, columns = np.diff(self._matrix.indptr), self._matrix.indices
        self.cell, self.row = np.repeat(cell, lengths), np.repeat(number[dof], lengths)
        self.column = number[dof][columns]
        self.inner = np.flatnonzero((self.column >= 0) & (self.row >= self.column)).astype(np.int32)
        self._lifted = np.flatnonzero((self.row >= 0) & (self.column < 0))
        self._g = level.g.x.array[dof[columns[self._lifted]]]

    def parts(self) -> Iterator[tuple[Ints, Floats]]:
        """The number of a value of A in each cell, and what a unit of it adds to the entries."""
        one = self._level.coefficient.size
        self._level.coefficient.set(np.zeros(one))
        base = self._assembled()
        base = base.copy() if base.any() else np.zeros(1)
        if base.any():
            yield np.full(len(self._level.mesh.cells), one), base
        for value, unit in self._level.probes():
            data = self._assembled()
            data -= base
            data /= unit
            yield value, data

    def significant(self, data: Floats) -> Ints:
        """The entry opposite a right angle is only rounding, and would lengthen the stencil."""
        sizes, cells = np.abs(data[self.inner]), self.cell[self.inner]
        largest = np.zeros(len(self._level.mesh.cells))
        np.maximum.at(largest, cells, sizes)
        return self.inner[sizes > (1e-14 * largest)[cells]]

    def lifting(self, value: Ints, data: Floats, shape: tuple[int, int]) -> csr_array:
        """What the Dirichlet values move to the load."""
        at = self._lifted
        return csr_array((-data[at] * self._g, (self.row[at], value[self.cell[at]])), shape)

    def _assembled(self) -> Floats:
        self._matrix.data[:] = 0
        return fem.assemble_matrix(self._matrix, self._form).data
