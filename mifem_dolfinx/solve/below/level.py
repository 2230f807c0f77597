"""The evaluator of one level below the mesh."""

from collections.abc import Sequence
from typing import NamedTuple
from zlib import crc32

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.errors import SampleError, SolverError
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.direct import DirectSolver
from mifem_dolfinx.solve.batched.elimination import minimum_degree
from mifem_dolfinx.solve.batched.iterative import IterativeSolver
from mifem_dolfinx.solve.below.quantities import quantity_below
from mifem_dolfinx.solve.below.spaces import Space, Spaces
from mifem_dolfinx.solve.evaluator import Evaluator, Solver
from mifem_dolfinx.solve.matrices import Matrix
from mifem_dolfinx.support.arrays import Floats

# Up to so many unknowns, by dimension, a factorisation is faster than multigrid. The stencils are
# wider than those of elements.
_DIRECT_LIMIT = {2: 2500, 3: 900}


class Work(NamedTuple):
    """The counts that the cost of a sample depends on."""

    values: int
    """The values in its data."""
    products: int
    """The products of a value and a weight that make up the matrix."""
    entries: int
    """The entries in the matrix's lower triangle."""
    updates: float
    """The multiplications of its factorisation, or 0 if it is solved by multigrid."""


class LevelBelow(Evaluator):
    """The map from factors to quantities in a coarse space. Its unknowns are u less the typical u.

    Its errors cause no bias, because each of its values is added once and subtracted once.
    """

    def __init__(self, spaces: Spaces, steps: Sequence[Space], depth: int) -> None:
        """Takes the space that so many of the `steps` lead to. The later ones precondition it."""
        self._path, forms, space = steps[:depth], spaces.forms, steps[depth - 1]
        cells = forms.mesh.cells[space.representatives]
        data, equations, to_level_0 = space.lumping.data, space.equations, space.lumping.matrix()
        system, coarser = equations.system, [step.P for step in steps[depth:]]

        self.checksum = crc32(system.triangle.column.tobytes() + cells.numbers.tobytes())
        solver: Solver
        if not coarser or system.triangle.size <= _DIRECT_LIMIT[cells.mesh.dim]:
            ordering = minimum_degree(system.triangle)
            solver = DirectSolver(system, ordering)
            updates = ordering.updates_per_unknown * system.triangle.size
        else:
            solver, updates = (
                IterativeSolver(system, coarser, np.append(data.typical(), 1), spaces.mild),
                0,
            )
        self.work = Work(
            data.size + data.points, system.fill.nnz, len(system.triangle.column), updates
        )
        quantities = [
            quantity_below(G, M, spaces, self._path, to_level_0)
            for G, M in zip(spaces.quantities, equations.quantities, strict=True)
        ]
        rescue, varying = _Factorisation(system), forms.random_values[forms.varying] @ to_level_0
        super().__init__(data, system.triangle.size, quantities, solver, rescue, varying)

    def on_level_0(self, functions: Floats) -> Floats:
        """Interpolates `solutions` to those of level 0. Layout: (unknown, function)."""
        free, held = np.split(functions, [self.sizes[1]])
        for step in reversed(self._path):
            free = step.P @ free
        return np.vstack([free, held])


class _Factorisation:
    """The `SecondSolver` of a level below the mesh, for samples on which the first has failed."""

    rescues = True

    def __init__(self, system: SystemMap) -> None:
        self._system = system

    def mend(self, D: Floats, u: Floats, samples: int, failed: bool) -> None:
        if not failed:
            return
        triangle, fill, load = self._system.triangle, self._system.fill, self._system.load
        for group, lane in np.argwhere(~np.isfinite(u).all(axis=1)):
            entries = csr_array(triangle.symmetric(fill @ D[group, :, lane]))
            try:
                with Matrix(entries, np.arange(triangle.size), 2, True, 1e-10) as K:
                    u[group, :-1, lane] = K.solve(load @ D[group, :, lane])
            except SolverError as error:
                raise SampleError(int(group * u.shape[2] + lane), str(error)) from None
