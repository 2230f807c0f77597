"""A finite element problem as the estimator sees it."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, closing, nullcontext, suppress
from dataclasses import replace
from functools import partial
from math import ceil, inf
from sys import maxsize
from time import perf_counter
from typing import Any
from zlib import crc32

import numpy as np

from mifem_dolfinx.errors import InputError, SampleError
from mifem_dolfinx.fem.adaptation import Adaptation, Indicator
from mifem_dolfinx.fem.checks import (
    examine,
    is_erratic,
    lie_inside_cells,
    likely_slips,
    require_finite_quantities,
)
from mifem_dolfinx.fem.costs import costs_of
from mifem_dolfinx.fem.effort import Effort
from mifem_dolfinx.fem.examination import Examination
from mifem_dolfinx.fem.fingerprint import fingerprint
from mifem_dolfinx.fem.indicator import IndicatorError, indicate
from mifem_dolfinx.fem.laws import check_laws
from mifem_dolfinx.fem.levels import Levels, Splits, discretise
from mifem_dolfinx.fem.meshes import build_hierarchy
from mifem_dolfinx.inputs.joint import SHORT_SUM, Inputs
from mifem_dolfinx.inputs.mixture import Mixture
from mifem_dolfinx.inputs.order import probing_points, sorted_by_effect
from mifem_dolfinx.inputs.outlook import ModeOutlook
from mifem_dolfinx.inputs.pilots import pilot_factors, pilot_waves
from mifem_dolfinx.mesh.grading import has_reentrant_edge
from mifem_dolfinx.mesh.hierarchy import DEEPEST, Hierarchy
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.coefficient import OWN
from mifem_dolfinx.problem.definition import Problem, file_details
from mifem_dolfinx.sampling.fingerprint import erratic_numbers
from mifem_dolfinx.sampling.importance import TAIL_TERMS
from mifem_dolfinx.sampling.model import (
    Choices,
    ExtendedModel,
    Level,
    LevelFacts,
    LevelStep,
    MeshError,
    OnRoot,
)
from mifem_dolfinx.sampling.schedule import Schedule, balanced_schedule
from mifem_dolfinx.solve.batched.lanes import LANES
from mifem_dolfinx.solve.evaluator import Observer
from mifem_dolfinx.solve.matrices import MOST_ROUNDING
from mifem_dolfinx.support.arrays import EPSILON, Floats, Ints
from mifem_dolfinx.support.cache import notices
from mifem_dolfinx.support.compiler import kernel_seconds

_MILD = 3  # the contrast up to which the mean coefficient preconditions all samples
_HIGH_CONTRAST = 1e5  # in space: from here on, rounding in the matrix can matter on a fine level
_BEST_ORDER = 4  # even convex corners hold most solutions to h⁴, whatever the degree
_PILOTS_PER_KURTOSIS = 8  # a law's rare values come once in about its kurtosis
_CUT = (
    "the coefficient jumps inside cells, so the error falls slowly. To be much faster, draw the "
    "interface in the geometry and use inside('group')."
)
_SPLIT_ROUNDING = 1e-3  # ε · contrast · cells, of which a tenth may show in a quantity
_ROUNDED = (
    "at a contrast of {:.0e}, rounding may spoil the levels that are split, by more than the error "
    "bar says. Without --ranks-per-solve it is corrected."
)
_UNCHECKED = (
    "from level {} on, the bias rests on the differences alone, without the error indicator: {}."
)
_UNREFINED = (
    "with refine = false, the mesh is the model: its bias is left out of the error bar, and may be "
    "much larger."
)
_PROBED_TERMS = 8  # of the solves that tell one set of levels below the mesh from another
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
        degree: int | None = None,
        order: Sequence[str] | None = None,
    ) -> None:
        """Raises `InputError` for whatever can be seen to be wrong before any long work.

        The ranks of a `group` split the large levels. `terms` and `waves` go to the `Inputs`.
        A run that tailors the model to its problem gives the `degree` that it has chosen, and one
        that is resumed gives the head of its `order` of the terms.
        """
        self._stated, self._arguments = problem, (solver, terms, group, waves)
        if degree not in (None, problem.degree):
            problem = replace(problem, degree=degree)
        self.problem, self.hierarchy = problem, hierarchy
        self.name, self.quantities = problem.name, tuple(problem.quantities)
        mesh = hierarchy.mesh(0)
        self.inputs = inputs = Inputs(problem, mesh, terms, waves)
        forms, quantities = coarsest = discretise(problem, inputs, mesh)
        self._bounds = check_laws(forms, quantities)
        self._system = system = examine(forms)
        switches = system.switches or any(G.switches for G in quantities)
        laws = inputs.laws(forms.data.names)

        self.best_ratio = hierarchy.shrink ** min(2 * problem.degree, _BEST_ORDER)
        steps = system.steps or any(G.steps for G in quantities)
        self.continuous = all(law.continuous for law in laws) and not (switches or steps)
        rare = ceil(_PILOTS_PER_KURTOSIS * max(law.kurtosis for law in laws))
        self.first_samples = max(self.first_samples, rare)
        self.together = 1 if system.obstacle else LANES

        self._metric = forms.coefficient.metric
        mild = self._bounds.contrast <= _MILD and not system.has_data
        costs = costs_of(forms, quantities, mild, batched=system.obstacle is None)
        self.splits = Splits(hierarchy, costs, group if group and group.size > 1 else None)
        high_contrast = self._bounds.contrast_in_space > _HIGH_CONTRAST
        self.levels = Levels(coarsest, system, self.splits, solver, high_contrast)
        self._setup_seconds = 0.0
        self._centres: dict[int, Floats] = {}

        homogenises = problem.bilinear is None and all(G.homogenises for G in quantities)
        outlook_of = partial(
            ModeOutlook,
            hierarchy=hierarchy,
            degree=problem.degree,
            switches=switches,
            finest_whole=self.splits.finest_whole,
        )
        self.outlook = self._mixture = mixture = Mixture(
            inputs, forms.data.names, hierarchy, problem.degree, homogenises, outlook_of
        )
        if mixture.waves:
            self.diagonal = mixture
            self.accuracy += mixture.accuracy
        self.length = _cut_at(terms, inputs)
        self._examination = Examination(hierarchy)
        if not inputs.is_plain:
            self.first_terms = min(len(inputs.order.head), self.length or maxsize)
        elif degree and (self.length or inf) <= SHORT_SUM:
            self.first_terms = self.length or 0

        self.refinable = problem.refine
        # The indicator knows nothing of how a threshold magnifies the error, and takes one rank.
        whole = degree is not None and not self.splits.is_split(0)
        self.judges_level_0 = whole and self.continuous and self.refinable
        self._effort = Effort(
            costs,
            hierarchy,
            self.levels,
            self.splits,
            inputs,
            mixture,
            points_per_cell=forms.coefficient.shape[2],
            judges_level_0=self.judges_level_0,
        )
        self._erratic = np.array([is_erratic(G, mesh) for G in problem.goals.values()])
        if inputs.sources:
            self._erratic |= lie_inside_cells(np.vstack(list(inputs.sources.values())), mesh)
        self._moving_data = any(d.support and d.field.varies for _, d in forms.data.further)
        # A linear quantity is analytic in the factors, so it cannot be constant on a part of them.
        random = self.length != 0 and (not inputs.is_plain or inputs.own.law.variance > 0)
        kinked = not self.continuous or inputs.has_kinks(forms.data.fields)
        self._flat = random & np.array([G.assembled or bool(G.sign) or kinked for G in quantities])
        wild = self._flat.any() or self._bounds.contrast > _MILD or bool(forms.data.further)
        if degree and random and wild:
            self.tail_terms = min(self.length or TAIL_TERMS, TAIL_TERMS)

        self._notes = [*mesh.notes, *sorted(forms.on.notes)]
        if not problem.refine:
            self._notes.append(_UNREFINED)
        elif switches:
            self._notes.append(_SWITCH)
        self._notes += likely_slips(forms)
        if system.obstacle and solver == "batched":
            self._notes.append(f"PETSc ran, as the batched solver cannot take {system.obstacle}.")
        for note in self._notes:
            notices.info(f"warning: {note}")
        try:
            if high_contrast:
                self.accuracy += MOST_ROUNDING
                costs = replace(costs, falls_back=self.levels.usually_falls_back())
                self._effort = replace(self._effort, costs=costs)
            if costs.assembled or any(G.sign for G in quantities):
                require_finite_quantities(self.levels[0,], self.quantities)
            self._sort_the_terms(order)
        except InputError:
            self.close()
            raise

    def _sort_the_terms(self, stored: Sequence[str] | None) -> None:
        """Orders the leading terms as a stored run had them, or by their effects on level 0."""
        head = self.inputs.order.head
        if stored is not None and sorted(stored) == sorted(head):
            self._mixture.arrange(stored)
        elif len(set(head)) > 1:
            with suppress(SampleError):  # the run will meet this too, and can name the sample
                values = self.evaluate((0,), probing_points(len(head)))
                self._mixture.arrange(sorted_by_effect(head, values))
        self._setup_seconds = 0.0

    def close(self) -> None:
        """Frees what the garbage collector would not."""
        self.levels.close()

    def evaluate(self, level: Level, points: Floats, observer: Observer | None = None) -> Floats:
        start = perf_counter()
        try:
            evaluator = self.levels.evaluator(level)
            evaluator.data.prepare(points.shape[1])
        finally:  # a signal may end it
            self._setup_seconds += perf_counter() - start
        loading = kernel_seconds()
        values = evaluator.evaluate(self.inputs.factors(points), observer)
        self._setup_seconds += kernel_seconds() - loading
        return values

    def centre(self, level: int) -> Floats:
        """Returns the solution for the mean coefficient, laid out as in `Evaluator.solutions`."""
        if level not in self._centres:
            start = perf_counter()
            try:
                solutions = self.levels.evaluator((level,)).solutions(np.empty((1, 0)))
                self._centres[level] = next(solutions)[0].copy()
            finally:  # a signal may end it
                self._setup_seconds += perf_counter() - start
        return self._centres[level]

    def descend(self, spare_bytes: float) -> Floats:
        costs = self._effort.costs
        needed = costs.level_bytes(self.expected_cells((0,)), 0, batched=True)
        if needed <= spare_bytes and not costs.falls_back:
            self.levels.descend()
        self.below = len(self.levels.below)
        terms = _PROBED_TERMS if self.length is None else min(self.length, _PROBED_TERMS)
        factors = self.inputs.factors(0.2 + 0.6 * erratic_numbers(terms)[None])
        probes = [level.evaluate(factors) for level in self.levels.below.values()]
        return np.reshape(probes, (self.below, len(self.quantities)))

    def most_terms(self, level: int) -> int:
        if self.diagonal is None:
            return super().most_terms(level)
        unknowns = [self.levels.evaluator((n,)).sizes[1] for n in (level, 0)]
        return self._mixture.terms_below(unknowns[0] / unknowns[1])

    def error_of_level_0(self, terms: int) -> MeshError | None:
        start, pilots = perf_counter() - self._setup_seconds, pilot_waves(self.inputs, terms)
        try:
            mesh, symmetric = self.hierarchy.mesh(0), self._system.symmetric
            found = indicate(self.problem, self.inputs, mesh, pilots, symmetric)
            return found.against(self.levels.mean_unless_split(pilots, 0))
        except IndicatorError:
            return None
        finally:
            self._setup_seconds = perf_counter() - start

    def prepare(
        self, level: int, terms: int, on_root: OnRoot, choices: Choices, check: Callable[[], None]
    ) -> None:
        if not self.refinable:
            return
        start = perf_counter() - self._setup_seconds
        try:
            self._examination.reach(level, terms, on_root, choices, check, self._adaptation)
        finally:
            self._setup_seconds = perf_counter() - start

    def _adaptation(self, terms: int) -> Adaptation:
        """Returns what chooses the levels, by pilot samples with so many terms."""
        problem, inputs = self.problem, self.inputs
        pilots = pilot_factors(inputs, terms, scales=problem.is_diffusion)
        indicator = Indicator(
            partial(indicate, problem, inputs, pilots=pilots, symmetric=self._system.symmetric),
            partial(self.levels.mean_unless_split, pilots),
            self._effort.costs.indicator_seconds(*pilots.shape),
            problem.degree,
            self.judges_level_0,
            self._metric(),
        )
        everywhere = terms != self.length or not self.continuous or self._moving_data
        # On coarse meshes, the smooth error hides that of a point or an edge for long.
        singular = bool(self._erratic.any() or inputs.sources) or has_reentrant_edge(inputs.mesh)
        return Adaptation(
            self.hierarchy, indicator, self.best_ratio, everywhere, singular, self._moving_data
        )

    def step_to(self, level: int) -> LevelStep | None:
        records = self._examination.records
        return records[level].errors if level < len(records) else None

    def is_adapted(self, level: int) -> bool:
        return self.hierarchy.is_adapted(level)

    def switch_effect(self, level: int) -> float:
        return self._mixture.switch_effect(level)

    def is_erratic(self) -> np.ndarray:
        return self._erratic

    def may_be_flat(self) -> np.ndarray:
        return self._flat

    def plain(self) -> AbstractContextManager[ExtendedModel]:
        if self.problem is self._stated and not self.is_adapted(DEEPEST):
            return nullcontext(self)
        hierarchy = build_hierarchy(self._stated, self.hierarchy.geometry)
        order = self.inputs.order.head
        return closing(FiniteElementModel(self._stated, hierarchy, *self._arguments, order=order))

    def setup_seconds(self) -> float:
        return self._setup_seconds

    def cost(self, level: Level, terms: int) -> float:
        return self._effort.sample_seconds(level, terms)

    def slowdown(self, level: Level, terms: int) -> float:
        return self._effort.slowdown(level, terms)

    def setup_cost(self, level: Level, terms: int) -> float:
        return self._effort.setup_seconds(level, terms)

    def memory(self, level: Level, terms: int) -> float:
        return self._effort.memory(level, terms)

    def expected_cells(self, level: Level) -> float:
        return self._effort.cells(level)

    def is_split(self, level: Level) -> bool:
        return self.splits.is_split(*level)

    def facts(self, level: Level) -> LevelFacts:
        return self.levels.facts(level)

    def checksums(self) -> dict[Level, int]:
        order = crc32(" ".join(self.inputs.order.head).encode())
        return {level: checksum ^ order for level, checksum in self.levels.checksums().items()}

    def fingerprint(self) -> dict[str, dict[str, Any]]:
        return fingerprint(self._stated, self.hierarchy, self.inputs)

    def schedule(self, symmetrised: bool) -> Schedule:
        stated = file_details(self.problem).schedules.get("symmetric" if symmetrised else "plain")
        return stated or balanced_schedule(self._bounds.decay, self.best_ratio, symmetrised)

    def warnings(self, level: Level, terms: int) -> list[str]:
        notes = list(self._notes)
        if self.refinable and self._mixture.cut_effect(level[0], terms) > 0:
            notes.append(_CUT)
        rounding = EPSILON * self._bounds.contrast_in_space * self.expected_cells(level)
        if self.is_split(level) and rounding > _SPLIT_ROUNDING:
            notes.append(_ROUNDED.format(self._bounds.contrast_in_space))
        for number, record in enumerate(self._examination.records[: level[0] + 1]):
            if record.obstacle:
                return [*notes, _UNCHECKED.format(number, record.obstacle)]
        return notes

    def inputs_of(self, terms: int) -> dict[str, Ints]:
        if self.inputs.is_plain:
            return {OWN: np.arange(terms)} if self.length != 0 else {}
        names = [*self.inputs.names, *([OWN] if self.inputs.own.length != 0 else [])]
        return {name: self.inputs.order.places(name, terms) for name in names}

    def check_terms(self, terms: int) -> None:
        """Accepts any number. The expansion has checked it, and knows which modes are just zero."""

    def check_memory(self, spare_bytes: float) -> None:
        self._effort.require_room_for_waves(spare_bytes, self.refinable)


def _cut_at(terms: int | None, inputs: Inputs) -> int | None:
    """Returns the number of terms of a run that ends after `terms`, if that is given."""
    if terms is None or inputs.is_plain:  # a single expansion has ended there itself
        return inputs.length
    if inputs.length is not None and terms > inputs.length:
        raise InputError(f"--terms {terms}: the inputs have only {inputs.length}.")
    return terms
