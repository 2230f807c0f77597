"""Every sum that has been computed, from chunks that arrive in any order.

Chunks are added in the order of their samples, so the bits do not depend on who drew them or when.
The sum at each count that a run has asked for is kept. A run that is repeated therefore meets the
same numbers, takes the same decisions, and draws nothing until it has caught up.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import Protocol, Self

from mifem_dolfinx.sampling.differences import Difference


class Sum(Protocol):
    def __add__(self, other: Self) -> Self:
        """Of this one's samples, and then the other's."""


@dataclass
class Account[T: Sum]:
    """Of one difference."""

    reached: dict[int, T] = field(default_factory=dict)
    """The sum of the first n samples, for each n that was asked for."""
    begun: dict[int, T] = field(default_factory=dict)
    """The same, on the way to a larger n."""
    early: dict[range, T] = field(default_factory=dict)
    """Chunks that wait for one before them."""
    _count = _wanted = _size = 0

    def aim(self, count: int, size: int) -> list[range]:
        """Prepares for chunks of `size` up to `count`, and tells which samples are missing."""
        self._count = max((n for n in self.reached | self.begun if n <= count), default=0)
        self._wanted, self._size = count, size
        for samples in [s for s in self.early if s.start < count and not self._fits(s)]:
            del self.early[samples]  # cut for another count
        self._merge()
        known = sorted((s.start, s.stop) for s in self.early if s.start < count)
        edges = [self._count, *(edge for pair in known for edge in pair), count]
        return [range(a, b) for a, b in zip(edges[::2], edges[1::2], strict=True) if a < b]

    def add(self, samples: range, chunk: T) -> None:
        self.early[samples] = chunk
        self._merge()

    @property
    def total(self) -> T | None:
        """As far towards its aim as there is no gap."""
        return self.reached.get(self._count, self.begun.get(self._count))

    def _chunk(self, start: int) -> range:
        return range(start, min(start + self._size, self._wanted))

    def _fits(self, samples: range) -> bool:
        offset = samples.start - self._count
        return offset >= 0 and offset % self._size == 0 and samples == self._chunk(samples.start)

    def _merge(self) -> None:
        while (samples := self._chunk(self._count)) in self.early:
            before, chunk = self.total, self.early[samples]
            self.begun[samples.stop] = chunk if before is None else before + chunk
            self.begun.pop(self._count, None)
            del self.early[samples]
            self._count = samples.stop
        if self._count == self._wanted and self._count in self.begun:
            self.reached[self._count] = self.begun.pop(self._count)


type Ledger[T: Sum] = defaultdict[Difference, Account[T]]


def empty_ledger[T: Sum]() -> Ledger[T]:
    return defaultdict(Account)
