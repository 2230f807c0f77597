"""Chooses the batched method that suits a level."""

from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.solve.batched.assembly import system_map
from mifem_dolfinx.solve.batched.coarsening import prolongations
from mifem_dolfinx.solve.batched.direct import Direct
from mifem_dolfinx.solve.batched.iterative import Iterative
from mifem_dolfinx.solve.discretisation import Discretisation

DIRECT_LIMIT = {2: (4200, 3000, 8000, 20_000), 3: (700, 600, 1000, 1500)}
"""Unknowns, by dimension and degree: measured to be where multigrid overtakes the factorisation."""


def batched_solver(
    level: Discretisation, interpolations: Sequence[csr_array], mild: bool
) -> Direct | Iterative:
    """If the samples are `mild`, the mean operator preconditions them all."""
    system, degree = system_map(level), level.problem.degree
    if len(level.free) <= DIRECT_LIMIT[level.mesh.dim][degree - 1] * (1 if mild else 1.5):
        return Direct(system)
    typical = np.append(level.coefficient.typical(), 1)
    mean = system.triangle.symmetric(system.fill @ typical)
    return Iterative(system, prolongations(level, interpolations, mean), typical, mild)
