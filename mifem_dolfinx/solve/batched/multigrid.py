"""A V-cycle of the mean operator in single precision, as a preconditioner for all samples."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array, diags_array, tril

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.solve.batched.assembly import Triangle
from mifem_dolfinx.solve.batched.cholesky import analyse, factorise, substitute
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.lanes import lane_array, load, store
from mifem_dolfinx.solve.batched.sparse import Sparse, compressed, multiply, row_product


class ExactSolve:
    """The bottom of the cycle. `apply` overwrites `x` (unknown, lane) with K⁻¹x."""

    def __init__(self, matrix: csr_array) -> None:
        self._pattern, select = analyse(Triangle.of(matrix))
        factor = lane_array(select.shape[0])
        factor[:] = (select @ tril(matrix, format="csr").sorted_indices().data)[:, None]
        factorise(self._pattern, factor, lane_array(matrix.shape[0]))
        self._factor = factor.astype(np.float32)
        self.x = lane_array(matrix.shape[0], dtype=np.float32)

    def apply(self) -> None:
        substitute(self._pattern, self._factor, self.x)


class VCycle:
    """A forward Gauss–Seidel sweep, a coarse correction and a backward sweep, on `x` in place.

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
        self._coarse = preconditioner(coarse, scale, prolongations[1:])
        self.x = lane_array(matrix.shape[0], dtype=np.float32)

    def apply(self) -> None:
        _sweep_forward(self._lower, self.x)
        multiply(self._restrict, self.x, self._coarse.x)
        self._coarse.apply()
        _sweep_backward(self._upper, self._correct, self._coarse.x, self.x)


def preconditioner(
    matrix: csr_array, scale: Floats, prolongations: Sequence[csr_array]
) -> VCycle | ExactSolve:
    """For the result of `unit_diagonal`, and the unscaled prolongations from fine to coarse."""
    if not prolongations:
        return ExactSolve(matrix)
    return VCycle(matrix, [diags_array(1 / scale) @ prolongations[0], *prolongations[1:]])


def unit_diagonal(matrix: csr_array) -> tuple[csr_array, Floats]:
    """S K S with ones on its diagonal, and the diagonal of S. Any unit then fits float32."""
    scale = 1 / np.sqrt(matrix.diagonal())
    scaled = csr_array(diags_array(scale) @ matrix @ diags_array(scale))
    scaled.data[np.abs(scaled.data) < 1e-12] = 0  # what cancelled in a Galerkin product
    scaled.eliminate_zeros()
    return scaled, scale


@kernel
def _sweep_forward(lower: Sparse, x: Floats) -> None:
    """x ← (I + lower)⁻¹ x, on a lane array."""
    for i in range(len(x)):
        store(x, i, load(x, i) - row_product(lower.start, lower.column, lower.value, i, x))


@kernel
def _sweep_backward(upper: Sparse, correct: Sparse, coarse: Floats, x: Floats) -> None:
    """x ← (I + upper)⁻¹ (x − correct · coarse), on lane arrays."""
    for i in range(len(x) - 1, -1, -1):
        corrected = load(x, i) - row_product(
            correct.start, correct.column, correct.value, i, coarse
        )
        store(x, i, corrected - row_product(upper.start, upper.column, upper.value, i, x))
