"""Chooses the batched method that suits a level."""

from collections.abc import Sequence

from scipy.sparse import csr_array

from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.coarsening import prolongations
from mifem_dolfinx.solve.batched.direct import DirectSolver
from mifem_dolfinx.solve.batched.elimination import minimum_degree
from mifem_dolfinx.solve.batched.iterative import IterativeSolver
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Floats

DIRECT_LIMIT = {2: (4200, 3000, 8000, 20_000), 3: (700, 600, 1000, 1500)}
"""The most unknowns for a direct solve, by dimension and degree.

They were measured to be where multigrid overtakes the factorisation.
"""

_HIGH_CONTRAST_FACTOR = 1.5  # multigrid overtakes later if each sample needs a V-cycle of its own
_FIXED_FACTOR = 4  # and later still if one factorisation serves all samples
# A mesh that is fine only along a line or at a point has little fill, and is hard for multigrid. It
# is factorised if that takes so many multiplications an unknown, as 20,000 unknowns of a square do.
_MOST_UPDATES, _MOST_ORDERED = 1000, 300_000
_STIFF_FACTOR = 4  # on those updates, where stretched cells would make the V-cycle stall


def batched_solver(
    discretisation: Discretisation,
    system: SystemMap,
    typical: Floats,
    interpolations: Sequence[csr_array],
    mild: bool,
    adapted: bool = False,
    fixed: bool = False,
) -> DirectSolver | IterativeSolver:
    """Builds the direct solver for a small system, and the iterative one for a larger one.

    If the samples are `mild` (of low contrast), the operator of the `typical` values, which end
    with the constant 1, preconditions them all. A `fixed` matrix is the same for all.
    """
    limit = DIRECT_LIMIT[discretisation.mesh.dim][discretisation.problem.degree - 1]
    factor = _FIXED_FACTOR if fixed else 1 if mild else _HIGH_CONTRAST_FACTOR
    if len(discretisation.free) <= limit * factor:
        return DirectSolver(system, fixed=fixed)
    plane = discretisation.mesh.dim == 2 and len(discretisation.free) <= _MOST_ORDERED
    if plane and ((stiff := discretisation.coefficient.is_stiff) or adapted):
        ordering = minimum_degree(system.triangle)
        if ordering.updates_per_unknown <= _MOST_UPDATES * (_STIFF_FACTOR if stiff else 1):
            return DirectSolver(system, ordering, fixed)
    transfers = prolongations(discretisation, interpolations, system, typical)
    return IterativeSolver(system, transfers, typical, mild)
