"""The batched solver for larger meshes: conjugate gradients with a multigrid preconditioner."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.solve.batched.assembly import StiffnessMap
from mifem_dolfinx.solve.batched.coefficient import expand
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array, load, spread, store
from mifem_dolfinx.solve.batched.multigrid import preconditioner, unit_diagonal
from mifem_dolfinx.solve.batched.sparse import compressed, multiply

# On the error in the energy norm, relative to the solution's. It bounds the error in G by
# _RTOL · ‖u‖ ‖z‖, with z the adjoint solution.
_RTOL = 1e-10
_MAX_ITERATIONS = 1000


class Iterative:
    """The preconditioner is the mean operator's V-cycle, scaled to each sample's diagonal."""

    def __init__(
        self,
        stiffness: StiffnessMap,
        load: Floats,
        quantities: Floats,
        mean: Floats,
        prolongations: Sequence[csr_array],
    ) -> None:
        matrix, scale = unit_diagonal(stiffness.symmetric(stiffness.fill @ mean))
        self._cycle = preconditioner(matrix, scale, prolongations)
        self._fill = compressed(stiffness.fill)
        self._start = np.searchsorted(stiffness.row, np.arange(stiffness.size + 1)).astype(
            np.uint32
        )
        self._column = stiffness.column.astype(np.uint32)
        # The cycle works in single precision, so its input has to be of moderate size.
        unit = np.abs(scale * load).max() or 1.0
        self._load, self._quantities = load / unit, compressed(quantities * unit)
        self._coefficient, self._entries = lane_array(len(mean)), lane_array(len(self._column))
        self._scale, self._vectors = lane_array(stiffness.size), lane_array(4, stiffness.size)

    def solve(self, table: Floats, factors: Floats, values: Floats, lowest: Floats) -> None:
        for group in range(len(factors)):
            expand(table, factors[group], self._coefficient, lowest[group])
            if not lowest[group].min() > 0:
                return
            multiply(self._fill, self._coefficient, self._entries)
            u, converged = self._conjugate_gradients()
            multiply(self._quantities, u, values[group])
            if not converged.all():
                values[group][:, ~converged] = np.nan
                return

    def _conjugate_gradients(self) -> tuple[Floats, np.ndarray]:
        """The solutions (unknown, lane), and which lanes converged. A lane stops on its own."""
        u, r, p, q = self._vectors
        z, scale, matrix = self._cycle.x, self._scale, (self._start, self._column, self._entries)
        _begin(self._start, self._entries, self._load, scale, u, r, p, z)
        self._cycle.apply()
        rho = _inner(scale, r, z)
        target, beta = _RTOL**2 * rho, np.zeros_like(rho)
        for _ in range(_MAX_ITERATIONS):
            active = rho > target
            if not active.any():
                break
            alpha = _quotient(rho, _search(*matrix, beta, scale, z, p, q), active)
            _advance(alpha, p, q, scale, u, r, z)
            self._cycle.apply()
            previous, rho = rho, _inner(scale, r, z)
            beta = _quotient(rho, previous, active)
        return u, ((rho >= 0) & (rho <= target))[0]


def _quotient(a: Floats, b: Floats, active: np.ndarray) -> Floats:
    return np.divide(a, b, out=np.zeros_like(a), where=active)


@kernel
def _begin(
    start: Ints,
    entries: Floats,
    f: Floats,
    scale: Floats,
    u: Floats,
    r: Floats,
    p: Floats,
    z: Floats,
) -> None:
    """scale = diag(K)^(−1/2), u = p = 0, r = f and z = scale · r. All but f are lane arrays."""
    for i in range(len(u)):
        for lane in range(LANES):
            scale[i, lane] = 1 / np.sqrt(entries[start[i + 1] - 1, lane])
        store(u, i, 0)
        store(p, i, 0)
        store(r, i, f[i])
        store(z, i, f[i] * load(scale, i))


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
