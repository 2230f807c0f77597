"""A finite element problem as the estimator sees it."""

from collections.abc import Mapping
from math import ceil
from time import perf_counter
from typing import Any

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.fem.checks import examine, likely_slips, require_finite_quantities
from mifem_dolfinx.fem.costs import Costs
from mifem_dolfinx.fem.fingerprint import fingerprint
from mifem_dolfinx.fem.levels import Levels, Splits, discretise
from mifem_dolfinx.inputs.bounds import check
from mifem_dolfinx.inputs.outlook import ModeOutlook
from mifem_dolfinx.inputs.resolution import WaveResolution
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.hierarchy import DEEPEST, Hierarchy
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.covariance import KEY
from mifem_dolfinx.problem.definition import Problem, file_details
from mifem_dolfinx.sampling.model import ExtendedModel, Level, LevelFacts
from mifem_dolfinx.sampling.schedule import Schedule, balanced_schedule
from mifem_dolfinx.solve.batched.lanes import LANES
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.cache import notices
from mifem_dolfinx.support.compiler import kernel_seconds

_MILD = 3  # the contrast up to which the mean coefficient preconditions all samples
_OVERLAP = 1.15  # of the pieces of a level, with PETSc's parallel structures
_BEST_ORDER = 4  # even convex corners hold most solutions to h⁴, whatever the degree
_PILOTS_PER_KURTOSIS = 8  # a law's rare values come once in about its kurtosis
_CUT = (
    "the coefficient jumps inside cells, so the error falls slowly. To be much faster, draw the "
    "interface in the geometry and use inside('group')."
)
_SWITCH = (
    "a condition in a form switches inside cells, so the error falls slowly. In Python, on.field "
    "integrates one on the position exactly."
)


class FiniteElementModel(ExtendedModel):
    """Checks a problem on level 0, and joins its levels, its work model and its outlook."""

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
        """Raises `InputError` for whatever can be seen to be wrong before any long work.

        The ranks of a `group` split the large levels. `terms` and `waves` go to the `Expansion`.
        """
        self.problem, self.hierarchy = problem, hierarchy
        self.name, self.quantities = problem.name, tuple(problem.quantities)
        mesh = hierarchy.mesh(0)
        self.expansion = expansion = Expansion(problem.coefficient, mesh, terms, waves)
        self._bounds = check(expansion)
        forms, quantities = coarsest = discretise(problem, expansion, mesh)
        system = examine(forms)
        switches = system.switches or any(G.switches for G in quantities)

        self.length = expansion.length
        self.best_ratio = hierarchy.shrink ** min(2 * problem.degree, _BEST_ORDER)
        self.continuous = expansion.law.continuous and not switches
        rare = ceil(_PILOTS_PER_KURTOSIS * expansion.law.kurtosis)
        self.first_samples = max(self.first_samples, rare)
        self.together = 1 if system.obstacle else LANES

        self._points_per_cell = forms.coefficient.shape[2]
        self._costs = Costs(
            mesh.dim,
            problem.degree,
            values=forms.coefficient.size // len(mesh.cells),
            mild=self._bounds.contrast <= _MILD,
            slow_law=expansion.law.slow,
            waves=expansion.waves is not None,
            broken=problem.family == "dg",
            batched=system.obstacle is None,
            assembled=sum(quantity.assembled for quantity in quantities),
        )
        self.splits = Splits(hierarchy, self._costs, group if group and group.size > 1 else None)
        self.levels = Levels(coarsest, system, self.splits, solver)
        self._setup_seconds = 0.0

        homogenises = problem.bilinear is None and all(G.homogenises for G in quantities)
        self.outlook = self._modes = ModeOutlook(
            expansion, hierarchy, problem.degree, homogenises, switches, self.splits.finest_whole
        )
        self._resolution = None
        if field := expansion.waves:
            self._resolution = WaveResolution(field, hierarchy, problem.degree, self._modes)
            self.outlook = self.diagonal = self._resolution
            self.accuracy += field.accuracy * field.covariance.variance

        self._notes = [*mesh.notes, *sorted(forms.on.notes)]
        if switches:
            self._notes.append(_SWITCH)
        self._notes += likely_slips(forms)
        if system.obstacle and solver == "batched":
            self._notes.append(f"PETSc ran, as the batched solver cannot take {system.obstacle}.")
        for note in self._notes:
            notices.info(f"warning: {note}")
        if self._costs.assembled:
            try:
                require_finite_quantities(self.levels[0,], self.quantities)
            except InputError:
                self.close()
                raise

    def close(self) -> None:
        """Frees what the garbage collector would not."""
        self.levels.close()

    def evaluate(self, level: Level, points: Floats) -> Floats:
        start = perf_counter()
        try:
            evaluator = self.levels[level]
            evaluator.discretisation.coefficient.summation(points.shape[1])
        finally:  # a signal may end it
            self._setup_seconds += perf_counter() - start
        loading = kernel_seconds()
        values = evaluator.evaluate(self.expansion.factors(points))
        self._setup_seconds += kernel_seconds() - loading
        return values

    def setup_seconds(self) -> float:
        return self._setup_seconds

    def cost(self, level: Level, terms: int) -> float:
        return self._costs.sample_seconds(self.expected_cells(level), terms)

    def setup_cost(self, level: Level, terms: int) -> float:
        cells, modes = self.expected_cells(level), self.expansion.modes
        table = modes.seconds(terms, cells, self._points_per_cell)
        once = 0 if any(level) else modes.setup_effort(terms).seconds
        return self._costs.setup_seconds(cells) + table + once

    def memory(self, level: Level, terms: int) -> float:
        batched, tabled = (
            self.levels.solver_of(level) == "batched",
            max(terms, self.expansion.centred),
        )
        held = self._costs.level_bytes(self.expected_cells(level), tabled, batched)
        if self.splits.group and self.is_split(level):
            held *= _OVERLAP / self.splits.group.size
        return held + self.expansion.modes.setup_effort(terms).bytes

    def expected_cells(self, level: Level) -> float:
        return self.hierarchy.expected_cells(*level)

    def is_split(self, level: Level) -> bool:
        return self.splits.is_split(*level)

    def facts(self, level: Level) -> LevelFacts:
        return self.levels.facts(level)

    def expect(self, solves: Mapping[Level, int]) -> None:
        self.levels.expect(solves)

    def checksums(self) -> dict[Level, int]:
        return self.levels.checksums()

    def fingerprint(self) -> dict[str, dict[str, Any]]:
        return fingerprint(self.problem, self.hierarchy, self.expansion)

    def schedule(self, symmetrised: bool) -> Schedule:
        stated = file_details(self.problem).schedules.get("symmetric" if symmetrised else "plain")
        return stated or balanced_schedule(self._bounds.decay, self.best_ratio, symmetrised)

    def warnings(self, level: Level, terms: int) -> list[str]:
        stated = 0 if self.expansion.covariance else terms  # the modes of a covariance never jump
        if self._modes.cut_effect(level[0], stated) > 0:
            return [*self._notes, _CUT]
        return list(self._notes)

    def check_terms(self, terms: int) -> None:
        """Accepts any number. The expansion has checked it, and knows which modes are just zero."""

    def check_memory(self, spare_bytes: float) -> None:
        """Refuses a field of waves whose correlation length no level that fits can resolve."""
        covariance = self.expansion.covariance
        if not (self._resolution and covariance):
            return
        level = self._resolution.first_resolving_level(DEEPEST)
        needed = self.memory((level,), 0)
        if level > 0 and needed > spare_bytes:
            least = "at least " if level == DEEPEST else ""
            raise InputError(
                f"{KEY}.length: {np.min(covariance.length):.3g} is too short for any mesh that "
                f"fits. In a domain of size {self.hierarchy.mesh(0).diameter:.3g} it needs {least}"
                f"{self.expected_cells((level,)):.2g} cells and {needed / 1e9:.2g} GB of memory a "
                f"rank, and {spare_bytes / 1e9:.3g} GB is free. Is it in the unit of the mesh?"
            )
