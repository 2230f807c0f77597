"""A finite element problem as the estimator sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from time import perf_counter

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.model import Level, Model
from mifem_dolfinx.estimator.schedule import Schedule, balanced_schedule
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.solve import costs
from mifem_dolfinx.solve.batched.compiler import kernel_seconds
from mifem_dolfinx.solve.batched.solver import BatchedSolver
from mifem_dolfinx.solve.discretisation import Discretisation, Solver
from mifem_dolfinx.solve.outlook import ModeOutlook
from mifem_dolfinx.solve.petsc import PetscSolver


@dataclass(frozen=True)
class LevelFacts:
    cells: int
    dofs: int
    solver: str


class FiniteElementModel(Model):
    """Builds a level when it is first sampled, and keeps it until `close`."""

    accuracy = 1e-10

    def __init__(self, problem: Problem, hierarchy: Hierarchy, solver: str = "auto") -> None:
        self.name = problem.name
        self.quantities = tuple(problem.quantities)
        self.length = problem.expansion.length
        self.shrink, self.best_ratio = hierarchy.shrink, hierarchy.shrink**2
        self.outlook = ModeOutlook(problem.expansion, hierarchy)
        self._building_seconds = 0.0
        self._problem, self._hierarchy, self._choice = problem, hierarchy, solver
        self._solves: Mapping[Level, int] = {}
        self._built: dict[Level, tuple[Discretisation, Solver]] = {}

    def expect(self, solves: Mapping[Level, int]) -> None:
        """Tells `auto` how many solves all ranks will do on each level. Otherwise: many."""
        self._solves = solves

    def evaluate(self, level: Level, points: Floats) -> Floats:
        start = perf_counter()
        if level not in self._built:
            self._built[level] = self._build(level)
        built, solver = self._built[level]
        built.table(points.shape[1])
        self._building_seconds += perf_counter() - start
        loading = kernel_seconds()
        values = solver.solve(self._problem.expansion.psi(points))
        self._building_seconds += kernel_seconds() - loading
        return values.T

    def setup_seconds(self) -> float:
        return self._building_seconds

    def cost(self, level: Level, terms: int) -> float:
        return costs.sample_seconds(self.expected_cells(level), terms)

    def setup_cost(self, level: Level, terms: int) -> float:
        return costs.setup_seconds(self.expected_cells(level), terms)

    def memory(self, level: Level, terms: int) -> float:
        return costs.level_bytes(self.expected_cells(level), terms, self._solver(level))

    def schedule(self, symmetrised: bool) -> Schedule:
        """Of G_N."""
        own = self._problem.schedules.get("symmetric" if symmetrised else "plain")
        return own or balanced_schedule(self._problem.expansion.decay, self.best_ratio, symmetrised)

    def expected_cells(self, level: Level) -> float:
        return self._hierarchy.expected_cells(*level)

    def facts(self) -> dict[Level, LevelFacts]:
        """About the levels that this rank has built."""
        return {
            level: LevelFacts(len(built.mesh.cells), len(built.free), self._solver(level))
            for level, (built, _) in self._built.items()
        }

    def close(self) -> None:
        while self._built:
            self._built.popitem()[1][1].close()

    def _solver(self, level: Level) -> costs.SolverName:
        if self._choice == "auto":
            solves = self._solves.get(level, float("inf"))
            return costs.automatic_solver(self.expected_cells(level), solves)
        return "petsc" if self._choice == "petsc" else "batched"

    def _build(self, level: Level) -> tuple[Discretisation, Solver]:
        built = Discretisation(self._problem, self._hierarchy.mesh(*level))
        if self._solver(level) == "petsc":
            return built, PetscSolver(built)
        return built, BatchedSolver(built, self._hierarchy.interpolations(*level))
