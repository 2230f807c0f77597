"""The linear map from the data of a sample to the system of equations, taken from the UFL form."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from math import comb

import numpy as np
import ufl
from scipy.sparse import csr_array

from mifem_dolfinx.errors import blame
from mifem_dolfinx.solve.batched.elements import add_element_matrices
from mifem_dolfinx.solve.batched.lanes import item
from mifem_dolfinx.solve.batched.sparse import Triangle
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.forms import powers
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel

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
        size, count = load.shape[0], len(weights)
        rows, columns, values = (np.asarray(a, dtype=np.int32) for a in (rows, columns, values))
        order, by_column = np.empty((2, count), dtype=np.int32)
        _sort_by(columns, np.arange(count, dtype=np.int32), np.zeros(size + 1, np.int32), by_column)
        _sort_by(rows, by_column, np.zeros(size + 1, dtype=np.int32), order)
        start, first = np.zeros(size + 1, dtype=np.uint32), np.empty(count + 1, dtype=np.int32)
        entries = _merge_terms(order, rows, columns, start, by_column, first)
        triangle = Triangle(
            np.cumsum(start, dtype=np.uint32), by_column[:entries].astype(np.uint32)
        )
        terms = weights.take(order), values.take(order), first[: entries + 1].copy()
        fill = csr_array(terms, (entries, load.shape[1]))
        fill.sum_duplicates()
        return SystemMap(triangle, fill, load)


@kernel
def _sort_by(keys: Ints, given: Ints, start: Ints, out: Ints) -> None:
    """Sets `out` to the `given` terms in the order of their keys, by a stable counting sort.

    `start` is work space: zeros, one more than there may be keys.
    """
    for term in range(len(keys)):
        start[item(keys, term) + 1] += 1
    for key in range(1, len(start)):
        start[key] += start[key - 1]
    for position in range(len(given)):
        key = item(keys, item(given, position))
        out[item(start, key)] = item(given, position)
        start[key] += 1


@kernel
def _merge_terms(
    order: Ints, rows: Ints, columns: Ints, counts: Ints, column: Ints, first: Ints
) -> int:
    """Joins the terms with the same row and column into entries, and returns how many there are.

    The `order` sorts the terms by row and then by column. Entry e gets its `column[e]`, and the
    terms from `first[e]` to `first[e+1]` in that order. `counts[i+1]` counts the entries of row i.
    """
    entries, last_row, last_column = 0, -1, -1
    for position in range(len(order)):
        i, j = item(rows, item(order, position)), item(columns, item(order, position))
        if i != last_row or j != last_column:
            column[entries], first[entries], last_row, last_column = j, position, i, j
            counts[i + 1] += 1
            entries += 1
    first[entries] = len(order)
    return entries


def system_map(discretisation: Discretisation) -> SystemMap:
    """Builds the map by assembling the bilinear form for each probe of the data."""
    load = discretisation.load_map()[discretisation.free]
    elements = _ElementMatrices(discretisation)
    # At high degrees these are the largest arrays of a run, so they are filled in place.
    cells, nodes = elements.numbers.shape
    capacity = comb(nodes + 1, 2) * cells * elements.most_parts
    weights, (rows, columns, values) = np.empty(capacity), np.empty((3, capacity), dtype=np.int32)
    filled = 0
    for value, matrices in elements.parts():
        rest = (terms[filled:] for terms in (rows, columns, values, weights))
        filled += _lower_terms(matrices, elements.numbers, value.astype(np.int32), *rest)
        if discretisation.lifted:
            load += elements.lifting(value, matrices, load.shape)
        if discretisation.data.on_the_boundary:
            load += elements.random_lifting(value, matrices, load.shape)
    load.eliminate_zeros()
    del elements, matrices
    return SystemMap.of_terms(
        rows[:filled], columns[:filled], values[:filled], weights[:filled], load
    )


@kernel
def _lower_terms(
    matrices: Floats,
    numbers: Ints,
    value: Ints,
    rows: Ints,
    columns: Ints,
    values: Ints,
    weights: Floats,
) -> int:
    """Writes the terms of the lower triangle between free unknowns, and returns their number.

    Layout: matrices (cell, node, node); numbers (cell, node), which are negative for fixed
    unknowns; value (cell).
    """
    count = 0
    for cell in range(len(matrices)):
        total = 0.0
        for a in range(numbers.shape[1]):
            for b in range(a + 1):
                total += abs(matrices[cell, a, b])
        for a in range(numbers.shape[1]):
            for b in range(a + 1):
                i, j, weight = numbers[cell, a], numbers[cell, b], matrices[cell, a, b]
                if i >= 0 and j >= 0 and abs(weight) > _NEGLIGIBLE * total:
                    rows[count], columns[count] = (i, j) if i > j else (j, i)
                    values[count], weights[count] = value[cell], weight
                    count += 1
    return count


class _ElementMatrices:
    """The matrices of all cells, for one value of the data at a time."""

    def __init__(self, discretisation: Discretisation) -> None:
        space = discretisation.space
        self._stated = discretisation.bilinear(ufl.TrialFunction(space), ufl.TestFunction(space))
        with blame("bilinear"):
            self._form = discretisation.on.subdomains.compile(self._stated)
        self._discretisation, self._dofs = discretisation, discretisation.space.dofmap.list
        self.most_parts = 1 + discretisation.data.probe_count(self._stated)
        self._matrices = np.empty((*self._dofs.shape, self._dofs.shape[1]))
        number = np.full(discretisation.size, -1, dtype=np.int32)
        number[discretisation.free] = np.arange(len(discretisation.free))
        self.numbers = number.take(self._dofs)
        """The number of each node among the free unknowns, or −1, as (cell, node)."""

    def parts(self) -> Iterator[tuple[Ints, Floats]]:
        """Yields the place of one value in each cell, and what it adds to the matrices.

        The addition is that of a unit of the value, with the layout (cell, node, node). Any part
        that is not random comes first, with the place of the constant.
        """
        data, base = self._discretisation.data, None
        if (0,) in powers(self._stated, [[data.coefficient.function, *data.holders]]):
            data.set(np.zeros(data.size))
            base = self._assembled().copy()
            yield np.full(len(self._dofs), data.size), base
        for value, unit in data.probes(self._stated):
            matrices = self._assembled()
            if base is not None:
                matrices -= base
            matrices /= unit
            yield value, matrices

    def lifting(self, value: Ints, matrices: Floats, shape: tuple[int, int]) -> csr_array:
        """Returns what the Dirichlet values add to `SystemMap.load`, for one item of `parts`."""
        cells, numbers = self._dirichlet_cells, self.numbers[self._dirichlet_cells]
        g = self._discretisation.g0[self._dofs[cells]] * (numbers < 0)
        moved = np.einsum("cij,cj->ci", matrices[cells], -g)
        cell, node = np.nonzero(numbers >= 0)
        return csr_array((moved[cell, node], (numbers[cell, node], value[cells[cell]])), shape)

    def random_lifting(self, value: Ints, matrices: Floats, shape: tuple[int, int]) -> csr_array:
        """Returns the same for the random parts of the Dirichlet values."""
        cells, numbers = self._dirichlet_cells, self.numbers[self._dirichlet_cells]
        blocks = matrices[cells]
        cell, i, j = np.nonzero((numbers[:, :, None] >= 0) & (numbers[:, None] < 0) & (blocks != 0))
        terms = value[cells[cell]], self._dofs[cells[cell], j], -blocks[cell, i, j]
        old, places, weights = self._discretisation.times_random_values(*terms)
        return csr_array((weights, (numbers[cell, i][old], places)), shape)

    @cached_property
    def _dirichlet_cells(self) -> Ints:
        """The cells that have a fixed unknown."""
        return np.unique(np.nonzero(self.numbers < 0)[0])

    def _assembled(self) -> Floats:
        """Assembles the element matrices for the present data. The next call overwrites them."""
        self._matrices[:] = 0
        add_element_matrices(self._form, self._matrices)
        return self._matrices
