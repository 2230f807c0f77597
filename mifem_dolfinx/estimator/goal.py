"""When an adaptive run is done, and what may stop it sooner."""

from dataclasses import dataclass
from math import inf
from time import perf_counter
from typing import Literal, NamedTuple

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.allocation import Allowance
from mifem_dolfinx.estimator.sampling import Sampling
from mifem_dolfinx.estimator.summary import Summary

type Limit = Literal["budget", "memory", "precision", "zero_mean", "signal"]


class Outcome(NamedTuple):
    summary: Summary
    limit: Limit | None
    """What stopped the run short of its goal."""


@dataclass(frozen=True)
class Goal:
    rtol: float = 0.0
    atol: float = 0.0
    deadline: float = inf
    """On the root's `perf_counter`."""
    memory: float = inf
    """The bytes that the levels may take on each rank."""
    extrapolate: bool = True

    def tolerance(self, mean: Floats) -> Floats:
        return np.maximum(self.atol, self.rtol * np.abs(mean))

    def allowance(self, sampling: Sampling) -> Allowance:
        """The time that is left as modelled work, at the speed of the samples so far."""
        if self.deadline == inf:
            return Allowance()
        left = sampling.workers.on_root(lambda: self.deadline - perf_counter())
        measured = sum(tally.seconds for tally in sampling.tallies.values())
        modelled = sum(tally.count * sampling.cost(d) for d, tally in sampling.tallies.items())
        most = left * modelled / measured
        # Rounds grow gradually, so that the speed is known before much depends on it.
        return Allowance(
            min(most / 2, 3 * sampling.modelled_seconds()), most, sampling.workers.size
        )


class ZeroWatch:
    """Notices a mean that stays within its error of zero, where no relative tolerance is met."""

    def __init__(self) -> None:
        self._error: Floats | float = inf
        self._work: Floats | float = 0.0

    def hopeless(self, summary: Summary, work: float) -> np.ndarray:
        """For each quantity, after `work` modelled seconds in all."""
        error = summary.error
        halved = error <= self._error / 2
        self._error = np.where(halved, error, self._error)
        self._work = np.where(halved, work, self._work)
        negligible = error <= summary.scale * (1e-3 if work > 2 else 1e-8)
        stalled = work > 100 * self._work  # as when the quantity is rounding noise
        return (np.abs(summary.mean) <= error) & (negligible | stalled)
