"""A finite element problem as the estimator sees it."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import ceil
from time import perf_counter
from zlib import crc32

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.fem.checks import examine, likely_slips
from mifem_dolfinx.fem.costs import Costs, SolverName, automatic_solver
from mifem_dolfinx.inputs.bounds import check
from mifem_dolfinx.inputs.outlook import ModeOutlook
from mifem_dolfinx.inputs.resolution import WaveResolution
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.pieces import cut_piece
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.covariance import KEY
from mifem_dolfinx.problem.definition import Problem, StoredProblem
from mifem_dolfinx.sampling import model as seam
from mifem_dolfinx.sampling.schedule import Schedule, balanced_schedule
from mifem_dolfinx.solve.batched.lanes import LANES
from mifem_dolfinx.solve.batched.solver import batched_solver
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.evaluator import LevelEvaluator
from mifem_dolfinx.solve.petsc import PetscSolver
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.solve.split import SplitEvaluator
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.cache import notices
from mifem_dolfinx.support.compiler import kernel_seconds

_MILD = 3  # the contrast up to which the mean coefficient preconditions all samples
_OVERLAP = 1.15  # of the pieces of a level, with PETSc's parallel structures
_DEEPEST = 50  # no finer level fits any machine, and its size may overflow
_CUT = (
    "the coefficient jumps inside cells, so the error falls slowly. To be much faster, draw the "
    "interface in the geometry and use inside('group')."
)
_SWITCH = (
    "a condition in a form switches inside cells, so the error falls slowly. In Python, on.field "
    "integrates one on the position exactly."
)


@dataclass(frozen=True)
class _Splits:
    """Apart from the model, as its outlook keeps this, and a cycle would keep the meshes alive."""

    hierarchy: Hierarchy
    costs: Costs
    grouped: bool

    def is_split(self, level: int) -> bool:
        return self.grouped and self.costs.worth_splitting(self.hierarchy.expected_cells(level))

    def finest_whole(self, level: int) -> int:
        """The last level up to this one that is not split, or 0."""
        return next((n for n in range(level, 0, -1) if not self.is_split(n)), 0)


class FiniteElementModel(seam.ExtendedModel):
    """Checks the problem on level 0, builds a level when it is first sampled, and keeps it."""

    accuracy = 1e-10

    def __init__(
        self,
        problem: Problem,
        hierarchy: Hierarchy,
        solver: str = "auto",
        terms: int | None = None,
        group: Ranks | None = None,
        waves: bool | None = None,
    ) -> None:
        """The ranks of a `group` split the large levels. `terms` and `waves` are `Expansion`'s."""
        self._group = group if group and group.size > 1 else None
        self.problem, self.hierarchy, self._choice = problem, hierarchy, solver
        self.name, self.quantities = problem.name, tuple(problem.quantities)
        coarsest = hierarchy.mesh(0)
        self.expansion = Expansion(problem.coefficient, coarsest, terms, waves)
        self._bounds = check(self.expansion)
        self.length, self.shrink = self.expansion.length, hierarchy.shrink
        # Even convex corners hold most solutions to h⁴, whatever the degree.
        self.best_ratio = self.shrink ** min(2 * problem.degree, 4)

        self._building_seconds = 0.0
        self._solves: Mapping[seam.Level, int] = {}
        self._built: dict[seam.Level, LevelEvaluator] = {}
        self._coarsest = forms, quantities = self._discretise(coarsest)
        self._system = examine(forms)
        homogenises = problem.bilinear is None and all(G.homogenises for G in quantities)
        switches = self._system.switches or any(G.switches for G in quantities)
        law = self.expansion.law
        self.continuous = law.continuous and not switches
        self.first_samples = max(self.first_samples, ceil(8 * law.kurtosis))
        self._costs = Costs(
            coarsest.dim,
            problem.degree,
            values=forms.coefficient.size // len(coarsest.cells),
            mild=self._bounds.contrast <= _MILD,
            slow_law=law.slow,
            waves=self.expansion.waves is not None,
            broken=problem.family == "dg",
            batched=self._system.obstacle is None,
            assembled=sum(quantity.assembled for quantity in quantities),
        )
        self._splits = splits = _Splits(hierarchy, self._costs, grouped=self._group is not None)
        self.outlook = self._outlook = ModeOutlook(
            self.expansion, hierarchy, problem.degree, homogenises, switches, splits.finest_whole
        )
        self._resolution = None
        if field := self.expansion.waves:
            self._resolution = WaveResolution(field, hierarchy, problem.degree, self._outlook)
            self.outlook = self.diagonal = self._resolution
            self.accuracy += field.accuracy * field.covariance.variance
        self.together = LANES if self._costs.batched else 1
        self._notes = [*coarsest.notes, *sorted(forms.on.notes), *[_SWITCH] * switches]
        self._notes += likely_slips(forms)
        if self._system.obstacle and solver == "batched":
            self._notes.append(
                f"PETSc ran, as the batched solver cannot take {self._system.obstacle}."
            )
        for note in self._notes:
            notices.info(f"warning: {note}")
        if self._costs.assembled:
            self._try_quantities()

    def expect(self, solves: Mapping[seam.Level, int]) -> None:
        """Tells `auto` how many solves all ranks will do on each level. Otherwise: many."""
        self._solves = solves

    def require_resolvable(self, spare: float) -> None:
        """Refuses a field of waves whose correlation length no level within `spare` bytes meets."""
        if not (self._resolution and (covariance := self.expansion.covariance)):
            return
        level = self._resolution.first_resolving_level(_DEEPEST)
        if level > 0 and (needed := self.memory((level,), 0)) > spare:
            least = "at least " if level == _DEEPEST else ""
            raise InputError(
                f"{KEY}.length: {np.min(covariance.length):.3g} is too short for any mesh that "
                f"fits. In a domain of size {self.hierarchy.mesh(0).diameter:.3g} it needs {least}"
                f"{self.expected_cells((level,)):.2g} cells and {needed / 1e9:.2g} GB of memory a "
                f"rank, and {spare / 1e9:.3g} GB is free. Is it in the unit of the mesh?"
            )

    def level(self, level: seam.Level) -> LevelEvaluator:
        if level not in self._built:
            self._built[level] = self._build(level)
        return self._built[level]

    def is_split(self, level: seam.Level) -> bool:
        return self._splits.is_split(*level)

    def finest_whole(self, level: int) -> int:
        return self._splits.finest_whole(level)

    def evaluate(self, level: seam.Level, points: Floats) -> Floats:
        start = perf_counter()
        try:
            built = self.level(level)
            built.forms.coefficient.summation(points.shape[1])
        finally:  # a signal may end it
            self._building_seconds += perf_counter() - start
        loading = kernel_seconds()
        values = built.evaluate(self.expansion.factors(points))
        self._building_seconds += kernel_seconds() - loading
        return values

    def setup_seconds(self) -> float:
        return self._building_seconds

    def cost(self, level: seam.Level, terms: int) -> float:
        return self._costs.sample_seconds(self.expected_cells(level), terms)

    def setup_cost(self, level: seam.Level, terms: int) -> float:
        cells, modes = self.expected_cells(level), self.expansion.modes
        table = modes.seconds(terms, cells, self._coarsest[0].coefficient.shape[2])
        once = 0 if any(level) else modes.finding(terms).seconds
        return self._costs.setup_seconds(cells) + table + once

    def memory(self, level: seam.Level, terms: int) -> float:
        held = self._costs.level_bytes(
            self.expected_cells(level), max(terms, self.expansion.centred), self._solver(level)
        )
        if self._group and self.is_split(level):
            held *= _OVERLAP / self._group.size
        return held + self.expansion.modes.finding(terms).bytes

    def schedule(self, symmetrised: bool) -> Schedule:
        """Of G_N."""
        stated = self.problem.schedules if isinstance(self.problem, StoredProblem) else {}
        own = stated.get("symmetric" if symmetrised else "plain")
        return own or balanced_schedule(self._bounds.decay, self.best_ratio, symmetrised)

    def expected_cells(self, level: seam.Level) -> float:
        return self.hierarchy.expected_cells(*level)

    def warnings(self, level: seam.Level, terms: int) -> list[str]:
        """For a run whose finest solve was this one."""
        stated = 0 if self.expansion.covariance else terms  # the modes of a covariance never jump
        return self._notes + [_CUT] * (self._outlook.cut_effect(level[0], stated) > 0)

    def facts(self, level: seam.Level) -> seam.LevelFacts:
        return seam.LevelFacts(*self._built[level].sizes, self._solver(level))

    def checksums(self) -> dict[seam.Level, int]:
        """Of the whole meshes that this rank has built. Every rank builds its own copies."""
        return {
            level: crc32(built.forms.mesh.triangulation.points.tobytes())
            for level, built in self._built.items()
            if not built.forms.mesh.piece
        }

    def close(self) -> None:
        while self._built:
            self._built.popitem()[1].solver.close()

    def _solver(self, level: seam.Level) -> SolverName:
        if self._choice == "petsc" or self._system.obstacle or self.is_split(level):
            return "petsc"
        solves = self._solves.get(level, float("inf"))
        return (
            automatic_solver(self.expected_cells(level), solves)
            if self._choice == "auto"
            else "batched"
        )

    def _build(self, level: seam.Level) -> LevelEvaluator:
        symmetric, mild, group = self._system.symmetric, self._costs.mild, self._group
        if group and self.is_split(level):
            dirichlet = self.problem.boundary_values
            piece = cut_piece(self.hierarchy, level[0], dirichlet, group.rank, group.share)
            return SplitEvaluator(*self._discretise(piece), group, symmetric, mild)
        forms, quantities = (
            self._discretise(self.hierarchy.mesh(*level)) if any(level) else self._coarsest
        )
        if self._solver(level) == "petsc":
            return LevelEvaluator(forms, quantities, PetscSolver(forms, symmetric, mild))
        nested = self.hierarchy.interpolations(*level)
        return LevelEvaluator(forms, quantities, batched_solver(forms, nested, mild))

    def _discretise(self, mesh: Triangulation) -> tuple[Discretisation, list[LevelQuantity]]:
        forms = Discretisation(self.problem, self.expansion, mesh)
        return forms, [LevelQuantity(forms, *named) for named in self.problem.quantities.items()]

    def _try_quantities(self) -> None:
        (values,) = self.level((0,)).evaluate(np.empty((1, 0)))
        for name, value in zip(self.quantities, values, strict=True):
            if not np.isfinite(value):
                self.close()
                raise InputError(
                    f"quantities.{name}: it is not finite, even for the mean coefficient."
                )
