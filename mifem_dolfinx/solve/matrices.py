"""Solves a few systems with one assembled matrix, whatever its contrast.

Rounding gives each row of a diffusion matrix a sum of about ε times its diagonal, in place of zero.
That acts like a reaction term, and in a good conductor it can outweigh the flow through the
material around it. With a contrast of 1e12 on 5,000 cells, an exact solve is off by 4 %. So such a
matrix is applied as Σⱼ Kᵢⱼ (uⱼ − uᵢ), and its factorisation serves only as a preconditioner.
"""

from functools import cached_property
from typing import Self

from mpi4py import MPI

import numpy as np
from numpy.linalg import norm
from petsc4py import PETSc
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.linalg import LinearOperator, SuperLU, gmres, splu

from mifem_dolfinx.errors import SolverError
from mifem_dolfinx.support.arrays import EPSILON, Floats, Ints

MOST_ROUNDING = 1e-6
"""A solve is refined if rounding in its matrix may change its energy by more than this share."""

# Up to so many unknowns, by dimension, a factorisation is faster than algebraic multigrid.
DIRECT_LIMIT = {2: 200_000, 3: 4000}
_MANY_SOLVES = (
    8  # Refinement takes many solves, which repay a factorisation so many times as large.
)
_MAX_ITERATIONS = 300
_ROUNDED_SUM = 1e-12  # of a row's absolute sum: a smaller sum is taken to be zero
_MARGIN = 8 * EPSILON  # of the diagonal: it keeps the rounded pivots of a conductor positive
# Each refinement aims to lower the error by this factor, in at most so many steps of GMRES.
_REFINEMENTS, _GAIN, _STEPS = 8, 1e-4, 40
# A solve that rounding keeps from its tolerance still counts if its last correction was this small.
_WORST_CORRECTION = 1e-8


class Matrix:
    """A matrix on all unknowns, of which some are fixed. A `with` block frees PETSc's part."""

    def __init__(
        self, entries: csr_array, free: Ints, dim: int, symmetric: bool, rtol: float
    ) -> None:
        """Solves will have about the relative error `rtol`."""
        self.entries, self._free, self._symmetric, self._rtol = entries, free, symmetric, rtol
        diagonal = np.abs(entries.diagonal())
        self._delicate = EPSILON * diagonal.sum() > MOST_ROUNDING * diagonal.min()
        self._iterates = len(free) > DIRECT_LIMIT[dim] * (_MANY_SOLVES if self._delicate else 1)
        self._dim, self._ksp = dim, PETSc.KSP()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._ksp.destroy()

    def transposed(self) -> "Matrix":
        """Returns the transpose, which is this very matrix if it is symmetric."""
        if self._symmetric:
            return self
        return Matrix(csr_array(self.entries.T), self._free, self._dim, False, self._rtol)

    def __matmul__(self, u: Floats) -> Floats:
        if not self._delicate:
            return np.asarray(self.entries @ u)
        flows = self.entries.data * (u[self.entries.indices] - u[self._rows])
        return np.bincount(self._rows, flows, len(u)) + self._sums[0] * u

    def solve(self, load: Floats) -> Floats:
        """Returns the solution that vanishes at the fixed unknowns, or raises `SolverError`."""
        u = np.zeros(len(load))
        if len(self._free):
            u[self._free] = self._approximately(load[self._free])
        if not np.isfinite(u).all():
            raise SolverError("its matrix is singular")
        return self._refined(u, load) if self._delicate and u.any() else u

    def _refined(self, u: Floats, load: Floats) -> Floats:
        """Corrects u by iterative refinement. GMRES takes a step for each floating conductor."""
        free, vector = self._free, np.zeros(len(u))

        def preconditioned(x: Floats) -> Floats:
            vector[free] = x
            return self._approximately((self @ vector)[free])

        operator = LinearOperator((len(free), len(free)), preconditioned, dtype=float)
        for _ in range(_REFINEMENTS):
            correction = self._approximately((load - self @ u)[free])
            if norm(correction) <= self._rtol * norm(u):
                return u
            u[free] += gmres(operator, correction, rtol=_GAIN, restart=_STEPS, maxiter=1)[0]
        if not norm(correction) <= _WORST_CORRECTION * norm(u):
            raise SolverError("its contrast is too high for double precision")
        return u

    @cached_property
    def _rows(self) -> Ints:
        """The row of each entry."""
        return np.repeat(np.arange(self.entries.shape[0]), np.diff(self.entries.indptr))

    @cached_property
    def _sums(self) -> tuple[Floats, Floats]:
        """The sum of each row, split into what is real and what is rounding."""
        sums = self.entries.sum(axis=1)
        real = np.abs(sums) > _ROUNDED_SUM * abs(self.entries).sum(axis=1)
        return np.where(real, sums, 0), np.where(real, 0, sums)

    @cached_property
    def _block(self) -> csr_array:
        """The block of the free unknowns, with a diagonal that outweighs any rounding."""
        entries = self.entries
        if self._delicate:
            entries = entries + diags_array(_MARGIN * entries.diagonal() - self._sums[1])
        return csr_array(entries)[self._free][:, self._free]

    def _approximately(self, load: Floats) -> Floats:
        """Solves with `_block`: by multigrid if it is large, and else or then by its factors."""
        if self._iterates and (u := self._by_multigrid(load)) is not None:
            return u
        self._iterates = False
        return self._factor.solve(load)

    @cached_property
    def _factor(self) -> SuperLU:
        pivots = {"diag_pivot_thresh": 0, "options": {"SymmetricMode": True}}
        try:
            return splu(
                csc_array(self._block), "MMD_AT_PLUS_A", **pivots if self._symmetric else {}
            )
        except RuntimeError:
            raise SolverError("its matrix is singular") from None

    def _by_multigrid(self, load: Floats) -> Floats | None:
        """Returns the solution by a Krylov method with GAMG, or None if that does not converge."""
        unit = self._block.diagonal().max()
        if not self._ksp:
            operator = petsc_matrix(self._block / unit)
            operator.setOption(PETSc.Mat.Option.SPD, self._symmetric)
            self._ksp.create(MPI.COMM_SELF).setOperators(operator)
            operator.destroy()  # the KSP keeps it
            self._ksp.setType("cg" if self._symmetric else "gmres")
            self._ksp.setTolerances(rtol=self._rtol, atol=0, max_it=_MAX_ITERATIONS)
            self._ksp.pc.setType("gamg")
        u = np.zeros(len(load))
        b, x = (PETSc.Vec().createWithArray(v, comm=MPI.COMM_SELF) for v in (load / unit, u))
        self._ksp.solve(b, x)
        b.destroy()
        x.destroy()
        return u if self._ksp.getConvergedReason() > 0 else None


def petsc_matrix(matrix: csr_array) -> PETSc.Mat:
    """Returns a copy of a matrix for PETSc, on this rank alone. The caller destroys it."""
    rows = matrix.sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    return PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=MPI.COMM_SELF)
