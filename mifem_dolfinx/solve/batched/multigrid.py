"""A V-cycle of the mean operator in single precision, as a preconditioner for all samples."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, diags_array, tril

from mifem_dolfinx.solve.batched.cholesky import factorise, substitute
from mifem_dolfinx.solve.batched.elimination import analyse
from mifem_dolfinx.solve.batched.lanes import lane_array, load, spread, store
from mifem_dolfinx.solve.batched.sparse import Sparse, Triangle, compressed, multiply, row_product
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import kernel


class Cycle(Protocol):
    """A symmetric B ≈ K⁻¹ for K scaled to a unit diagonal, which overwrites `x` with B x."""

    x: Floats
    """(unknown, lane)"""

    def prepare(self, entries: Floats) -> None:
        """For the matrices with these entries (entry, lane) before scaling."""

    def descend(self, rho: Floats) -> None:
        """The first half. It adds xᵀ B x to rho (1, lane), which may make the second needless."""

    def ascend(self) -> None:
        """The second half."""


class MeanFactor:
    """The bottom of the cycle."""

    def __init__(self, matrix: csr_array) -> None:
        self._pattern, places = analyse(Triangle.of(matrix))
        factor = lane_array(len(self._pattern.unknown))
        factor[places] = tril(matrix, format="csr").sorted_indices().data[:, None]
        factorise(self._pattern, factor)
        self._factor = factor.astype(np.float32)
        self.x = lane_array(matrix.shape[0], dtype=np.float32)

    def prepare(self, entries: Floats) -> None:
        """All samples share it."""

    def descend(self, rho: Floats) -> None:
        substitute(self._pattern, self._factor, self.x, rho)

    def ascend(self) -> None:
        """The descent has done it all."""


class MeanCycle:
    """A forward Gauss–Seidel sweep, a coarse correction and a backward sweep.

    With K = L + I + Lᵀ the forward sweep leaves the residual −Lᵀx. So the restriction and the
    correction both go through C = L P, and the cycle never multiplies by K:

        x ← (I + L)⁻¹ x,      e = cycle(−Cᵀ x),      x ← (I + Lᵀ)⁻¹ (x − C e)
    """

    def __init__(self, matrix: csr_array, prolongations: Sequence[csr_array]) -> None:
        coarse, scale = unit_diagonal(prolongations[0].T @ matrix @ prolongations[0])
        lower = tril(matrix, k=-1, format="csr")
        coupling = lower @ prolongations[0] @ diags_array(scale)
        self._lower = compressed(lower, np.float32)
        self._upper = compressed(lower.T, np.float32)
        self._restrict = compressed(-coupling.T, np.float32)
        self._correct = compressed(coupling, np.float32)
        self._coarse = mean_cycle(coarse, scale, prolongations[1:])
        self.x = lane_array(matrix.shape[0], dtype=np.float32)

    def prepare(self, entries: Floats) -> None:
        """All samples share it."""

    def descend(self, rho: Floats) -> None:
        _sweep_forward(self._lower, self.x, rho)
        multiply(self._restrict, self.x, self._coarse.x)
        self._coarse.descend(rho)

    def ascend(self) -> None:
        self._coarse.ascend()
        _sweep_backward(self._upper, self._correct, self._coarse.x, self.x)


def mean_cycle(matrix: csr_array, scale: Floats, prolongations: Sequence[csr_array]) -> Cycle:
    """For the result of `unit_diagonal`, and the unscaled prolongations from fine to coarse."""
    if not prolongations:
        return MeanFactor(matrix)
    return MeanCycle(matrix, [diags_array(1 / scale) @ prolongations[0], *prolongations[1:]])


def unit_diagonal(matrix: csr_array) -> tuple[csr_array, Floats]:
    """S K S with ones on its diagonal, and the diagonal of S. Any unit then fits float32."""
    scale = 1 / np.sqrt(matrix.diagonal())
    scaled = csr_array(diags_array(scale) @ matrix @ diags_array(scale))
    scaled.data[np.abs(scaled.data) < 1e-12] = 0  # what cancelled in a Galerkin product
    scaled.eliminate_zeros()
    return scaled, scale


@kernel
def _sweep_forward(lower: Sparse, x: Floats, rho: Floats) -> None:
    """x ← (I + lower)⁻¹ x, and rho gains xᵀx."""
    total = spread(0, rho)
    for i in range(len(x)):
        value = load(x, i) - row_product(lower, i, x)
        store(x, i, value)
        total += value * value
    store(rho, 0, load(rho, 0) + total)


@kernel
def _sweep_backward(upper: Sparse, correct: Sparse, coarse: Floats, x: Floats) -> None:
    """x ← (I + upper)⁻¹ (x − correct · coarse)"""
    for i in range(len(x) - 1, -1, -1):
        store(x, i, load(x, i) - row_product(correct, i, coarse) - row_product(upper, i, x))
