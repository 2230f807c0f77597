"""Draws the samples of many differences in chunks, and keeps their sums."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from math import inf
from operator import add
from time import perf_counter
from typing import Protocol

from numpy.random import SeedSequence

from mifem_dolfinx.errors import InputError, OutOfTimeError, StoppedError
from mifem_dolfinx.sampling.chunks import (
    GROUPS,
    Chunk,
    Chunks,
    Queue,
    Stretch,
    block_size,
    chunk_size,
    crew_size,
)
from mifem_dolfinx.sampling.differences import Difference, most_terms
from mifem_dolfinx.sampling.draw import draw
from mifem_dolfinx.sampling.ledger import Ledger, Sum, empty_ledger
from mifem_dolfinx.sampling.model import ExtendedModel, Level, Model, diagonal_of
from mifem_dolfinx.sampling.samplers import Sampler
from mifem_dolfinx.sampling.tally import Tally

type Plan = Mapping[Difference, int]
"""The number of samples of each difference."""


class Workers(Protocol):
    size: int

    def spread[R](
        self, task: Callable[[int], R], queues: Sequence[Queue], collect: Callable[[int, R], None]
    ) -> None:
        """Starts the tasks in order, and collects each result on the root as it arrives."""

    def on_root[R](self, function: Callable[[], R]) -> R:
        """Calls `function` once, and gives every caller its result."""

    def stoppable(self, patient: bool) -> AbstractContextManager[None]:
        """Around work that a signal may end. If `patient`, it gets a few seconds to finish."""


class Progress(Protocol):
    def stage(self, text: str) -> None:
        """Says what the next samples are for."""

    def advance(self, fraction: float) -> None:
        """So much of the stage's work has been started."""


class Sampling:
    """The tallies so far. They depend on the seed and the counts, never on the workers."""

    def __init__(
        self, model: Model, sampler: Sampler, seed: int, workers: Workers, progress: Progress
    ) -> None:
        self.model, self.seed = model, seed
        self.sampler = sampler.padded() if diagonal_of(model) else sampler
        self.workers, self.progress = workers, progress
        self.tallies: dict[Difference, Tally] = {}
        self.ledger: Ledger[Tally] = empty_ledger()
        """Only the root keeps it."""
        self.reused = 0
        """The samples that were found in the ledger."""
        self.crews: dict[Level, float] = {}
        """How many workers have been let build each level. Only the root keeps it."""
        self._costs: dict[Difference, float] = {}
        # What a sampler has to load is set-up, and must not pass for the speed of its samples.
        sampler.points(SeedSequence(seed), range(2 * sampler.replicates), 1)

    def cost(self, difference: Difference) -> float:
        """The modelled seconds of one sample, with its twin."""
        if difference not in self._costs:
            self._costs[difference] = sum(
                self._solve_cost(level, terms) * (1 + self.sampler.is_antithetic(difference, terms))
                for _, level, terms in difference.solves
            )
        return self._costs[difference]

    def setup_cost(self, differences: Iterable[Difference]) -> float:
        return sum(self.model.setup_cost(*pair) for pair in most_terms(differences).items())

    def memory(self, differences: Iterable[Difference]) -> float:
        """Of a rank that comes to hold all their levels, as any rank may."""
        return sum(self.model.memory(*pair) for pair in most_terms(differences).items())

    def modelled_seconds(self) -> float:
        """Of all the work so far, on one rank."""
        samples = sum(tally.count * self.cost(d) for d, tally in self.tallies.items())
        return samples + self.setup_cost(self.tallies)

    def count(self, difference: Difference) -> int:
        return self.tallies[difference].count if difference in self.tallies else 0

    def block(self, difference: Difference) -> int:
        """The samples that are drawn at once."""
        split = self._is_split(difference)
        return 1 if split else block_size(self.cost(difference), self.model.together)

    def stored(self) -> dict[Difference, list[int]]:
        """The counts that can be had without drawing."""
        return self.workers.on_root(lambda: {d: sorted(a.reached) for d, a in self.ledger.items()})

    def extend(self, counts: Plan, seconds: float = inf) -> None:
        """Brings each difference up to its count, keeping the samples that it has.

        If a signal stops it, or the `seconds` run out, `tallies` has what was drawn until then.
        """
        deadline = perf_counter() + seconds
        wanted = {d: count for d, count in counts.items() if count > self.count(d)}

        def tally(chunk: Chunk) -> Tally:
            # A rank must not leave its group alone with a split level.
            if perf_counter() > deadline and not self._is_split(chunk.difference):
                raise OutOfTimeError
            return draw(self.model, self.sampler, self.seed, *chunk)

        stretches = self.workers.on_root(lambda: self.missing(self.ledger, wanted))
        self.reused += sum(count - self.count(d) for d, count in wanted.items())
        self.reused -= sum(len(stretch.samples) for stretch in stretches)
        try:
            self._draw(self.ledger, stretches, tally)
        except (StoppedError, OutOfTimeError):
            self._update(wanted)
            raise
        self._update(wanted)

    def fill[T: Sum](self, ledger: Ledger[T], counts: Plan, sum_of: Callable[[Chunk], T]) -> None:
        """Brings another ledger of the root's up to the counts."""
        self._draw(ledger, self.workers.on_root(lambda: self.missing(ledger, counts)), sum_of)

    def _draw[T: Sum](
        self, ledger: Ledger[T], stretches: list[Stretch], sum_of: Callable[[Chunk], T]
    ) -> None:
        chunks, several = Chunks(stretches), len({s.difference for s in stretches}) > 1

        def task(number: int) -> T:
            difference, samples = chunks[number]
            self.progress.advance(chunks.fraction(number))
            size = self.block(difference)
            blocks = (samples[first : first + size] for first in range(0, len(samples), size))
            first_estimate = not self.tallies and (several or samples.start == 0)
            split = self._is_split(difference)  # a rank must not leave its group in a solve
            with nullcontext() if split else self.workers.stoppable(first_estimate):
                return reduce(add, (sum_of(Chunk(difference, block)) for block in blocks))

        def collect(number: int, found: T) -> None:
            difference, samples = chunks[number]
            ledger[difference].add(samples, found)

        if stretches:
            self.workers.spread(task, chunks.queues(), collect)

    def missing[T: Sum](self, ledger: Ledger[T], counts: Plan) -> list[Stretch]:
        """Small crews and expensive samples first, so that cheap ones fill the gaps at the end."""
        stretches = []
        for d, count in counts.items():
            cost = self.cost(d)
            size = 1 if self._is_split(d) else chunk_size(self.block(d), cost, count)
            stretches += [Stretch(d, gap, size, cost) for gap in ledger[d].aim(count, size)]
        self._enlist(stretches)
        stretches = [s._replace(max_workers=self.crews[s.difference.level]) for s in stretches]
        return sorted(stretches, key=lambda stretch: (stretch.max_workers, -stretch.cost))

    def _enlist(self, stretches: list[Stretch]) -> None:
        """A level's max_workers includes those of the finer levels, so it has to cover their work too."""
        due, workers = defaultdict[Level, float](float), self.workers.size
        for stretch in stretches:
            due[stretch.difference.level] += len(stretch.samples) * stretch.cost
        by_terms = sorted((stretch.difference for stretch in stretches), key=lambda d: d.terms)
        for level, d in {d.level: d for d in by_terms}.items():
            setup = self.setup_cost([d]) if any(level) else 0  # every worker has level 0
            share = sum(s for other, s in due.items() if sum(other) >= sum(level)) / sum(
                due.values()
            )
            max_workers = crew_size(due[level], setup, share * workers, self.crews.get(level, 0))
            self.crews[level] = GROUPS if self._is_split(d) else min(max_workers, workers)

    def _update(self, differences: Iterable[Difference]) -> None:
        totals = self.workers.on_root(lambda: {d: self.ledger[d].total for d in differences})
        self.tallies |= {d: tally for d, tally in totals.items() if tally is not None}

    def _is_split(self, difference: Difference) -> bool:
        return isinstance(self.model, ExtendedModel) and self.model.is_split(difference.level)

    def _solve_cost(self, level: Level, terms: int) -> float:
        if not 0 < (cost := self.model.cost(level, terms)) < inf:
            raise InputError(f"{self.model.name}: cost({level}, {terms}) is {cost}, not positive.")
        return cost
