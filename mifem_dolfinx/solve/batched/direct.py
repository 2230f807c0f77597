"""The batched solver for small meshes: a sparse factorisation of every sample."""

import numpy as np

from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.cholesky import factorise, substitute
from mifem_dolfinx.solve.batched.elimination import Ordering, Pattern, analyse
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.sparse import Sparse, compressed, multiply, scatter
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel

_FILL_BLOCK = 512  # entries of the factor (32 KiB) that are filled together, to stay in cache


class DirectSolver:
    """A `Solver` that computes the LDLᵀ factorisation of each sample's matrix."""

    lanes = LANES

    def __init__(
        self, system: SystemMap, ordering: Ordering | None = None, fixed: bool = False
    ) -> None:
        """If the matrix is `fixed`, it is factorised for the first samples only."""
        self._fixed, self.factorisations = fixed, 0
        """The number of groups whose matrices have been factorised."""
        pattern, places = analyse(system.triangle, ordering)
        # The entries are filled block by block of the factor. Inside a block they are sorted by
        # the length of their rows in `fill`, so that the CPU predicts the ends of the loops.
        order = np.lexsort((places, np.diff(system.fill.indptr), places // _FILL_BLOCK))
        self._system = (
            compressed(system.fill[order]),
            places[order],
            pattern,
            compressed(system.load),
        )
        self._factor = lane_array(len(pattern.unknown))

    def solve(self, D: Floats, u: Floats) -> None:
        fresh = 1 - self.factorisations if self._fixed else len(D)
        _solve_groups(*self._system, self._factor, np.zeros((1, LANES)), D, u, fresh)
        self.factorisations += fresh
        if not np.isfinite(u).all():
            raise SampleError(int(np.isfinite(u).all(axis=1).argmin()), "its matrix is singular")

    def close(self) -> None:
        """Does nothing, as all memory belongs to NumPy."""


@kernel
def _solve_groups(
    fill: Sparse,
    places: Ints,
    pattern: Pattern,
    load: Sparse,
    factor: Floats,
    energy: Floats,
    D: Floats,
    u: Floats,
    fresh: int,
) -> None:
    """Assembles, factorises and solves each group. After `fresh` groups, the factor stays.

    The loop is compiled because a group can take under 1 µs. Layout: D and u as in `Solver.solve`;
    the work arrays are factor (entry of the pattern, lane) and energy (1, lane).
    """
    for group in range(len(D)):
        free = u[group, :-1]
        if group < fresh:
            scatter(fill, D[group], places, factor)
            factorise(pattern, factor)
        multiply(load, D[group], free)
        substitute(pattern, factor, free, energy)
