"""Shares the samples that a ledger lacks among the workers, in chunks."""

from collections import defaultdict
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from functools import reduce
from math import ceil
from operator import add
from typing import Protocol

from mifem_dolfinx.sampling.chunks import (
    GROUPS,
    Chunk,
    Chunks,
    Queue,
    Stretch,
    block_size,
    chunk_size,
    workers_for_level,
)
from mifem_dolfinx.sampling.differences import Difference, Plan
from mifem_dolfinx.sampling.ledger import Ledger, Sum
from mifem_dolfinx.sampling.model import Level
from mifem_dolfinx.sampling.work import WorkModel


class Workers(Protocol):
    """The processes of a run. All of them call each method, and one of them is the root."""

    size: int

    def spread[R](
        self, task: Callable[[int], R], queues: Sequence[Queue], collect: Callable[[int, R], None]
    ) -> None:
        """Starts the tasks in order, and collects each result on the root as it arrives."""

    def on_root[R](self, function: Callable[[], R]) -> R:
        """Calls `function` once, and gives every caller its result."""

    def stoppable(self, patient: bool) -> AbstractContextManager[None]:
        """Marks work that a signal may end. If `patient`, it gets a few seconds to finish."""


class Progress(Protocol):
    """Shows the user how far a run has come."""

    def stage(self, text: str) -> None:
        """Says what the next samples are for."""

    def advance(self, fraction: float) -> None:
        """Says which fraction of the stage's work, set-up included, is done or in other hands."""


class Scheduler:
    """Decides how large the chunks are and who may draw them. No result depends on who does."""

    def __init__(self, work: WorkModel, workers: Workers, progress: Progress) -> None:
        self._work, self._workers, self._progress = work, workers, progress
        self._max_workers: dict[Level, float] = {}
        """How many workers have been allowed to build each level. Only the root keeps it."""
        self._setups: dict[Level, float] = {}
        """The modelled seconds of what has been built of each level. Only the root keeps it."""

    def block(self, difference: Difference) -> int:
        """Returns the number of samples that go to the model at once."""
        if self._is_split(difference):
            return 1
        return block_size(self._work.cost(difference), self._work.model.together)

    def missing[T: Sum](self, ledger: Ledger[T], counts: Plan) -> list[Stretch]:
        """Returns the samples that the root's ledger lacks for the counts, in the order of work.

        Levels with few workers and dear samples come first, so that cheap ones fill the gaps.
        """
        stretches = []
        for difference, count in counts.items():
            cost, size = self._work.cost(difference), 1
            if not self._is_split(difference):
                size = chunk_size(self.block(difference), cost, count)
            gaps = ledger[difference].aim(count, size)
            stretches += [
                Stretch(difference, gap, size, self._work.time(difference)) for gap in gaps
            ]
        self._allot_workers(stretches)
        stretches = [
            s._replace(max_workers=self._max_workers[s.difference.level]) for s in stretches
        ]
        stretches.sort(key=lambda stretch: (stretch.max_workers, -stretch.cost))
        return [stretch._replace(setup=self._further_setup(stretch)) for stretch in stretches]

    def run[T: Sum](
        self,
        stretches: list[Stretch],
        sum_of: Callable[[Chunk], T],
        keep: Callable[[Chunk, T], None],
        first_round: bool,
        part: tuple[float, float] = (0, 1),
    ) -> None:
        """Sums the stretches on all workers, a block at a time, and has the root `keep` the chunks.

        In the `first_round` a signal waits a little for the chunks that any estimate needs. The
        progress goes from the first fraction in `part` to the second.
        """
        chunks, several = Chunks(stretches), len({s.difference for s in stretches}) > 1
        furthest = 0

        def task(number: int) -> T:
            nonlocal furthest
            difference, samples = chunks[number]
            furthest = max(furthest, number)  # a rank may take over an earlier chunk
            self._progress.advance(part[0] + (part[1] - part[0]) * chunks.fraction(furthest))
            size = self.block(difference)
            blocks = (samples[first : first + size] for first in range(0, len(samples), size))
            needed = first_round and (several or samples.start == 0)
            split = self._is_split(difference)  # a rank must not leave its group in a solve
            with nullcontext() if split else self._workers.stoppable(patient=needed):
                return reduce(add, (sum_of(Chunk(difference, block)) for block in blocks))

        if stretches:
            self._workers.spread(task, chunks.queues(), lambda n, found: keep(chunks[n], found))

    def _allot_workers(self, stretches: list[Stretch]) -> None:
        """Sets how many workers may build each level that has samples to draw.

        A level's workers include those of the finer levels, so they have to cover that work too.
        """
        seconds, workers = defaultdict[Level, float](float), self._workers.size
        for stretch in stretches:
            seconds[stretch.difference.level] += len(stretch.samples) * stretch.cost
        by_terms = sorted((stretch.difference for stretch in stretches), key=lambda d: d.terms)
        for level, longest in {d.level: d for d in by_terms}.items():
            setup = self._work.setup_cost([longest]) if sum(level) > 0 else 0  # all have level 0
            finer = sum(due for other, due in seconds.items() if sum(other) >= sum(level))
            busy = finer / sum(seconds.values()) * workers
            most = workers_for_level(seconds[level], setup, busy, self._max_workers.get(level, 0))
            self._max_workers[level] = GROUPS if self._is_split(longest) else min(most, workers)

    def _further_setup(self, stretch: Stretch) -> float:
        """Returns the seconds of building the levels and modes that no earlier stretch has needed.

        Each worker that may draw the stretch builds its own.
        """
        seconds = 0.0
        for _, level, terms in stretch.difference.solves:
            known = self._setups.get(level, 0)
            self._setups[level] = max(known, self._work.model.setup_cost(level, terms))
            seconds += self._setups[level] - known
        chunks = ceil(len(stretch.samples) / stretch.size)
        return seconds * min(stretch.max_workers or 1, self._workers.size, chunks)

    def _is_split(self, difference: Difference) -> bool:
        return self._work.model.is_split(difference.level)
