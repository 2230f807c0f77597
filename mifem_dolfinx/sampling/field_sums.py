"""What a run keeps of the solutions themselves, for the fields of u.

The samples of a difference are dealt out to a few independent groups, whose scatter gives the
standard errors. Each group has arrays of the size of a mesh, so few counts keep their sums.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.sampling.differences import Difference, Plan, Solve
from mifem_dolfinx.sampling.ledger import Ledger
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats, Ints

# A standard error from 8 groups scatters by 27 %. From 16 it would by 18 %, in twice the memory.
_GROUPS = 8


@dataclass(frozen=True)
class LevelSums:
    """The signed sums over some samples of one difference: an array for each of its levels."""

    levels: dict[int, Floats]

    def __add__(self, other: "LevelSums") -> "LevelSums":
        return LevelSums(_merged(self.levels, other.levels))

    def __sub__(self, other: "LevelSums") -> "LevelSums":
        return self + LevelSums({level: -part for level, part in other.levels.items()})

    def __truediv__(self, divisor: float) -> "LevelSums":
        return LevelSums({level: part / divisor for level, part in self.levels.items()})


@dataclass(frozen=True)
class FieldSums:
    """The sums of each group that has samples. A sample's solves and its partner stay together."""

    groups: dict[int, LevelSums]

    def __add__(self, other: "FieldSums") -> "FieldSums":
        return FieldSums(_merged(self.groups, other.groups))


def _merged[T: (Floats, LevelSums)](first: dict[int, T], second: dict[int, T]) -> dict[int, T]:
    return first | {key: first[key] + new if key in first else new for key, new in second.items()}


def groups_of(samples: range, replicates: int) -> Ints:
    """Returns the group of each sample. A group has whole replicates, if the sampler has any."""
    numbers = np.arange(samples.start, samples.stop)
    return (numbers % replicates if replicates > 1 else numbers) % _GROUPS


def group_sizes(count: int, replicates: int) -> Iterator[tuple[int, int]]:
    """Yields each group that the first `count` samples meet, with its number of them."""
    period = replicates if replicates > 1 else _GROUPS
    each = [len(range(first, count, period)) for first in range(min(period, count))]
    yield from ((group, sum(each[group::_GROUPS])) for group in range(min(len(each), _GROUPS)))


type FieldSolver = Callable[[Solve, Floats, Ints, Floats], tuple[Floats, FieldSums]]
"""Takes a solve and its points, with the group and the signed weight of each. It returns the
quantities, as `Model.evaluate` does, and the sums of the solutions that gave them.
"""


class FieldRecord(NamedTuple):
    """How a run sums its solutions, and the root's ledger of those sums.

    Its methods keep that ledger in step with the `tallies`, and only the root calls them.
    """

    solver: FieldSolver
    ledger: Ledger[FieldSums]
    eager: bool
    """Whether stored samples that lack their sums are solved as soon as the run takes them up.

    A budget has to pay for them then. Other runs wait until they know which ones they need.
    """
    closing_seconds: Callable[[int], float]
    """Returns the modelled time to add the fields up, write and draw them, by the finest level."""

    def drop_unmatched(self, tallies: Ledger[Tally], counts: Plan) -> None:
        """Drops the waiting tallies that have no sums here, so that both are drawn at once."""
        for difference in counts:
            waiting, own = tallies[difference].early, self.ledger[difference].early
            for samples in waiting.keys() - own.keys():
                del waiting[samples]

    def lacking(self, tallies: Ledger[Tally], counts: Plan, drawn: set[Difference]) -> Plan:
        """Returns the counts that it has to reach before more samples of the `drawn` are added."""
        starts = {d: tallies[d].count for d in counts if self.eager or d in drawn}
        return {d: n for d, n in starts.items() if n and not self.ledger[d].has(n)}

    def thin_out(self, tallies: Ledger[Tally], in_use: Plan) -> None:
        """Keeps the sums at the counts in use, and at those from which a later run may go on."""
        for difference, count in in_use.items():
            tallied, own = tallies[difference], self.ledger[difference]
            latest = (max(account.reached, default=0) for account in (tallied, own))
            own.keep_only({count, tallied.count, *tallied.begun, *latest})
