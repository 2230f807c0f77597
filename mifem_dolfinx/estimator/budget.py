"""Turns the time that is left of a budget into modelled work, at the speeds measured so far."""

from collections.abc import Iterator
from contextlib import contextmanager
from math import inf
from time import perf_counter

from mifem_dolfinx.estimator.allocation import Allowance
from mifem_dolfinx.sampling.sampling import Sampling

# Modelled seconds. A shorter set-up is mostly the loading of code, and says little about the next.
_TELLING_SETUP = 0.2
_GRACE = 0.03  # of the time: a round that is so much too slow is still finished
_GROWTH = 3  # a round does at most so many times the work before it, so its speed is known


class Budget:
    """The time of an adaptive run. Its methods are collective, and the root's clock decides."""

    def __init__(self, sampling: Sampling, deadline: float) -> None:
        """Starts timing towards a `deadline` on the root's `perf_counter`. It may be infinite."""
        self._sampling, self._deadline = sampling, deadline
        self._grace = _GRACE * max(self.seconds_left(), 0)
        self._setup_slowness: float | None = None
        """Measured over modelled seconds, for the last levels that were built."""

    def seconds_left(self) -> float:
        """Returns the seconds until the deadline, less those that the fields will take."""
        if self._deadline == inf:
            return inf
        end = self._deadline - self._seconds_of_the_fields()
        return self._sampling.workers.on_root(lambda: end - perf_counter())

    def limit(self, may_stop: bool) -> float:
        """Returns the seconds after which the present work is given up, if it `may_stop`."""
        return self.seconds_left() + self._grace if may_stop else inf

    @contextmanager
    def timing(self) -> Iterator[None]:
        """Times the set-up of the round in the block."""
        sampling, left = self._sampling, self.seconds_left()
        sampled, built = self._sample_seconds(), sampling.work.setup_cost(sampling.tallies)
        yield
        modelled = sampling.work.setup_cost(sampling.tallies) - built
        if left < inf and modelled >= _TELLING_SETUP:
            drawing = (self._sample_seconds() - sampled) / sampling.workers.size
            self._setup_slowness = (left - self.seconds_left() - drawing) / modelled

    def allowance(self) -> Allowance:
        """Returns the work that the next round may do."""
        if self._deadline == inf:
            return Allowance()
        sampling = self._sampling
        slowness = self._sample_seconds() / sampling.modelled_sample_seconds()
        most, reserved = self.seconds_left() / slowness, self._seconds_of_the_fields()
        return Allowance(
            usual=min(most / 2, _GROWTH * sampling.modelled_seconds()),
            most=most,
            ranks=sampling.workers.size,
            growth_factor=max((self._setup_slowness or slowness) / slowness, 1),
            afterwards=lambda index: (self._seconds_of_the_fields(index[0]) - reserved) / slowness,
        )

    def _seconds_of_the_fields(self, level: int = 0) -> float:
        """Returns the time that the fields take in the end, if the run also reaches this level."""
        fields, sampled = self._sampling.fields, self._sampling.tallies
        return fields.closing_seconds(max([level, *(d.level[0] for d in sampled)])) if fields else 0

    def _sample_seconds(self) -> float:
        return sum(tally.seconds for tally in self._sampling.tallies.values())
