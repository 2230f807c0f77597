"""Cuts the samples that are still missing into chunks, the units of work."""

from bisect import bisect_right
from collections.abc import Iterable
from itertools import accumulate, groupby
from math import ceil, floor, inf, log2
from typing import NamedTuple

from mifem_dolfinx.sampling.differences import Difference

# A block goes to the model at once. It hides Python's overhead, and still fits the cache.
_BLOCK_SECONDS, _BLOCK_SAMPLES = 0.03, 1 << 14
# A chunk is as long, unless a difference has so many that one rank could not merge them in time.
_MANY_CHUNKS, _CHUNK_SECONDS = 4096, 1.0
# A worker joins a level that takes a while to build only for a fair share of that time in samples.
_SLOW_SETUP, _FAIR_SHARE = 0.1, 0.25
_MISJUDGED = 3  # the factor by which the work model may underrate a level

GROUPS = 0
"""In place of a limit on the workers: every group of ranks does each of its tasks together."""


class Queue(NamedTuple):
    """Consecutive tasks that the same workers take. The queues of a round count them from 0."""

    tasks: range
    max_workers: float = inf
    """The number of workers that may take them, which are always the same ones."""


class Chunk(NamedTuple):
    """The samples of one difference that a worker draws as one task."""

    difference: Difference
    samples: range


class Stretch(NamedTuple):
    """Consecutive samples of one difference, which are cut into chunks of `size`."""

    difference: Difference
    samples: range
    size: int
    cost: float
    """The modelled seconds of one sample."""
    max_workers: float = inf
    setup: float = 0.0
    """The modelled seconds that all workers together spend on building what it is first to need."""


def block_size(cost: float, together: int) -> int:
    """Returns the samples in a block, given the seconds of one and the model's batch width."""
    return max(min(_power_of_two_below(_BLOCK_SECONDS / cost), _BLOCK_SAMPLES), together)


def chunk_size(block: int, cost: float, count: int) -> int:
    """Returns the samples in a chunk, for a difference that is to have `count` of them.

    The number of ranks has no say, because the sums depend on the chunks in their last bits.
    """
    seconds = min(max(cost * count / _MANY_CHUNKS, _BLOCK_SECONDS), _CHUNK_SECONDS)
    return block * _power_of_two_below(seconds / cost / block)


def workers_for_level(seconds: float, setup_seconds: float, needed: float, before: float) -> float:
    """Returns how many workers should build a level that has `seconds` of samples to draw.

    Those samples keep `needed` workers busy. The workers that built it `before` stay, and a
    newcomer is of use only if they leave it work to do. The number is a power of two, so that there
    are few queues.
    """
    if setup_seconds < _SLOW_SETUP:
        return inf
    worthwhile = seconds / setup_seconds / (1 if before else _FAIR_SHARE)
    return max(2 ** ceil(log2(max(min(worthwhile, _MISJUDGED * needed), 1))), before)


class Chunks:
    """The chunks of some stretches, as a sequence that takes no memory for its items."""

    def __init__(self, stretches: Iterable[Stretch]) -> None:
        self._stretches = list(stretches)
        lengths = (-(-len(stretch.samples) // stretch.size) for stretch in self._stretches)
        self._first = list(accumulate(lengths, initial=0))
        seconds = (s.setup + len(s.samples) * s.cost for s in self._stretches)
        self._work = list(accumulate(seconds, initial=0))

    def __len__(self) -> int:
        return self._first[-1]

    def __getitem__(self, number: int) -> Chunk:
        place, skipped = self._find(number)
        difference, samples, size, *_ = self._stretches[place]
        return Chunk(difference, samples[skipped : skipped + size])

    def queues(self) -> list[Queue]:
        """Returns the numbers of the chunks, grouped by the limit on their workers."""
        queues, first = [], 0
        for max_workers, stretches in groupby(self._stretches, lambda stretch: stretch.max_workers):
            last = first + len(list(stretches))
            queues.append(Queue(range(self._first[first], self._first[last]), max_workers))
            first = last
        return queues

    def fraction(self, number: int) -> float:
        """Returns the fraction of all the work that lies in the chunks before this one.

        A stretch's set-up is part of its first chunk.
        """
        place, skipped = self._find(number)
        stretch = self._stretches[place]
        done = stretch.setup + skipped * stretch.cost if skipped else 0
        return (self._work[place] + done) / self._work[-1]

    def _find(self, number: int) -> tuple[int, int]:
        """Returns the stretch that holds a chunk, and how many of its samples come before that."""
        place = bisect_right(self._first, number) - 1
        return place, (number - self._first[place]) * self._stretches[place].size


def _power_of_two_below(most: float) -> int:
    return int(2 ** floor(log2(max(most, 1))))
