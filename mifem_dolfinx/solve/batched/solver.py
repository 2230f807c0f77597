"""Packs samples into lanes, hands them to the method that suits the mesh, and checks them."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched.assembly import stiffness_map
from mifem_dolfinx.solve.batched.direct import Direct
from mifem_dolfinx.solve.batched.iterative import Iterative
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.multigrid import free_prolongations
from mifem_dolfinx.solve.discretisation import NOT_POSITIVE, Discretisation

DIRECT_LIMIT = 3000  # unknowns; measured to be where multigrid overtakes the factorisation


class Method(Protocol):
    def solve(self, table: Floats, factors: Floats, values: Floats, lowest: Floats) -> None:
        """Fills in the quantities and the least cell mean of A. It may stop after a failure.

        Layout: table (field, cell); factors (group, term, lane); values (group, quantity, lane),
        NaN where a solve did not converge; lowest (group, 1, lane).
        """


class BatchedSolver:
    def __init__(self, level: Discretisation, interpolations: Sequence[csr_array]) -> None:
        self._level = level
        system = stiffness_map(level), level.load[level.free], level.quantities[:, level.free]
        if len(level.free) <= DIRECT_LIMIT:
            self._method: Method = Direct(*system)
        else:
            points = np.empty(level.size, dtype=np.int32)
            points[level.space.dofmap.list] = level.mesh.cells
            prolongations = free_prolongations(interpolations, points[level.free])
            self._method = Iterative(*system, level.table(0)[0], prolongations)

    def solve(self, factors: Floats) -> Floats:
        samples, terms = factors.shape
        groups = -(-samples // LANES)
        padded = np.zeros((groups * LANES, terms))  # spare lanes solve for the mean
        padded[:samples] = factors
        packed = lane_array(groups, terms)
        packed[:] = padded.reshape(groups, LANES, terms).transpose(0, 2, 1)

        values, lowest = lane_array(groups, len(self._level.quantities)), lane_array(groups, 1)
        lowest[:] = 1
        self._method.solve(self._level.table(terms), packed, values, lowest)

        values = values.transpose(1, 0, 2).reshape(-1, groups * LANES)[:, :samples]
        positive = (lowest.ravel()[:samples] > 0) & (lowest.ravel()[:samples] < np.inf)
        if not positive.all():
            raise SampleError(int(positive.argmin()), NOT_POSITIVE)
        solved = np.isfinite(values).all(axis=0)
        if not solved.all():
            raise SampleError(int(solved.argmin()), "the batched solver did not converge")
        return values

    def close(self) -> None:
        """Nothing to do: all memory belongs to NumPy."""
