"""Every sum that has been computed, from chunks that arrive in any order.

Chunks are added in the order of their samples, so the bits do not depend on who drew them or when.
The sum at each count that a run has asked for is kept. A run that is repeated therefore meets the
same numbers, takes the same decisions, and draws nothing until it has caught up.
"""

from collections import defaultdict
from collections.abc import Container
from dataclasses import dataclass, field
from typing import Any, Protocol, Self

from mifem_dolfinx.sampling.differences import Difference


class Sum(Protocol):
    """Anything that is added up over samples."""

    def __add__(self, other: Self) -> Self:
        """Returns the sum over this one's samples followed by the other's."""


@dataclass
class Account[T: Sum]:
    """The sums of one difference."""

    reached: dict[int, T] = field(default_factory=dict)
    """The sum of the first n samples, for each n that was asked for."""
    begun: dict[int, T] = field(default_factory=dict)
    """The sum of the first n samples, where n is on the way to a count that was asked for."""
    early: dict[range, T] = field(default_factory=dict)
    """The chunks that have arrived, and wait for one before them."""
    _count = _wanted = _size = 0

    def aim(self, count: int, size: int) -> list[range]:
        """Prepares for chunks of `size` up to `count`, and returns the samples that are missing."""
        self._count = max((n for n in self.reached | self.begun if n <= count), default=0)
        self._wanted, self._size = count, size
        for samples in [s for s in self.early if s.start < count and not self._fits(s)]:
            del self.early[samples]  # cut for another count
        self._merge()
        known = sorted((s.start, s.stop) for s in self.early if s.start < count)
        edges = [self._count, *(edge for pair in known for edge in pair), count]
        return [range(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]

    def follow(self, other: "Account[Any]") -> None:
        """Prepares for the same chunks as another account. It must have a sum at that `count`."""
        self._count, self._wanted, self._size = other._count, other._wanted, other._size
        self.early = {samples: s for samples, s in self.early.items() if samples in other.early}

    def has(self, count: int) -> bool:
        """Tells whether it holds the sum of the first `count` samples."""
        return count in self.reached or count in self.begun

    def keep_only(self, counts: Container[int]) -> None:
        """Drops the sums of the first samples at all other counts."""
        self.reached = {n: total for n, total in self.reached.items() if n in counts}
        self.begun = {n: total for n, total in self.begun.items() if n in counts}

    def add(self, samples: range, chunk: T) -> None:
        """Takes the sum over one chunk."""
        self.early[samples] = chunk
        self._merge()

    @property
    def count(self) -> int:
        """The number of samples in `total`."""
        return self._count

    @property
    def total(self) -> T | None:
        """The sum of the first samples, as far towards the aim as they have no gap."""
        return self.reached.get(self._count, self.begun.get(self._count))

    def _chunk(self, start: int) -> range:
        return range(start, min(start + self._size, self._wanted))

    def _fits(self, samples: range) -> bool:
        """Tells whether these samples are one of the chunks on the way to the aim."""
        offset = samples.start - self._count
        return offset >= 0 and offset % self._size == 0 and samples == self._chunk(samples.start)

    def _merge(self) -> None:
        """Adds the waiting chunks that follow on from the total."""
        while (samples := self._chunk(self._count)) in self.early:
            before, chunk = self.total, self.early[samples]
            self.begun[samples.stop] = chunk if before is None else before + chunk
            self.begun.pop(self._count, None)
            del self.early[samples]
            self._count = samples.stop
        if self._count == self._wanted and self._count in self.begun:
            self.reached[self._count] = self.begun.pop(self._count)


type Ledger[T: Sum] = defaultdict[Difference, Account[T]]
"""The account of each difference."""


def empty_ledger[T: Sum]() -> Ledger[T]:
    """Returns a ledger that opens an account for a difference when it is first asked for."""
    return defaultdict(Account)
