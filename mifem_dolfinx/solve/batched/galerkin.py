"""A V-cycle of each sample's own operator, for coefficients that stray far from their mean."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.solve.batched.assembly import Triangle
from mifem_dolfinx.solve.batched.cholesky import analyse, factorise, substitute
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.lanes import lane_array, load, store
from mifem_dolfinx.solve.batched.sparse import Sparse, compressed, multiply, row_product


class SampleFactor:
    """The bottom of the cycle."""

    def __init__(self, triangle: Triangle) -> None:
        self._pattern, select = analyse(triangle)
        self._select, self._factor = compressed(select), lane_array(select.shape[0])
        self.x = lane_array(triangle.size)

    def prepare(self, entries: Floats) -> None:
        multiply(self._select, entries, self._factor)
        factorise(self._pattern, self._factor, self.x)

    def apply(self) -> None:
        substitute(self._pattern, self._factor, self.x)


class SampleCycle:
    """A forward Gauss–Seidel sweep, a coarse correction and a backward sweep, on `x` in place.

    With K = L + D + Lᵀ:   x ← (D + L)⁻¹ x,   e = cycle(−Pᵀ Lᵀ x),   x ← (D + Lᵀ)⁻¹ (D x − L P e)
    """

    def __init__(self, triangle: Triangle, prolongations: Sequence[csr_array]) -> None:
        numbered, P = triangle.numbered(), prolongations[0]
        self._triangle, self._coarse_triangle = triangle, Triangle.of(abs(P.T) @ numbered @ abs(P))
        self._numbered = compressed(numbered, np.uint32)
        self._prolong, self._restrict = compressed(P), compressed(P.T)
        self._coarse = sample_cycle(self._coarse_triangle, prolongations[1:])
        self._coarse_entries = lane_array(len(self._coarse_triangle.column))
        self.x, self._work = lane_array(2, triangle.size)

    def prepare(self, entries: Floats) -> None:
        """For the matrices with these entries (entry, lane), which it keeps a view of."""
        self._entries, transfers = entries, (self._restrict, self._numbered, self._prolong)
        _coarsen(*transfers, entries, self._coarse_triangle, self._coarse.x, self._coarse_entries)
        self._coarse.prepare(self._coarse_entries)

    def apply(self) -> None:
        _descend(self._triangle, self._entries, self.x, self._work)
        multiply(self._restrict, self._work, self._coarse.x)
        self._coarse.apply()
        _ascend(self._triangle, self._entries, self._prolong, self._coarse.x, self.x, self._work)


def sample_cycle(
    triangle: Triangle, prolongations: Sequence[csr_array]
) -> SampleCycle | SampleFactor:
    return SampleCycle(triangle, prolongations) if prolongations else SampleFactor(triangle)


@kernel
def _coarsen(
    restrict: Sparse,
    numbered: Sparse,
    prolong: Sparse,
    entries: Floats,
    coarse: Triangle,
    work: Floats,
    out: Floats,
) -> None:
    """out = Pᵀ K P. Layout: entries and out (entry, lane); work (coarse unknown, lane)."""
    for row in range(len(work)):
        for e in range(coarse.start[row], coarse.start[row + 1]):
            store(work, coarse.column[e], 0)
        for r in range(restrict.start[row], restrict.start[row + 1]):
            i = np.intp(restrict.column[r])
            for e in range(numbered.start[i], numbered.start[i + 1]):
                j = np.intp(numbered.column[e])
                entry = restrict.value[r] * load(entries, numbered.value[e] - np.uint32(1))
                for p in range(prolong.start[j], prolong.start[j + 1]):
                    column = np.intp(prolong.column[p])
                    if column <= row:
                        store(work, column, load(work, column) + prolong.value[p] * entry)
        for e in range(coarse.start[row], coarse.start[row + 1]):
            store(out, e, load(work, coarse.column[e]))


@kernel
def _descend(triangle: Triangle, entries: Floats, x: Floats, residual: Floats) -> None:
    """x ← (D + L)⁻¹ x and residual = −Lᵀ x, on lane arrays."""
    start, column = triangle
    for i in range(len(x)):
        rest, diagonal = load(x, i), np.uint32(start[i + 1] - 1)
        for e in range(start[i], diagonal):
            rest -= load(entries, e) * load(x, column[e])
        value = rest * (1 / load(entries, diagonal))
        store(x, i, value)
        store(residual, i, 0)
        for e in range(start[i], diagonal):
            store(residual, column[e], load(residual, column[e]) - load(entries, e) * value)


@kernel
def _ascend(
    triangle: Triangle, entries: Floats, prolong: Sparse, coarse: Floats, x: Floats, work: Floats
) -> None:
    """x ← (D + Lᵀ)⁻¹ (D x − L · prolong · coarse), on lane arrays."""
    start, column = triangle
    for i in range(len(x)):
        store(work, i, row_product(prolong.start, prolong.column, prolong.value, i, coarse))
        store(x, i, load(x, i) * load(entries, np.uint32(start[i + 1] - 1)))
    for i in range(len(x) - 1, -1, -1):
        rest, diagonal = load(x, i), np.uint32(start[i + 1] - 1)
        for e in range(start[i], diagonal):
            rest -= load(entries, e) * load(work, column[e])
        value = rest * (1 / load(entries, diagonal))
        store(x, i, value)
        for e in range(start[i], diagonal):
            store(x, column[e], load(x, column[e]) - load(entries, e) * value)
