"""A V-cycle of each sample's own operator, for coefficients that stray far from their mean.

The coarse matrices are formed in double precision, where their row sums cancel, and then rounded.
"""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.solve.batched.cholesky import factorise, substitute
from mifem_dolfinx.solve.batched.conjugate import normalise
from mifem_dolfinx.solve.batched.elimination import analyse
from mifem_dolfinx.solve.batched.lanes import broadcast, item, lane_array, load, store
from mifem_dolfinx.solve.batched.sparse import Sparse, Triangle, compressed, row_product
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import kernel


class SampleFactor:
    """The `Cycle` on the coarsest grid: a direct solve with each sample's own matrix."""

    def __init__(self, triangle: Triangle) -> None:
        self._pattern, places = analyse(triangle)
        diagonal = triangle.start[1:] - 1
        self._triangle, self._places = triangle, (np.delete(places, diagonal), places[diagonal])
        self._factor = lane_array(len(self._pattern.unknown))
        self._rounded = lane_array(len(self._pattern.unknown), dtype=np.float32)
        self._lower, self._scale = lane_array(len(self._places[0])), lane_array(triangle.size)
        self.x, self.scale = lane_array(2, triangle.size, dtype=np.float32)

    def prepare(self, entries: Floats) -> None:
        normalise(self._triangle, entries, self._lower, self._scale)
        self._factor[:], self.scale[:] = 0, self._scale
        self._factor[self._places[0]], self._factor[self._places[1]] = self._lower, 1
        factorise(self._pattern, self._factor)
        self._rounded[:] = self._factor

    def descend(self, rho: Floats) -> None:
        substitute(self._pattern, self._rounded, self.x, rho)

    def ascend(self) -> None:
        """Does nothing, as `descend` has completed the solve."""


class SampleCycle:
    """The V-cycle of `MeanCycle`, with each sample's own matrices on all grids.

    C = L P is not formed, but applied factor by factor, with the diagonal scales of both grids.
    """

    def __init__(self, triangle: Triangle, prolongations: Sequence[csr_array]) -> None:
        self._triangle, P = triangle, prolongations[0]
        coarse = Triangle.of(abs(P.T) @ triangle.numbered() @ abs(P))
        self._product = (
            compressed(P.T),
            triangle,
            compressed(P),
            compressed(coarse.numbered(), np.uint32),
        )
        self._restrict, self._prolong = compressed(P.T, np.float32), compressed(P, np.float32)
        self._coarse = sample_cycle(coarse, prolongations[1:])
        self._coarse_entries = lane_array(len(coarse.column))
        self._coarse_row = lane_array(coarse.size)
        self._lower = lane_array(len(triangle.column) - triangle.size, dtype=np.float32)
        self.x, self.scale, self._work = lane_array(3, triangle.size, dtype=np.float32)

    def prepare(self, entries: Floats) -> None:
        _galerkin_product(*self._product, entries, self._coarse_row, self._coarse_entries)
        self._coarse.prepare(self._coarse_entries)
        normalise(self._triangle, entries, self._lower, self.scale)

    def descend(self, rho: Floats) -> None:
        _sweep_forward(self._triangle, self._lower, self.x, self._work, rho)
        _restrict(self._restrict, self.scale, self._work, self._coarse.scale, self._coarse.x)
        self._coarse.descend(rho)

    def ascend(self) -> None:
        self._coarse.ascend()
        _prolong(self._prolong, self._coarse.scale, self._coarse.x, self.scale, self._work)
        _sweep_backward(self._triangle, self._lower, self._work, self.x)


def sample_cycle(
    triangle: Triangle, prolongations: Sequence[csr_array]
) -> SampleCycle | SampleFactor:
    """Builds the V-cycle for matrices of this pattern, with prolongations from fine to coarse."""
    return SampleCycle(triangle, prolongations) if prolongations else SampleFactor(triangle)


@kernel
def _galerkin_product(
    restrict: Sparse,
    triangle: Triangle,
    prolong: Sparse,
    numbered: Sparse,
    entries: Floats,
    work: Floats,
    out: Floats,
) -> None:
    """Sets out = Pᵀ K P, as T + Tᵀ with T = Pᵀ (L + D/2) P.

    `numbered` is the pattern of the result, from `Triangle.numbered`. Layout: entries and out
    (entry, lane); work (coarse unknown, lane), which is zero before and after.
    """
    for e in range(len(out)):
        store(out, e, 0)
    for row in range(len(work)):
        for r in range(item(restrict.start, row), item(restrict.start, row + 1)):
            i, weight = item(restrict.column, r), item(restrict.value, r)
            for e in range(item(triangle.start, i), item(triangle.start, i + 1)):
                j = item(triangle.column, e)
                entry = load(entries, e) * (weight if j < i else weight / 2)
                for p in range(item(prolong.start, j), item(prolong.start, j + 1)):
                    column = item(prolong.column, p)
                    store(work, column, load(work, column) + item(prolong.value, p) * entry)
        for p in range(item(numbered.start, row), item(numbered.start, row + 1)):
            column, e = item(numbered.column, p), item(numbered.value, p) - 1
            store(out, e, load(out, e) + load(work, column) * (2 if column == row else 1))
            store(work, column, 0)


@kernel
def _sweep_forward(
    triangle: Triangle, lower: Floats, x: Floats, residual: Floats, rho: Floats
) -> None:
    """Sets x ← (I + L)⁻¹ x and residual = −Lᵀ x, and adds the new xᵀx to rho.

    Layout: lower (entry, lane) holds L, as from `normalise`; x and residual (unknown, lane);
    rho (1, lane).
    """
    start, column = triangle
    total = broadcast(0, rho)
    for i in range(len(x)):
        value, row = load(x, i), range(item(start, i), item(start, i + 1) - 1)
        for e in row:
            value -= load(lower, e - i) * load(x, item(column, e))
        store(x, i, value)
        store(residual, i, 0)
        total += value * value
        for e in row:
            j = item(column, e)
            store(residual, j, load(residual, j) - load(lower, e - i) * value)
    store(rho, 0, load(rho, 0) + total)


@kernel
def _restrict(
    matrix: Sparse, scale: Floats, fine: Floats, coarse_scale: Floats, out: Floats
) -> None:
    """Sets out = coarse_scale · matrix · (fine / scale). Layout: vectors (unknown, lane)."""
    for i in range(len(out)):
        total = broadcast(0, out)
        for p in range(item(matrix.start, i), item(matrix.start, i + 1)):
            j = item(matrix.column, p)
            total += item(matrix.value, p) * load(fine, j) / load(scale, j)
        store(out, i, load(coarse_scale, i) * total)


@kernel
def _prolong(
    matrix: Sparse, coarse_scale: Floats, coarse: Floats, scale: Floats, out: Floats
) -> None:
    """Sets out = matrix · (coarse_scale · coarse) / scale, and overwrites `coarse`.

    Layout: vectors (unknown, lane).
    """
    for i in range(len(coarse)):
        store(coarse, i, load(coarse, i) * load(coarse_scale, i))
    for i in range(len(out)):
        store(out, i, row_product(matrix, i, coarse) / load(scale, i))


@kernel
def _sweep_backward(triangle: Triangle, lower: Floats, correction: Floats, x: Floats) -> None:
    """Sets x ← (I + Lᵀ)⁻¹ (x − L · correction). Layout: as in `_sweep_forward`."""
    start, column = triangle
    for i in range(len(x) - 1, -1, -1):
        value, row = load(x, i), range(item(start, i), item(start, i + 1) - 1)
        for e in row:
            value -= load(lower, e - i) * load(correction, item(column, e))
        store(x, i, value)
        for e in row:
            j = item(column, e)
            store(x, j, load(x, j) - load(lower, e - i) * value)
