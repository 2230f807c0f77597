"""Chooses the batched method that suits a level."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.solve.batched.assembly import system_map
from mifem_dolfinx.solve.batched.coarsening import prolongations
from mifem_dolfinx.solve.batched.direct import DirectSolver
from mifem_dolfinx.solve.batched.iterative import IterativeSolver
from mifem_dolfinx.solve.discretisation import Discretisation

DIRECT_LIMIT = {2: (4200, 3000, 8000, 20_000), 3: (700, 600, 1000, 1500)}
"""The most unknowns for a direct solve, by dimension and degree.

They were measured to be where multigrid overtakes the factorisation.
"""

_HIGH_CONTRAST_FACTOR = 1.5  # multigrid overtakes later if each sample needs a V-cycle of its own


def batched_solver(
    discretisation: Discretisation, interpolations: Sequence[csr_array], mild: bool
) -> DirectSolver | IterativeSolver:
    """Builds the direct solver for a small system, and the iterative one for a larger one.

    If the samples are `mild` (of low contrast), the mean operator preconditions them all.
    """
    system, degree = system_map(discretisation), discretisation.problem.degree
    limit = DIRECT_LIMIT[discretisation.mesh.dim][degree - 1]
    if len(discretisation.free) <= limit * (1 if mild else _HIGH_CONTRAST_FACTOR):
        return DirectSolver(system)
    typical = np.append(discretisation.coefficient.typical(), 1)
    mean = system.triangle.symmetric(system.fill @ typical)
    transfers = prolongations(discretisation, interpolations, mean)
    return IterativeSolver(system, transfers, typical, mild)
