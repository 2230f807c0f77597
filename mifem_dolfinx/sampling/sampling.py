"""Draws the samples of many differences, and keeps their sums."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import partial
from math import inf
from time import perf_counter

import numpy as np
from numpy.random import SeedSequence

from mifem_dolfinx.errors import OutOfTimeError, SampleError, StoppedError
from mifem_dolfinx.sampling.chunks import Chunk
from mifem_dolfinx.sampling.differences import Difference, Plan
from mifem_dolfinx.sampling.draw import Drawn, draw
from mifem_dolfinx.sampling.field_sums import FieldRecord, FieldSums
from mifem_dolfinx.sampling.importance import TAIL_TERMS, Stretch, find_stretch, with_events
from mifem_dolfinx.sampling.ledger import Ledger, empty_ledger
from mifem_dolfinx.sampling.model import Choices, Level, MeshError, Model, extended
from mifem_dolfinx.sampling.requests import Target
from mifem_dolfinx.sampling.samplers import Sampler
from mifem_dolfinx.sampling.scheduler import Progress, Scheduler, Workers
from mifem_dolfinx.sampling.tally import Block, Tally
from mifem_dolfinx.sampling.work import WorkModel
from mifem_dolfinx.support.arrays import Floats

_PROBES, _PROBING_SECONDS = 512, 0.2  # the solves that look for heavy tails, and their usual time
_MOST_RECORDED = 1 << 25  # values of one difference, which take 270 MB


class Sampling:
    """The tallies of one run so far. They depend on the seed and the counts, never on the workers.

    The methods that draw or look up samples are collective.
    """

    def __init__(
        self,
        model: Model,
        sampler: Sampler,
        seed: int,
        workers: Workers,
        progress: Progress,
        ledger: Ledger[Tally] | None = None,
        choices: Choices | None = None,
        statistics: Sequence[Target] = (),
        purpose: str = "",
    ) -> None:
        """Starts a run, which goes on from the root's `ledger` and `choices` of an earlier one.

        For any `statistics`, the root keeps the samples' values. Runs that share their `choices`
        and not their ledger have a `purpose` each, and so weights of their own.
        """
        self.statistics, self.purpose = tuple(statistics), purpose
        self.blocks: dict[Difference, tuple[Block, ...]] = {}
        """The values behind each tally, which only the root has."""
        self._choices = {} if choices is None else choices
        self.model, self.seed = extended(model), seed
        self.sampler = sampler.for_many_terms() if self.model.diagonal else sampler
        if statistics:
            most = _MOST_RECORDED >> (len(self.model.quantities) - 1).bit_length()
            self.sampler = replace(self.sampler, most_samples=min(sampler.most_samples, most))
        if construct := sampler.points_for_model:
            points = workers.on_root(partial(construct, self.model, self._choices))
            self.sampler = replace(self.sampler, points=points)
        self.workers, self.progress = workers, progress
        self.work = WorkModel(self.model, self.sampler)
        self.scheduler = Scheduler(self.work, workers, progress)
        self.tallies: dict[Difference, Tally] = {}
        self.fields: FieldRecord | None = None
        """If it is set, the solves of the samples are summed for the fields too."""
        self.reused = 0
        """The number of samples that were found in the ledger."""
        self.error_of_level_0: MeshError | None = None
        """What the error indicator says of level 0 with all the terms that it resolves."""
        self._ledger: Ledger[Tally] = empty_ledger() if ledger is None else ledger
        # What a sampler has to load is set-up, and must not pass for the speed of its samples.
        sampler.points(SeedSequence(seed), range(2 * sampler.replicates), 1)

    def modelled_seconds(self) -> float:
        """Returns the time that all the work so far takes one rank, by the work model."""
        return self.modelled_sample_seconds() + self.work.setup_cost(self.tallies)

    def modelled_sample_seconds(self) -> float:
        """Returns the part of `modelled_seconds` that is not set-up."""
        return sum(tally.count * self.work.cost(d) for d, tally in self.tallies.items())

    def count(self, difference: Difference) -> int:
        """Returns the number of samples that a difference has."""
        return self.tallies[difference].count if difference in self.tallies else 0

    def stored(self) -> dict[Difference, list[int]]:
        """Returns for each difference the counts that the ledger can give without drawing."""
        return self.workers.on_root(lambda: {d: sorted(a.reached) for d, a in self._ledger.items()})

    def prepare(self, level: Level, terms: int, seconds: float = inf) -> None:
        """Has the model choose its meshes up to a level, for the first truncation of `terms`.

        Raises:
            OutOfTimeError: The `seconds` ran out.
            StoppedError: A signal came.
        """
        deadline, first_round = perf_counter() + seconds, not self.tallies

        def on_root[R](function: Callable[[], R]) -> R:
            def stoppable() -> R:
                with self.workers.stoppable(patient=first_round):
                    return function()

            return self.workers.on_root(stoppable)

        def check() -> None:
            if perf_counter() > deadline:
                raise OutOfTimeError

        self.model.prepare(max(level, default=0), terms, on_root, self._choices, check)
        self.work.forget()

    def judge_level_0(self, terms: int) -> None:
        """Sets `error_of_level_0`, from samples with so many terms. A signal may stop it."""
        key = f"level 0 alone with {terms} terms{self.purpose}"

        def found() -> Floats | None:
            if self._choices.get(key) is None:
                with self.workers.stoppable(patient=not self.tallies):
                    error = self.model.error_of_level_0(terms)
                self._choices[key] = None if error is None else np.array(error)
            return self._choices[key]

        if self.error_of_level_0 is None and (rows := self.workers.on_root(found)) is not None:
            self.error_of_level_0 = MeshError(*rows)

    def weigh_the_tails(self) -> None:
        """Has all later samples drawn by importance, if there is a heavy tail or a rare event."""
        model, events = self.model, [t for t in self.statistics if t.kind != "std"]
        terms = min(TAIL_TERMS, inf if model.length is None else model.length) if events else 0
        if not (terms := model.tail_terms or int(terms)):
            return
        level = self.probed_level(terms)
        solves = max(int(_PROBING_SECONDS / model.cost(level, terms)), _PROBES // 4)

        def found() -> list[Floats]:
            probe = partial(_probe, model, level)
            if events:
                return list(with_events(probe, terms, solves, events) or ())
            return list(find_stretch(probe, terms, solves) or ())

        if stored := self.chosen(f"stretch{self.purpose}", found):
            self.sampler = replace(self.sampler, stretch=Stretch(*stored))

    def probed_level(self, terms: int) -> Level:
        """Returns the level on which a few hundred solves are cheap, and show the most."""
        model = self.model
        # Level 0 may have too few unknowns to show how a quantity varies.
        # A level below it may miss an event altogether.
        coarsest = 0 if model.may_be_flat().any() else -model.below
        numbers = range(int(model.refinable), coarsest - 1, -1)
        levels = [(number,) * model.directions for number in numbers]
        cheap = (level for level in levels if _PROBES * model.cost(level, terms) < _PROBING_SECONDS)
        return next(cheap, levels[-1])

    def chosen(self, key: str, find: Callable[[], list[Floats]]) -> list[Floats]:
        """Returns what the root finds, unless an earlier run has. A signal may stop it."""

        def found() -> list[Floats]:
            if key not in self._choices:
                with self.workers.stoppable(patient=True):
                    self._choices[key] = find()
            return list(self._choices[key])

        return self.workers.on_root(found)

    def extend(
        self, counts: Plan, seconds: float = inf, part: tuple[float, float] = (0, 1)
    ) -> None:
        """Brings each difference up to its count, keeping the samples that it has.

        If a signal stops it, or the `seconds` run out, `tallies` has what was drawn until then.
        The progress shows them as this `part` of their stage's work.
        """
        deadline = perf_counter() + seconds
        wanted = {d: count for d, count in counts.items() if count > self.count(d)}
        fields = self.fields

        def drawn(chunk: Chunk) -> Drawn:
            # A rank must not leave its group alone with a split level.
            if perf_counter() > deadline and not self.model.is_split(chunk.difference.level):
                raise OutOfTimeError
            records, solver = bool(self.statistics), fields.solver if fields else None
            return draw(self.model, self.sampler, self.seed, *chunk, records, solver)

        def keep(chunk: Chunk, found: Drawn) -> None:
            self._ledger[chunk.difference].add(chunk.samples, found.tally)
            if fields:
                fields.ledger[chunk.difference].add(chunk.samples, found.fields)

        if fields:
            self.workers.on_root(lambda: fields.drop_unmatched(self._ledger, wanted))
        stretches = self.workers.on_root(lambda: self.scheduler.missing(self._ledger, wanted))
        self.reused += sum(count - self.count(d) for d, count in wanted.items())
        self.reused -= sum(len(stretch.samples) for stretch in stretches)
        try:
            if fields:
                self._align(fields, wanted, {stretch.difference for stretch in stretches})
            self.scheduler.run(stretches, drawn, keep, first_round=not self.tallies, part=part)
        except (StoppedError, OutOfTimeError):
            self._share_totals(wanted)
            raise
        self._share_totals(wanted)

    def complete_fields(self, counts: Plan) -> None:
        """Has the root's ledger of the fields reach these final counts, and drop most others."""
        if fields := self.fields:
            self._solve_again(fields, counts)
            self.workers.on_root(lambda: fields.thin_out(self._ledger, counts))

    def _align(self, fields: FieldRecord, wanted: Plan, drawn: set[Difference]) -> None:
        """Prepares the sums of the fields for the chunks that the tallies of `drawn` wait for."""

        def follow() -> None:
            # A round that is cut short may leave the estimate at the counts before it.
            fields.thin_out(self._ledger, {d: self.count(d) for d in drawn})
            for difference in drawn:
                fields.ledger[difference].follow(self._ledger[difference])

        if lacking := self.workers.on_root(lambda: fields.lacking(self._ledger, wanted, drawn)):
            self._solve_again(fields, lacking)
        self.workers.on_root(follow)

    def _solve_again(self, fields: FieldRecord, counts: Plan) -> None:
        """Solves those of the first samples whose sums the ledger of the fields lacks."""

        def sums(chunk: Chunk) -> FieldSums:
            return draw(self.model, self.sampler, self.seed, *chunk, False, fields.solver).fields

        def keep(chunk: Chunk, found: FieldSums) -> None:
            fields.ledger[chunk.difference].add(chunk.samples, found)

        stretches = self.workers.on_root(lambda: self.scheduler.missing(fields.ledger, counts))
        self.scheduler.run(stretches, sums, keep, first_round=not self.tallies)

    def _share_totals(self, differences: Iterable[Difference]) -> None:
        def without_values() -> dict[Difference, Tally]:
            totals = {d: total for d in differences if (total := self._ledger[d].total) is not None}
            self.blocks |= {d: total.blocks for d, total in totals.items()}
            return {d: replace(t, blocks=()) if t.blocks else t for d, t in totals.items()}

        self.tallies |= self.workers.on_root(without_values)


def _probe(model: Model, level: Level, points: Floats) -> Floats:
    """Returns the values at points so extreme that some may fail, with NaN for those."""
    try:
        return np.asarray(model.evaluate(level, points), dtype=float).reshape(len(points), -1)
    except SampleError:
        if len(points) == 1:
            return np.full((1, len(model.quantities)), np.nan)
        return np.vstack([_probe(model, level, half) for half in np.array_split(points, 2)])
