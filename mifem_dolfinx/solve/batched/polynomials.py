"""Sums smooth modes on a large, uniformly refined mesh without a table of their cell means.

The modes are polynomials on the ancestors of the cells, and so is their sum. Its means are taken
last, so further terms take hardly more time. An ancestor of 256 triangles or 512 tetrahedra needs a
fifth of the table's memory at most, and one of 64 cells about as much as the table.
"""

import numpy as np

from mifem_dolfinx.mesh.ancestors import Ancestors
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.solve.batched.coefficient import expand
from mifem_dolfinx.solve.batched.lanes import LANES, item, lane_array, load, store
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel

# A table is as quick with up to so many terms, or with so many entries, which stay in the cache.
_FEW_TERMS, _CACHED_TABLE = 16, 1 << 22
_AT_ONCE = 1 << 11  # cells, whose means stay in the cache until they are put in their places


def worth_polynomials(values: float, terms: int) -> bool:
    """Tells whether polynomials would beat a table of so many values and terms."""
    return terms > _FEW_TERMS and values * terms > _CACHED_TABLE


class PolynomialSum:
    """A `Summation` of modes that are polynomials on the `ancestors` of some cells."""

    def __init__(self, ancestors: Ancestors, modes: list[Floats], cells: Cells, mean: Floats):
        """Layout: each mode (component, ancestor, polynomial); the `mean` φ₀ (value)."""
        count = max(map(ancestors.significant, modes))
        # Both factors of the sum start with a column of zeros, where `expand` takes φ₀.
        self._table = np.zeros((modes[0][..., :count].size, 1 + len(modes)))
        for j, mode in enumerate(modes, 1):
            self._table[:, j] = mode[..., :count].ravel()
        self._means = np.insert(ancestors.means_of_descendants[:count].T, 0, 0, axis=1).copy()
        places = np.empty(len(cells), dtype=np.int32)
        places[cells.numbers] = np.arange(len(cells), dtype=np.int32)
        starts = len(cells) * np.arange(len(modes[0]), dtype=np.int32)
        self._places = (starts[:, None] + places).reshape(-1, len(self._means))
        """The value that each descendant of each ancestor is, component by component."""
        self._mean = np.ascontiguousarray(mean)

    def __call__(self, factors: Floats, out: Floats) -> None:
        for group, sums in zip(factors, out, strict=True):
            if sums.shape[1] == LANES:
                self._sum_lanes(group, sums)
            else:  # PETSc's path, which is the check of the kernels
                coefficients = (self._table[:, 1:] @ group).reshape(len(self._places), -1)
                means = coefficients @ self._means[:, 1:].T
                sums[self._places, 0] = self._mean[self._places] + means

    def _sum_lanes(self, factors: Floats, out: Floats) -> None:
        (descendants, columns), step = self._means.shape, max(1, _AT_ONCE // len(self._means))
        coefficients = lane_array(1, len(self._table))
        expand(self._table, factors[None], coefficients)
        coefficients = coefficients.reshape(-1, columns - 1, LANES)
        means = lane_array(step, descendants)
        for first in range(0, len(coefficients), step):
            some = slice(first, first + step)
            expand(self._means, coefficients[some], means)
            _place(means.reshape(-1, LANES), self._places[some].ravel(), self._mean, out)


@kernel
def _place(means: Floats, places: Ints, mean: Floats, out: Floats) -> None:
    """Sets out[places] = mean[places] + means. Layout: means and out (value, lane)."""
    for i in range(len(places)):
        store(out, item(places, i), load(means, i) + item(mean, item(places, i)))
