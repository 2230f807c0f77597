"""Draws the samples of many differences in chunks, and merges the chunks in a fixed order."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import accumulate, batched
from math import floor, inf, log2
from typing import NamedTuple, Protocol

from numpy.random import SeedSequence

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.differences import Difference, most_terms
from mifem_dolfinx.estimator.draw import draw
from mifem_dolfinx.estimator.model import Level, Model
from mifem_dolfinx.estimator.samplers import Sampler
from mifem_dolfinx.estimator.tally import Tally

# Chunks are short enough to balance the ranks, and long enough to hide Python's overhead.
_CHUNK_SECONDS = 0.03
_CHUNK_SAMPLES = (8, 1 << 14)
_CHUNKS_PER_RANK = 512  # between two merges, which bounds the memory for unmerged chunks

type Plan = Mapping[Difference, int]
"""The number of samples of each difference."""


class Workers(Protocol):
    size: int

    def map[T, R](self, function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        """Starts the tasks in order, and gives every caller all results in order."""

    def on_root[R](self, function: Callable[[], R]) -> R:
        """Calls `function` once, and gives every caller its result."""


class Progress(Protocol):
    def stage(self, text: str) -> None:
        """Says what the next samples are for."""

    def advance(self, fraction: float) -> None:
        """So much of the stage's work has been started."""


class Chunk(NamedTuple):
    difference: Difference
    samples: range


class Sampling:
    """The tallies so far. They depend on the seed and the counts, never on the workers."""

    def __init__(
        self,
        model: Model,
        sampler: Sampler,
        seed: int,
        workers: Workers,
        progress: Progress,
    ) -> None:
        self.model, self.sampler, self.seed = model, sampler, seed
        self.workers, self.progress = workers, progress
        self.tallies: dict[Difference, Tally] = {}
        self._costs: dict[Difference, float] = {}
        # What a sampler has to load is set-up, and must not pass for the speed of its samples.
        sampler.points(SeedSequence(seed), range(2 * sampler.replicates), 1)

    def cost(self, difference: Difference) -> float:
        """The modelled seconds of one sample, with its twin."""
        if difference not in self._costs:
            self._costs[difference] = sum(
                self._solve_cost(level, terms) * (1 + self.sampler.has_twin(difference, terms))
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

    def extend(self, counts: Plan) -> None:
        """Brings each difference up to its count, keeping the samples that it has."""
        missing = {d: range(self.count(d), count) for d, count in counts.items()}
        total = sum(len(samples) * self.cost(d) for d, samples in missing.items())
        done = 0.0
        for chunks in batched(self.chunks(missing), _CHUNKS_PER_RANK * self.workers.size):
            costs = (len(chunk.samples) * self.cost(chunk.difference) for chunk in chunks)
            *before, done = accumulate(costs, initial=done)
            tasks = [(chunk, work / total) for chunk, work in zip(chunks, before, strict=True)]
            for (difference, _), tally in zip(
                chunks, self.workers.map(self._draw, tasks), strict=True
            ):
                known = self.tallies.get(difference)
                self.tallies[difference] = known + tally if known else tally

    def _solve_cost(self, level: Level, terms: int) -> float:
        if not 0 < (cost := self.model.cost(level, terms)) < inf:
            raise InputError(f"{self.model.name}: cost({level}, {terms}) is {cost}, not positive.")
        return cost

    def _draw(self, task: tuple[Chunk, float]) -> Tally:
        chunk, fraction = task
        self.progress.advance(fraction)
        return draw(self.model, self.sampler, self.seed, *chunk)

    def chunks(self, missing: Mapping[Difference, range]) -> Iterator[Chunk]:
        """Expensive samples first, so that cheap ones fill the gaps at the end."""
        for difference in sorted(missing, key=self.cost, reverse=True):
            least, most = _CHUNK_SAMPLES
            size = min(max(2 ** floor(log2(_CHUNK_SECONDS / self.cost(difference))), least), most)
            samples = missing[difference]
            for first in range(0, len(samples), size):
                yield Chunk(difference, samples[first : first + size])
