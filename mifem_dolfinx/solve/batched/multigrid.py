"""A V-cycle of the mean operator in single precision, as a preconditioner for all samples."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array, eye_array, tril

from mifem_dolfinx.solve.batched.cholesky import factorise, substitute
from mifem_dolfinx.solve.batched.elimination import analyse
from mifem_dolfinx.solve.batched.lanes import broadcast, lane_array, load, store
from mifem_dolfinx.solve.batched.sparse import Sparse, Triangle, compressed, multiply, row_product
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import kernel

_NEGLIGIBLE = 1e-12  # beside a unit diagonal, a smaller entry has cancelled in a Galerkin product


class Cycle(Protocol):
    """A symmetric preconditioner B ≈ K⁻¹, for K scaled to a unit diagonal.

    Calling `descend` and then `ascend` overwrites `x` with B x.
    """

    x: Floats
    """The vector that the cycle works on in place, as (unknown, lane)."""

    def prepare(self, entries: Floats) -> None:
        """Sets the cycle up for the matrices with these unscaled entries, as (entry, lane)."""

    def descend(self, rho: Floats) -> None:
        """Runs the first half of the cycle, down to the solve on the coarsest grid.

        It adds xᵀ B x to rho (1, lane). If that shows convergence, the second half is needless.
        """

    def ascend(self) -> None:
        """Runs the second half of the cycle, back up to the finest grid."""


class MeanFactor:
    """The `Cycle` on the coarsest grid: a direct solve with the mean matrix."""

    def __init__(self, lower: csr_array) -> None:
        """The matrix is L + I + Lᵀ, with the strict lower triangle L."""
        triangle = csr_array(lower + eye_array(lower.shape[0])).sorted_indices()
        self._pattern, places = analyse(Triangle.of(triangle))
        factor = lane_array(len(self._pattern.unknown))
        factor[places] = triangle.data[:, None]
        factorise(self._pattern, factor)
        self._factor = factor.astype(np.float32)
        self.x = lane_array(lower.shape[0], dtype=np.float32)

    def prepare(self, entries: Floats) -> None:
        """Does nothing, as all samples share the factor."""

    def descend(self, rho: Floats) -> None:
        substitute(self._pattern, self._factor, self.x, rho)

    def ascend(self) -> None:
        """Does nothing, as `descend` has completed the solve."""


class MeanCycle:
    """A forward Gauss–Seidel sweep, a coarse correction and a backward sweep.

    With K = L + I + Lᵀ the forward sweep leaves the residual −Lᵀx. So the restriction and the
    correction both go through C = L P, and the cycle never multiplies by K:

        x ← (I + L)⁻¹ x,      e = cycle(−Cᵀ x),      x ← (I + Lᵀ)⁻¹ (x − C e)
    """

    def __init__(self, lower: csr_array, scale: Floats, prolongations: Sequence[csr_array]) -> None:
        """Takes L and the scale of K from `unit_diagonal`, and unscaled prolongations."""
        P = prolongations[0].copy()
        P.data /= scale.repeat(np.diff(P.indptr))
        coupling = lower @ P
        half = csr_array(P.T) @ (coupling + P / 2)  # Pᵀ K P is this plus its transpose
        coarse, coarse_scale = unit_diagonal(csr_array(tril(half + half.T)))
        coupling.data *= coarse_scale.take(coupling.indices)
        lower, coupling = (_rounded(matrix) for matrix in (lower, coupling))
        coupling.sort_indices()
        self._lower, self._upper = compressed(lower, np.float32), compressed(lower.T, np.float32)
        self._restrict = compressed(-coupling.T, np.float32)
        self._correct = compressed(coupling, np.float32)
        self._coarse = mean_cycle(coarse, coarse_scale, prolongations[1:])
        self.x = lane_array(lower.shape[0], dtype=np.float32)

    def prepare(self, entries: Floats) -> None:
        """Does nothing, as all samples share the matrices."""

    def descend(self, rho: Floats) -> None:
        _sweep_forward(self._lower, self.x, rho)
        multiply(self._restrict, self.x, self._coarse.x)
        self._coarse.descend(rho)

    def ascend(self) -> None:
        self._coarse.ascend()
        _sweep_backward(self._upper, self._correct, self._coarse.x, self.x)


def mean_cycle(lower: csr_array, scale: Floats, prolongations: Sequence[csr_array]) -> Cycle:
    """Builds the V-cycle of a matrix, as it comes from `unit_diagonal`.

    The prolongations are unscaled, and run from fine to coarse.
    """
    return MeanCycle(lower, scale, prolongations) if prolongations else MeanFactor(lower)


def unit_diagonal(triangle: csr_array) -> tuple[csr_array, Floats]:
    """Scales the symmetric K with this lower triangle to S K S, which has ones on its diagonal.

    Returns the strict lower triangle of that, and the diagonal of S. The scaled matrix fits single
    precision, whatever the physical unit of K.
    """
    lower = triangle.sorted_indices()
    diagonal = lower.indptr[1:] - 1
    scale = 1 / np.sqrt(lower.data.take(diagonal))
    lower.data *= scale.repeat(np.diff(lower.indptr)) * scale.take(lower.indices)
    lower.data[diagonal] = lower.data[np.abs(lower.data) < _NEGLIGIBLE] = 0
    lower.eliminate_zeros()
    return lower, scale


def _rounded(matrix: csr_array) -> csr_array:
    """Returns the matrix with rounded entries. It shares the pattern."""
    return csr_array((matrix.data.astype(np.float32), matrix.indices, matrix.indptr), matrix.shape)


@kernel
def _sweep_forward(lower: Sparse, x: Floats, rho: Floats) -> None:
    """Sets x ← (I + lower)⁻¹ x, and adds the new xᵀx to rho.

    Layout: x (unknown, lane); rho (1, lane).
    """
    total = broadcast(0, rho)
    for i in range(len(x)):
        value = load(x, i) - row_product(lower, i, x)
        store(x, i, value)
        total += value * value
    store(rho, 0, load(rho, 0) + total)


@kernel
def _sweep_backward(upper: Sparse, correct: Sparse, coarse: Floats, x: Floats) -> None:
    """Sets x ← (I + upper)⁻¹ (x − correct · coarse). Layout: x and coarse (unknown, lane)."""
    for i in range(len(x) - 1, -1, -1):
        store(x, i, load(x, i) - row_product(correct, i, coarse) - row_product(upper, i, x))
