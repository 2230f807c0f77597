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

# On the error in the energy norm, relative to the solution's. It bounds the error in G by
# _RTOL · ‖u‖ ‖z‖, with z the adjoint solution. Dirichlet values inflate ‖u‖ by their jump to 0.
_RTOL, _RTOL_IF_LIFTED = 1e-10, 1e-12
_GUESS_SLACK = 1e6
_MAX_ITERATIONS = 2000


class Iterative:
    """If the samples are `mild`, the V-cycle of the `typical` A serves all of them."""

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
        unit = 4.0 ** np.round(np.log2((system.fill @ typical).max()) / 2)
        fill, load = system.fill / unit, system.load / unit
        entries, lifting = fill @ typical, load[:, :-1] @ typical[:-1]
        self._cycle: Cycle = (
            mean_cycle(*unit_diagonal(system.triangle.symmetric(entries)), prolongations)
            if mild
            else sample_cycle(system.triangle, prolongations)
        )
        self._fill, self._load = compressed(fill), compressed(load)
        self._entries, self._direction = (
            lane_array(len(entries)),
            lane_array(size, dtype=np.float32),
        )
        self._residual, self._product, self._scale = lane_array(3, size)
        self._guess: Floats = np.zeros(size)
        self._rtol = _RTOL_IF_LIFTED if lifting.any() else _RTOL
        # The response to a load scales with 1/A, so a wild sample may be far from the typical one.
        if mild or lifting.any():
            self._entries[:] = entries[:, None]
            self._residual[:] = (load @ typical if mild else lifting)[:, None]
            self._conjugate_gradients(u := lane_array(size), _GUESS_SLACK * self._rtol)
            self._guess = u[:, 0].copy()

    def solve(self, A: Floats, u: Floats) -> None:
        for group in range(len(A)):
            multiply(self._fill, A[group], self._entries)
            multiply(self._load, A[group], self._residual)
            if not (converged := self._conjugate_gradients(u[group, :-1], self._rtol)).all():
                row = group * LANES + int(converged.argmin())
                raise SampleError(row, "the batched solver did not converge")

    def close(self) -> None:
        """Nothing to do: all memory belongs to NumPy."""

    def _conjugate_gradients(self, u: Floats, rtol: float) -> np.ndarray:
        """Fills in u (unknown, lane), and tells which lanes converged. A lane stops on its own."""
        matrix, cycle, scale = (self._triangle, self._entries), self._cycle, self._scale
        r, z, p, q = self._residual, cycle.x, self._direction, self._product
        energy, unit, curvature, beta = np.zeros((4, 1, LANES))
        cycle.prepare(self._entries)
        conjugate.subtract_guess(*matrix, self._guess, r, energy)
        conjugate.normalise(*matrix, self._entries, scale)
        conjugate.begin(scale, unit, u, r, p, z)
        cycle.descend(rho := np.zeros((1, LANES)))
        energy /= unit**2
        for _ in range(_MAX_ITERATIONS):
            # ρ stands for the squared error, and `energy` rises to ‖u‖².
            target = rtol**2 * np.maximum(energy, 0)
            if not (active := rho > target).any():
                break
            cycle.ascend()
            conjugate.search(*matrix, beta, z, p, q, curvature)
            alpha = _step(rho, curvature, active)
            conjugate.advance(alpha, p, q, u, r, z)
            energy += alpha * (previous := rho)
            cycle.descend(rho := np.zeros((1, LANES)))
            beta[:] = _step(rho, previous, active)
        conjugate.finish(scale, unit, self._guess, u)
        return ((rho >= 0) & (rho <= target))[0]


def _step(a: Floats, b: Floats, active: np.ndarray) -> Floats:
    """a / b, and 0 in the lanes that have stopped."""
    return np.divide(a, b, out=np.zeros((1, LANES)), where=active)
