"""Builds the coarse spaces and their equations from level 0, by repeated coarsening."""

from collections.abc import Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, hstack

from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.solver import batched_solver
from mifem_dolfinx.solve.below.interpolation import Coarsening, coarsen
from mifem_dolfinx.solve.below.lumping import Lumping, traces
from mifem_dolfinx.solve.below.reduction import Equations
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.support.arrays import Floats, Ints, quotient

COARSEST = 400
"""Coarsening ends at so many unknowns."""

_PARENTS = {2: 3, 3: 5}  # the roots from which an unknown is interpolated, by dimension
_SMOOTH_LOADS = 16  # several times as many as an unknown has weights to fit
_LEAST_COARSENING = 1.5  # A step that gains less ends the coarsening, as in a mesh of many pieces.
_ALIKE = 4  # Cells of one agglomerate have a mean coefficient within this factor.


class Space(NamedTuple):
    """A coarse space on the mesh of level 0, and the agglomerates of cells that go with it."""

    equations: Equations
    P: csr_array
    """The interpolation to the space before."""
    agglomerate: Ints
    """The number of each cell's agglomerate."""
    representatives: Ints
    """The cell at the centre of each agglomerate."""
    lumping: Lumping
    """The data of the `equations`."""


class Spaces:
    """The start of the coarsening: level 0 with its typical solution, from which u deviates."""

    def __init__(
        self,
        forms: Discretisation,
        system: SystemMap,
        quantities: Sequence[LevelQuantity],
        mild: bool,
    ) -> None:
        """Raises `SampleError` if the typical system cannot be solved.

        Whether the samples are `mild` chooses the multigrid cycle, as it does on level 0.
        """
        self.forms, self.quantities, self.mild = forms, quantities, mild
        self._equations = Equations(system, [G.matrix for G in quantities])
        data, A = forms.data, slice(forms.coefficient.size)
        typical = np.append(data.typical(), 1)
        self.sizes = traces(typical[A].reshape(forms.coefficient.shape))
        """The trace of the typical A, as (cell, point)."""
        self._K = system.triangle.symmetric(system.fill @ typical)
        self._volumes = volumes(forms.mesh.cells.vertices)

        # The parts of the loads that do not grow with A cause solutions that vanish at the
        # Dirichlet sides. Those are test vectors too, with whatever singularities they have.
        goals, constant = [M[:, :-1].T for M in self._equations.quantities], typical.copy()
        constant[A] = constant[data.size - data.products.shape[1] : -1] = 0
        loads = [load @ D for D in (typical, constant) for load in (system.load, *goals)]
        changes = (system.load @ change for change in data.nudged(typical))
        loads += islice((load for load in changes if load.any()), _SMOOTH_LOADS)
        loads += self._smooth_loads(system.triangle.symmetric(system.fill @ constant))
        solutions = self._solved(system, typical, np.column_stack(loads))
        self.centre = solutions[:, 0].copy()
        """The free unknowns for the typical data."""
        self._adjoints = list(solutions[:, 1 : 1 + len(goals)].T.copy())
        tests = solutions[:, 1 + len(goals) :]
        self._tests = quotient(tests, np.sqrt(np.abs(np.sum(tests * (self._K @ tests), 0))), 0)

    def coarsened(self) -> list[Space]:
        """Returns ever coarser spaces. It can be called once, as it frees what it starts from."""
        equations, found, finer = self._equations, [], None
        holders, materials = self._an_unknown_of_each_cell(), self._materials()
        for P, _, aggregate in self._coarsenings():
            holders = np.where(holders < 0, -1, aggregate[holders])
            keys = materials * (len(aggregate) + 1) + holders
            agglomerate = np.unique(keys, return_inverse=True)[1]
            representatives = self._central_cells(agglomerate)
            lumping = Lumping(self.forms, self.sizes, agglomerate, representatives)
            equations = equations.lumped(lumping.matrix(finer))
            if finer is None:
                equations = equations.centred(self.centre, self._adjoints)
            equations, finer = equations.projected(P), lumping
            found.append(Space(equations, P, agglomerate, representatives, lumping))
        del self._equations, self._K, self._tests
        return found

    def _coarsenings(self) -> Iterator[Coarsening]:
        K, tests = self._K, self._tests
        while len(tests) > COARSEST:
            step = coarsen(K, tests, _PARENTS[self.forms.mesh.dim])
            if _LEAST_COARSENING * len(step.roots) > len(tests):
                return
            yield step
            K, tests = csr_array(step.P.T @ K @ step.P), tests[step.roots]

    def _smooth_loads(self, without_A: csr_array) -> list[Floats]:
        """Returns the loads of waves about as long as the domain, as (unknown, load).

        If a part of the matrix is `without_A`, such as a Robin term, it gives further loads. Else
        all test vectors would obey the typical Robin condition, which the samples do not.
        """
        space, dim = self.forms.space, self.forms.mesh.cells.vertices.shape[-1]
        dofs, x = space.dofmap.list, space.tabulate_dof_coordinates()[self.forms.free, :dim]
        masses = np.bincount(dofs.ravel(), self._volumes.repeat(dofs.shape[1]))[self.forms.free]
        x = quotient(x - x.min(axis=0), np.ptp(x, axis=0), 0)
        waves = np.pi * np.random.default_rng(0).uniform(-2, 2, (dim + 1, _SMOOTH_LOADS))
        values = np.cos(x @ waves[1:] + waves[0])
        return [
            masses[:, None] * values,
            *([without_A @ values] if without_A.count_nonzero() else []),
        ]

    def _solved(self, system: SystemMap, typical: Floats, loads: Floats) -> Floats:
        """Solves with the typical matrix for each load. Layout: (unknown, load)."""
        count, largest = loads.shape[1], np.abs(loads).max(axis=0)
        entries = csr_array((system.fill @ typical)[:, None])
        # In this system, the data choose a load.
        fill = csr_array(hstack([csr_array((entries.shape[0], count)), entries]))
        load = csr_array(np.column_stack([quotient(loads, largest, 0), np.zeros(len(loads))]))
        chooser = SystemMap(system.triangle, fill, load)
        solver = batched_solver(self.forms, chooser, np.eye(count + 1)[-1], [], self.mild)
        groups = -(-count // LANES)
        A, u = lane_array(groups, count + 1), lane_array(groups, len(loads) + 1)
        A[:] = np.eye(count + 1, groups * LANES).reshape(-1, groups, LANES).swapaxes(0, 1)
        A[:, -1] = u[:, -1] = 1
        solver.solve(A, u)
        return np.asarray(np.hstack(list(u[:, :-1]))[:, :count] * largest)

    def _an_unknown_of_each_cell(self) -> Ints:
        """Returns the number of a free unknown for each cell, or −1 if it has none."""
        numbers = np.full(self.forms.size, -1)
        numbers[self.forms.free] = np.arange(len(self.forms.free))
        return np.asarray(numbers[self.forms.space.dofmap.list].max(axis=1))

    def _materials(self) -> Ints:
        """Numbers the cells, alike if they have the same regions and about the same typical A."""
        mesh, logs = self.forms.mesh, np.log(self.sizes.mean(axis=1))
        kinds = ((logs - logs.min()) // np.log(_ALIKE)).astype(int)
        materials = np.empty_like(kinds)
        materials[mesh.cells.numbers] = kinds
        unused = kinds.max() + 1
        for group in mesh.triangulation.groups:
            if group.dim == mesh.dim and len(group.members):
                parts = np.unique(materials[group.members], return_inverse=True)[1]
                materials[group.members], unused = unused + parts, unused + parts.max() + 1
        return np.asarray(materials[mesh.cells.numbers])

    def _central_cells(self, agglomerate: Ints) -> Ints:
        """Returns the cell of each agglomerate that is nearest to its centroid."""
        x = self.forms.mesh.cells.vertices.mean(axis=1)
        total = np.bincount(agglomerate, self._volumes)
        centroids = np.column_stack([np.bincount(agglomerate, self._volumes * c) for c in x.T])
        distances = np.sum((x - (centroids / total[:, None])[agglomerate]) ** 2, axis=1)
        order = np.lexsort((distances.astype(np.float32), agglomerate))
        return order[np.searchsorted(agglomerate[order], np.arange(len(total)))]
