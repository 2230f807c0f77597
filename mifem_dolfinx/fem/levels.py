"""The levels of a problem that one rank has built, each with the solver that suits it."""

from contextlib import suppress
from dataclasses import dataclass
from zlib import crc32

import numpy as np

from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.fem.checks import System
from mifem_dolfinx.fem.costs import Costs
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.pieces import build_piece
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.sampling.model import Level, LevelFacts
from mifem_dolfinx.solve.batched.assembly import SystemMap, system_map
from mifem_dolfinx.solve.batched.direct import DirectSolver
from mifem_dolfinx.solve.batched.solver import batched_solver
from mifem_dolfinx.solve.below.level import LevelBelow
from mifem_dolfinx.solve.below.spaces import Spaces
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.evaluator import Evaluator, LevelEvaluator, Solver
from mifem_dolfinx.solve.extrema import level_quantity
from mifem_dolfinx.solve.fallback import Fallback
from mifem_dolfinx.solve.petsc import PetscSolver, has_own_options
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.solve.split import SplitEvaluator
from mifem_dolfinx.support.arrays import Floats

_WORTH_COARSENING = 1000  # unknowns of level 0: with fewer, its samples take some 20 µs

type Discrete = tuple[Discretisation, list[LevelQuantity]]
"""The forms and the quantities of a problem on one mesh."""


def discretise(problem: Problem, inputs: Inputs, mesh: Triangulation) -> Discrete:
    """Returns the forms and the quantities on a mesh, without a solver."""
    forms = Discretisation(problem, inputs, mesh)
    return forms, [level_quantity(forms, *named) for named in problem.goals.items()]


@dataclass(frozen=True)
class Splits:
    """Tells which levels a group of ranks splits.

    It refers to no level, so that the outlook can keep it without a cycle that keeps meshes alive.
    """

    hierarchy: Hierarchy
    costs: Costs
    group: Ranks | None
    """The ranks that share a large level, if there are several."""

    def is_split(self, level: int) -> bool:
        """Tells whether the group splits this level."""
        if self.group is None or level < 0:
            return False
        return self.costs.worth_splitting(self.hierarchy.expected_cells(level))

    def finest_whole(self, level: int) -> int:
        """Returns the last level up to this one that is not split, or 0."""
        return next((n for n in range(level, 0, -1) if not self.is_split(n)), 0)


class Levels:
    """Builds a level when it is first asked for, and keeps it until `close`."""

    def __init__(
        self, coarsest: Discrete, system: System, splits: Splits, solver: str, high_contrast: bool
    ) -> None:
        """Starts from level 0. The `solver` is the value of `--solver`."""
        self._high_contrast = high_contrast
        self._coarsest, self._system, self._splits, self._choice = coarsest, system, splits, solver
        self._hierarchy = splits.hierarchy
        self._built: dict[Level, LevelEvaluator] = {}
        self.below: dict[int, LevelBelow] = {}
        """The levels below the mesh, by their negative numbers."""

    def __getitem__(self, level: Level) -> LevelEvaluator:
        if level not in self._built:
            self._built[level] = self._build(level)
        return self._built[level]

    def evaluator(self, level: Level) -> Evaluator:
        """Returns a level, which may be one below the mesh."""
        return self.below[level[0]] if level < (0,) else self[level]

    def descend(self) -> None:
        """Builds the levels below the mesh, if level 0 is large and the batched solver takes it."""
        forms, quantities = self._coarsest
        if len(forms.free) <= _WORTH_COARSENING or self._system.obstacle or self.below:
            return
        system = system_map(forms)
        if (0,) not in self._built:
            self._built[0,] = self._build((0,), system)
        with suppress(SampleError):  # a contrast that needs the fallback for every solve
            spaces = Spaces(forms, system, quantities, self._splits.costs.mild)
            del system
            steps = spaces.coarsened()
            self.below = {-n: LevelBelow(spaces, steps, n) for n in range(1, len(steps) + 1)}

    def mean_unless_split(self, factors: Floats, level: int) -> Floats | None:
        """Returns the mean quantities of some samples, if one rank can solve them alone."""
        if self._splits.is_split(level):
            return None
        return np.asarray(self[level,].evaluate(factors).mean(axis=0))

    def usually_falls_back(self) -> bool:
        """Tells whether even the mean coefficient on level 0 needs the fallback."""
        if not self._high_contrast or self._splits.is_split(0):
            return False
        coarsest = self[0,]
        with suppress(SampleError):  # the first sample will report it
            coarsest.evaluate(np.empty((1, 0)))
        return coarsest.fallback is not None and coarsest.fallback.has_solved

    def solver_of(self, level: Level) -> str:
        """Returns the name of the solver that a level has, or would get.

        `auto` takes the batched solver wherever it can, since that is faster even for one solve.
        """
        if level < (0,):
            return "batched"
        by_petsc = self._choice == "petsc" or self._system.obstacle or self._splits.is_split(*level)
        return "petsc" if by_petsc else "batched"

    def facts(self, level: Level) -> LevelFacts:
        """Returns the size and the solver of a level that has been built."""
        return LevelFacts(*self.evaluator(level).sizes, self.solver_of(level))

    def checksums(self) -> dict[Level, int]:
        """Returns a checksum of each whole mesh, of which every rank builds its own copy."""
        return {(level,): below.checksum for level, below in self.below.items()} | {
            level: crc32(built.discretisation.mesh.triangulation.points.tobytes())
            for level, built in self._built.items()
            if not built.discretisation.mesh.piece
        }

    def close(self) -> None:
        """Frees the solvers."""
        self.below.clear()
        while self._built:
            self._built.popitem()[1].solver.close()

    def _build(self, level: Level, system: SystemMap | None = None) -> LevelEvaluator:
        problem, inputs = self._coarsest[0].problem, self._coarsest[0].inputs
        symmetric, mild, group = self._system.symmetric, self._splits.costs.mild, self._splits.group
        if group and self._splits.is_split(*level):
            dirichlet = problem.boundary_values
            piece = build_piece(self._hierarchy, level[0], dirichlet, group.rank, group.share)
            return SplitEvaluator(*discretise(problem, inputs, piece), group, symmetric, mild)
        forms, quantities = self._coarsest
        if any(level):
            forms, quantities = discretise(problem, inputs, self._hierarchy.mesh(*level))
        hierarchy, by_petsc = self._hierarchy, self.solver_of(level) == "petsc"
        solver: Solver
        fixed = self._system.fixed
        if by_petsc:
            solver = PetscSolver(forms, symmetric, mild, fixed)
        else:
            system, typical = system or system_map(forms), np.append(forms.data.typical(), 1)
            steps, adapted = hierarchy.interpolations(*level), hierarchy.is_adapted(*level)
            solver = batched_solver(forms, system, typical, steps, mild, adapted, fixed)
        rescues, direct = not (by_petsc and has_own_options()), isinstance(solver, DirectSolver)
        fallback = Fallback(forms, symmetric, self._high_contrast, rescues, direct)
        return LevelEvaluator(forms, quantities, solver, fallback)
