"""The batched solver for larger meshes: conjugate gradients with a multigrid preconditioner."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched import conjugate
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.galerkin import sample_cycle
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.multigrid import Cycle, mean_cycle, unit_diagonal
from mifem_dolfinx.solve.batched.sparse import compressed, multiply
from mifem_dolfinx.support.arrays import Floats

# The tolerance is on the error in the energy norm, relative to the solution's. It bounds the error
# in G by _RTOL · ‖u‖ ‖z‖, with z the adjoint solution. Dirichlet values inflate ‖u‖ by their jump
# to 0, so a lifting needs a tighter one.
_RTOL, _RTOL_IF_LIFTED = 1e-10, 1e-12
_GUESS_SLACK = 1e6  # loosens the tolerance for the initial guess, which each sample corrects anyway
_MAX_ITERATIONS = 400  # By then the fallback's factorisation would have been quicker.
# The iteration knows its residual only through a recurrence and a cycle in single precision. The
# true one, scaled by the diagonal, must be below this share of the solution's energy norm.
_TRUE_RTOL = 1e-7


class IterativeSolver:
    """A `Solver` that runs conjugate gradients, preconditioned by a V-cycle.

    If the samples are `mild` (of low contrast), the V-cycle of the `typical` data serves them all.
    Otherwise each sample gets its own.
    """

    lanes = LANES

    def __init__(
        self,
        system: SystemMap,
        prolongations: Sequence[csr_array],
        typical: Floats,
        mild: bool,
    ) -> None:
        self._triangle, size = system.triangle, system.triangle.size
        # Equations of moderate size keep the scales of the cycles within single precision.
        entries = system.fill @ typical
        unit = 4.0 ** np.round(np.log2(entries.max()) / 2)
        entries /= unit
        load = system.load / unit
        lifting = load[:, :-1] @ typical[:-1]
        self._cycle: Cycle = (
            mean_cycle(*unit_diagonal(system.triangle.lower(entries)), prolongations)
            if mild
            else sample_cycle(system.triangle, prolongations)
        )
        fill = compressed(system.fill)
        self._fill, self._load = fill._replace(value=fill.value / unit), compressed(load)
        self._entries = lane_array(len(entries))
        self._direction = lane_array(size, dtype=np.float32)
        self._residual, self._product, self._scale, self._first_residual = lane_array(4, size)
        self._guess: Floats = np.zeros(size)
        self._rtol = _RTOL_IF_LIFTED if lifting.any() else _RTOL
        # The initial guess is the typical solution. But the response to a load scales with 1/A, so
        # unless the samples are mild, the guess is the response to the lifting alone.
        if mild or lifting.any():
            self._entries[:] = entries[:, None]
            self._residual[:] = (load @ typical if mild else lifting)[:, None]
            u = lane_array(size)
            self._conjugate_gradients(u, _GUESS_SLACK * self._rtol)
            self._guess = np.nan_to_num(u[:, 0], nan=0, posinf=0, neginf=0)

    def solve(self, D: Floats, u: Floats) -> None:
        converged = np.empty((len(D), LANES), dtype=bool)
        for group in range(len(D)):
            multiply(self._fill, D[group], self._entries)
            multiply(self._load, D[group], self._residual)
            converged[group] = self._conjugate_gradients(u[group, :-1], self._rtol)
        if not converged.all():
            u[:, :-1].transpose(0, 2, 1)[~converged] = np.nan
            raise SampleError(int(converged.argmin()), "the batched solver did not converge")

    def close(self) -> None:
        """Does nothing, as all memory belongs to NumPy."""

    def _conjugate_gradients(self, u: Floats, rtol: float) -> np.ndarray:
        """Solves for u (unknown, lane), and tells which lanes converged. Each stops on its own.

        The matrices are in `_entries` and the loads in `_residual`. Both are overwritten.
        """
        matrix, cycle, scale = (self._triangle, self._entries), self._cycle, self._scale
        r, z, p, q = self._residual, cycle.x, self._direction, self._product
        energy, unit, curvature, beta = np.zeros((4, 1, LANES))
        cycle.prepare(self._entries)
        conjugate.subtract_guess(*matrix, self._guess, r, energy)
        conjugate.normalise(*matrix, self._entries, scale)
        conjugate.begin(scale, unit, u, r, p, z, self._first_residual)
        rho = np.zeros((1, LANES))
        cycle.descend(rho)
        energy /= unit**2
        for _ in range(_MAX_ITERATIONS):
            # ρ stands for the squared error, and `energy` rises to ‖u‖².
            target = rtol**2 * np.maximum(energy, 0)
            active = rho > target
            if not active.any():
                break
            cycle.ascend()
            conjugate.search(*matrix, beta, z, p, q, curvature)
            alpha = _active_ratio(rho, curvature, active)
            conjugate.advance(alpha, p, q, u, r, z)
            energy += alpha * rho
            previous, rho = rho, np.zeros((1, LANES))
            cycle.descend(rho)
            beta[:] = _active_ratio(rho, previous, active)
        squares = np.zeros((1, LANES))
        conjugate.true_residual(*matrix, u, self._first_residual, squares)
        conjugate.finish(scale, unit, self._guess, u)
        return ((rho >= 0) & (rho <= target) & (squares <= max(_TRUE_RTOL, rtol) ** 2 * energy))[0]


def _active_ratio(a: Floats, b: Floats, active: np.ndarray) -> Floats:
    """Returns a / b in the active lanes, and 0 in those that have stopped."""
    return np.divide(a, b, out=np.zeros((1, LANES)), where=active)
