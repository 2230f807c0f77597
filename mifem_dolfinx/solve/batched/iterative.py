"""The batched solver for larger meshes: conjugate gradients with a multigrid preconditioner."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.galerkin import SampleCycle, SampleFactor, sample_cycle
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array, load, spread, store
from mifem_dolfinx.solve.batched.multigrid import preconditioner, unit_diagonal
from mifem_dolfinx.solve.batched.sparse import compressed, multiply

# On the error in the energy norm, relative to the solution's. It bounds the error in G by
# _RTOL · ‖u‖ ‖z‖, with z the adjoint solution. Dirichlet values inflate ‖u‖ by their jump to 0.
_RTOL, _RTOL_IF_LIFTED = 1e-10, 1e-12
_MAX_ITERATIONS = 2000


class Iterative:
    """Given a `mean` matrix, its V-cycle serves all samples, scaled to the diagonal of each."""

    lanes = LANES

    def __init__(
        self, system: SystemMap, prolongations: Sequence[csr_array], mean: csr_array | None
    ) -> None:
        self._cycle = (
            sample_cycle(system.triangle, prolongations)
            if mean is None
            else preconditioner(*unit_diagonal(mean), prolongations)
        )
        self._triangle, size = system.triangle, system.triangle.size
        self._fill, self._load = compressed(system.fill), compressed(system.load)
        self._rtol = _RTOL_IF_LIFTED if system.load[:, :-1].nnz else _RTOL
        self._entries, self._scale = lane_array(system.fill.shape[0]), lane_array(size)
        self._scale[:] = 1
        self._vectors = lane_array(3, size)

    def solve(self, A: Floats, u: Floats) -> None:
        for group in range(len(A)):
            multiply(self._fill, A[group], self._entries)
            multiply(self._load, A[group], self._vectors[0])
            if isinstance(self._cycle, SampleCycle | SampleFactor):
                self._cycle.prepare(self._entries)
            else:
                _scale_to_diagonal(self._triangle.start, self._entries, self._scale)
            if not (converged := self._conjugate_gradients(u[group, :-1])).all():
                row = group * LANES + int(converged.argmin())
                raise SampleError(row, "the batched solver did not converge")

    def close(self) -> None:
        """Nothing to do: all memory belongs to NumPy."""

    def _conjugate_gradients(self, u: Floats) -> np.ndarray:
        """Fills in u (unknown, lane), and tells which lanes converged. A lane stops on its own."""
        r, p, q = self._vectors
        z, scale, matrix = self._cycle.x, self._scale, (*self._triangle, self._entries)
        unit = _begin(scale, u, r, p, z)
        self._cycle.apply()
        rho = _inner(scale, r, z)
        target, beta = self._rtol**2 * rho, np.zeros_like(rho)
        for _ in range(_MAX_ITERATIONS):
            active = rho > target
            if not active.any():
                break
            alpha = _quotient(rho, _search(*matrix, beta, scale, z, p, q), active)
            _advance(alpha, p, q, scale, u, r, z)
            self._cycle.apply()
            previous, rho = rho, _inner(scale, r, z)
            beta = _quotient(rho, previous, active)
        u *= unit
        return ((rho >= 0) & (rho <= target))[0]


def _quotient(a: Floats, b: Floats, active: np.ndarray) -> Floats:
    return np.divide(a, b, out=np.zeros_like(a), where=active)


@kernel
def _scale_to_diagonal(start: Ints, entries: Floats, scale: Floats) -> None:
    """scale = diag(K)^(−1/2), on lane arrays."""
    for i in range(len(scale)):
        for lane in range(LANES):
            scale[i, lane] = 1 / np.sqrt(entries[start[i + 1] - 1, lane])


@kernel
def _begin(scale: Floats, u: Floats, r: Floats, p: Floats, z: Floats) -> Floats:
    """u = p = 0, r ← r / unit and z = scale · r, on lane arrays. Returns the unit, as (1, lane).

    It makes z of moderate size, for a cycle that works in single precision.
    """
    total = spread(0, r)
    for i in range(len(r)):
        scaled = load(r, i) * load(scale, i)
        total += scaled * scaled
    unit = np.empty((1, LANES))
    store(unit, 0, total)
    for lane in range(LANES):
        unit[0, lane] = np.sqrt(unit[0, lane]) if unit[0, lane] > 0 else 1.0
    inverse = 1 / load(unit, 0)
    for i in range(len(u)):
        store(u, i, 0)
        store(p, i, 0)
        store(r, i, load(r, i) * inverse)
        store(z, i, load(r, i) * load(scale, i))
    return unit


@kernel
def _inner(scale: Floats, r: Floats, z: Floats) -> Floats:
    """rᵀ (scale · z), as (1, lane)."""
    total = spread(0, r)
    for i in range(len(r)):
        total += load(r, i) * load(scale, i) * load(z, i)
    out = np.empty((1, LANES))
    store(out, 0, total)
    return out


@kernel
def _search(
    start: Ints,
    column: Ints,
    entries: Floats,
    beta: Floats,
    scale: Floats,
    z: Floats,
    p: Floats,
    q: Floats,
) -> Floats:
    """p ← scale · z + β p and q = K p, in one pass over K's lower triangle. Returns pᵀq.

    Layout: entries (entry, lane), in compressed rows that end with the diagonal; β (1, lane).
    """
    curvature = spread(0, p)
    for i in range(len(p)):
        direction = load(scale, i) * load(z, i) + load(beta, 0) * load(p, i)
        store(p, i, direction)
        left, diagonal = spread(0, p), np.uint32(start[i + 1] - 1)
        for e in range(start[i], diagonal):
            left += load(entries, e) * load(p, column[e])
            store(q, column[e], load(q, column[e]) + load(entries, e) * direction)
        row = left + load(entries, diagonal) * direction
        store(q, i, row)
        curvature += (row + left) * direction
    out = np.empty((1, LANES))
    store(out, 0, curvature)
    return out


@kernel
def _advance(
    alpha: Floats, p: Floats, q: Floats, scale: Floats, u: Floats, r: Floats, z: Floats
) -> None:
    """u ← u + α p, r ← r − α q and z = scale · r, on lane arrays; α is (1, lane)."""
    step = load(alpha, 0)
    for i in range(len(u)):
        residual = load(r, i) - step * load(q, i)
        store(u, i, load(u, i) + step * load(p, i))
        store(r, i, residual)
        store(z, i, residual * load(scale, i))
