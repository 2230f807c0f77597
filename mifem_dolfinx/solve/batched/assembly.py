"""The linear map from the data of a sample to the system of equations, taken from the UFL form."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse import csr_array

from mifem_dolfinx.errors import blame
from mifem_dolfinx.solve.batched.sparse import Triangle
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Floats, Ints

_BATCH_ENTRIES = 1 << 16  # entries of element matrices at once: the temporaries stay in cache
# An entry below this share of its element matrix, such as the one opposite a right angle, is only
# rounding, and would lengthen the stencil.
_NEGLIGIBLE = 1e-14


@dataclass(frozen=True)
class SystemMap:
    """The system K u = f on the free unknowns, as a linear function of the data D.

    The entries of K's lower `triangle` are fill @ D, and f = load @ D.
    """

    triangle: Triangle
    fill: csr_array
    load: csr_array

    @staticmethod
    def of_terms(
        rows: Ints, columns: Ints, values: Ints, weights: Floats, load: csr_array
    ) -> "SystemMap":
        """Builds the map in which K[row, column] is the sum of weight · D[value]."""
        size = load.shape[0]
        pattern = csr_array((np.ones(len(rows), dtype=bool), (rows, columns)), (size, size))
        pattern.data = np.arange(pattern.nnz, dtype=np.int32)
        entries = pattern[rows, columns] if len(rows) else rows
        fill = csr_array((weights, (entries, values)), (pattern.nnz, load.shape[1]))
        triangle = Triangle(pattern.indptr.astype(np.uint32), pattern.indices.astype(np.uint32))
        return SystemMap(triangle, fill, load)


def system_map(discretisation: Discretisation) -> SystemMap:
    """Builds the map by assembling the bilinear form for each probe of the data."""
    load = discretisation.load_map()[discretisation.free]
    elements = _ElementMatrices(discretisation)
    # At high degrees these are the largest arrays of a run, so they are filled in place.
    capacity = len(elements.pairs[0]) * len(discretisation.mesh.cells) * elements.most_parts
    weights, (rows, columns, values) = np.empty(capacity), np.empty((3, capacity), dtype=np.int32)
    filled = 0
    for value, data in elements.parts():
        for cell, row, column, weight in elements.lower(data):
            span = slice(filled, filled + len(cell))
            filled = span.stop
            rows[span], columns[span] = row, column
            weights[span], values[span] = weight, value[cell]
        if discretisation.lifted:
            load += elements.lifting(value, data, load.shape)
        if discretisation.data.on_the_boundary:
            load += elements.random_lifting(value, data, load.shape)
    load.eliminate_zeros()
    del elements, data
    return SystemMap.of_terms(
        rows[:filled], columns[:filled], values[:filled], weights[:filled], load
    )


class _ElementMatrices:
    """The matrices of all cells, as the blocks of one matrix on the broken space."""

    def __init__(self, discretisation: Discretisation) -> None:
        space, _, dof = discretisation.broken
        self._stated = discretisation.bilinear(ufl.TrialFunction(space), ufl.TestFunction(space))
        with blame("bilinear"):
            self._form = discretisation.on.subdomains.compile(self._stated)
        self._discretisation = discretisation
        self.most_parts = 1 + discretisation.data.probe_count(self._stated)
        self._matrix = fem.create_matrix(self._form)
        self._broken = np.sort(space.dofmap.list, axis=1)  # as the columns of a row are
        number = np.full(discretisation.size, -1, dtype=np.int32)
        number[discretisation.free] = np.arange(len(discretisation.free))
        self._dofs = dof[self._broken]
        self._numbers = number[self._dofs]
        self.pairs = np.tril_indices(self._broken.shape[1])

    def parts(self) -> Iterator[tuple[Ints, Floats]]:
        """Yields the place of one value in each cell, and what it adds to the matrices.

        The addition is that of a unit of the value, with the layout (unknown of the broken space,
        node of its cell). Any part that is not random comes first, with the place of the constant.
        """
        one = self._discretisation.data.size
        self._discretisation.data.set(np.zeros(one))
        base = self._assembled()
        base = base.copy() if base.any() else np.zeros(1)
        if base.any():
            yield np.full(len(self._broken), one), base
        for value, unit in self._discretisation.data.probes(self._stated):
            data = self._assembled()
            data -= base
            data /= unit
            yield value, data

    def lower(self, data: Floats) -> Iterator[tuple[Ints, Ints, Ints, Floats]]:
        """Yields the cells, rows, columns and weights of the lower triangle, in batches.

        Only entries between free unknowns are kept.
        """
        (a, b), step = self.pairs, max(1, _BATCH_ENTRIES // len(self.pairs[0]))
        for first in range(0, len(self._broken), step):
            cells = slice(first, first + step)
            weights = data.take(self._broken[cells], axis=0)[:, a, b]
            i, j = self._numbers[cells][:, a], self._numbers[cells][:, b]
            row, column, sizes = np.maximum(i, j), np.minimum(i, j), np.abs(weights)
            kept = (column >= 0) & (sizes > sizes @ np.full((len(a), 1), _NEGLIGIBLE))
            yield first + np.nonzero(kept)[0], row[kept], column[kept], weights[kept]

    def lifting(self, value: Ints, data: Floats, shape: tuple[int, int]) -> csr_array:
        """Returns what the Dirichlet values add to `SystemMap.load`, for one item of `parts`."""
        cells, numbers = self._dirichlet_cells, self._numbers[self._dirichlet_cells]
        g = self._discretisation.g0[self._dofs[cells]] * (numbers < 0)
        moved = np.einsum("cij,cj->ci", data[self._broken[cells]], -g)
        cell, node = np.nonzero(numbers >= 0)
        return csr_array((moved[cell, node], (numbers[cell, node], value[cells[cell]])), shape)

    def random_lifting(self, value: Ints, data: Floats, shape: tuple[int, int]) -> csr_array:
        """Returns the same for the random parts of the Dirichlet values."""
        cells, numbers = self._dirichlet_cells, self._numbers[self._dirichlet_cells]
        blocks = data[self._broken[cells]]
        cell, i, j = np.nonzero((numbers[:, :, None] >= 0) & (numbers[:, None] < 0) & (blocks != 0))
        terms = value[cells[cell]], self._dofs[cells[cell], j], -blocks[cell, i, j]
        old, places, weights = self._discretisation.times_random_values(*terms)
        return csr_array((weights, (numbers[cell, i][old], places)), shape)

    @cached_property
    def _dirichlet_cells(self) -> Ints:
        """The cells that have a fixed unknown."""
        return np.unique(np.nonzero(self._numbers < 0)[0])

    def _assembled(self) -> Floats:
        """Assembles the element matrices for the present data, laid out as in `parts`."""
        self._matrix.data[:] = 0
        rows = fem.assemble_matrix(self._matrix, self._form).data.reshape(-1, self._broken.shape[1])
        if len(rows) == self._broken.size:
            return rows
        padded = np.zeros((self._broken.size, rows.shape[1]))  # the form leaves some cells out
        padded[np.diff(self._matrix.indptr) > 0] = rows
        return padded
