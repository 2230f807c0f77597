"""The batched solver for small meshes: a sparse factorisation of every sample."""

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.cholesky import Pattern, analyse, factorise, substitute
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.sparse import Sparse, compressed, multiply


class Direct:
    lanes = LANES

    def __init__(self, system: SystemMap) -> None:
        pattern, select = analyse(system.triangle)
        # The factor's own pattern is filled at once.
        self._system = compressed(select @ system.fill), pattern, compressed(system.load)
        self._work = lane_array(select.shape[0]), lane_array(system.triangle.size)

    def solve(self, A: Floats, u: Floats) -> None:
        _solve_groups(*self._system, *self._work, A, u)
        if not np.isfinite(u).all():
            raise SampleError(int(np.isfinite(u).all(axis=1).argmin()), "its matrix is singular")

    def close(self) -> None:
        """Nothing to do: all memory belongs to NumPy."""


@kernel
def _solve_groups(
    fill: Sparse, pattern: Pattern, load: Sparse, factor: Floats, work: Floats, A: Floats, u: Floats
) -> None:
    """Layout: as in `Solver.solve`. The loop is compiled because a group can take under 1 µs."""
    for group in range(len(A)):
        free = u[group, :-1]
        multiply(fill, A[group], factor)
        factorise(pattern, factor, work)
        multiply(load, A[group], free)
        substitute(pattern, factor, free)
