"""One sequence of the terms of all inputs, so that a truncation is a single number.

Its *head* has every random number and the first modes of every field, sorted by their effect on the
quantities. Those get the leading Sobol coordinates, which are the most evenly spread. The other
modes follow in rounds, each of which takes every field to a finer scale.
"""

from collections.abc import Callable, Mapping, Sequence

import numpy as np

from mifem_dolfinx.support.arrays import Floats, Ints, quotient

# Effects are compared in so many steps per octave, and not at all below this share of the largest.
# The errors of a solver can then change no order.
_STEPS_PER_OCTAVE, _NEGLIGIBLE = 4, 1e-4
_NOISE = 1e-7  # of a quantity: a smaller change may be its solver's error
FIRST_ROUND = -24
"""Round 0 takes a field to the scale of level 0, and every two rounds halve that scale."""

type Growth = Callable[[int], int]
"""Returns the number of terms that an input has after a round."""


class Order:
    """The input to which each term belongs. The terms of one input keep their own order."""

    def __init__(
        self, head: Sequence[str], growths: Mapping[str, Growth], length: int | None
    ) -> None:
        """The `growths` are those of the inputs that go on after the head, up to `length` terms."""
        self.head, self.length, self._growths = tuple(head), length, growths
        self._listed, self._round = len(head), FIRST_ROUND
        self._places = {
            name: np.flatnonzero([owner == name for owner in head]) for name in {*head, *growths}
        }

    def places(self, name: str, terms: int) -> Ints:
        """Returns the positions of an input's terms among the first `terms` of all."""
        while self._listed < terms and self._listed != self.length:
            self._add_round()
        places = self._places.get(name, np.empty(0, dtype=int))
        return places[: np.searchsorted(places, terms)]

    def count(self, name: str, terms: int) -> int:
        """Returns how many of the first `terms` terms belong to an input."""
        return len(self.places(name, terms))

    def covering(self, counts: Mapping[str, int]) -> int:
        """Returns the fewest terms that include the head, and so many of each of some inputs."""
        while any(len(self._places[name]) < count for name, count in counts.items()):
            self._add_round()
        ends = (int(self._places[name][count - 1]) + 1 for name, count in counts.items() if count)
        return max([len(self.head), *ends])

    def _add_round(self) -> None:
        """Lists the terms of the next round, in which all inputs advance at the same pace."""
        added = {
            name: max(growth(self._round) - len(self._places[name]), 0)
            for name, growth in self._growths.items()
        }
        progress = np.concatenate([(np.arange(n) + 0.5) / max(n, 1) for n in added.values()])
        owners = np.repeat(np.arange(len(added)), list(added.values()))
        owners = owners[np.argsort(progress, kind="stable")]
        for number, name in enumerate(added):
            new = self._listed + np.flatnonzero(owners == number)
            self._places[name] = np.append(self._places[name], new)
        self._listed, self._round = self._listed + len(owners), self._round + 1


def probing_points(terms: int) -> Floats:
    """Returns the median point, and then each term in turn a standard deviation up and down."""
    steps = np.vstack([np.zeros(terms), np.eye(terms), -np.eye(terms)])
    return 0.5 + 0.3413447460685429 * steps  # Φ(1) − 1/2


def sorted_by_effect(head: Sequence[str], values: Floats) -> list[str]:
    """Returns the head in its final order, from the quantities at its `probing_points`.

    Each quantity counts alike. A mode counts as much as any later one of its field, which it has to
    precede. Layout: values (point, quantity).
    """
    changes = np.abs(values[1:] - values[0]).reshape(2, len(head), -1).sum(axis=0)
    changes[~(changes > _NOISE * np.abs(values).max(axis=0))] = 0
    effects = quotient(changes, changes.max(axis=0), 0).max(axis=1).clip(min=_NEGLIGIBLE)
    ranks = np.round(_STEPS_PER_OCTAVE * np.log2(effects))
    for name in set(head):
        (own,) = np.nonzero([owner == name for owner in head])
        ranks[own[::-1]] = np.maximum.accumulate(ranks[own[::-1]])
    return [head[n] for n in np.argsort(-ranks, kind="stable")]
