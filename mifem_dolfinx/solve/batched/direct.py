"""The batched solver for small meshes: a sparse factorisation of every sample."""

import numpy as np

from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.cholesky import factorise, substitute
from mifem_dolfinx.solve.batched.elimination import Pattern, analyse
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.sparse import Sparse, compressed, multiply, scatter
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel


class Direct:
    lanes = LANES

    def __init__(self, system: SystemMap) -> None:
        pattern, places = analyse(system.triangle)
        # In the order of the factor, and of the length of the rows, which the CPU then foresees.
        order = np.lexsort((places, np.diff(system.fill.indptr), places // 512))
        self._system = (
            compressed(system.fill[order]),
            places[order],
            pattern,
            compressed(system.load),
        )
        self._factor = lane_array(len(pattern.unknown))

    def solve(self, A: Floats, u: Floats) -> None:
        _solve_groups(*self._system, self._factor, np.zeros((1, LANES)), A, u)
        if not np.isfinite(u).all():
            raise SampleError(int(np.isfinite(u).all(axis=1).argmin()), "its matrix is singular")

    def close(self) -> None:
        """Nothing to do: all memory belongs to NumPy."""


@kernel
def _solve_groups(
    fill: Sparse,
    places: Ints,
    pattern: Pattern,
    load: Sparse,
    factor: Floats,
    energy: Floats,
    A: Floats,
    u: Floats,
) -> None:
    """Layout: as in `Solver.solve`. The loop is compiled because a group can take under 1 µs."""
    for group in range(len(A)):
        free = u[group, :-1]
        scatter(fill, A[group], places, factor)
        factorise(pattern, factor)
        multiply(load, A[group], free)
        substitute(pattern, factor, free, energy)
