"""When an adaptive run is done, and what may stop it sooner."""

from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

import numpy as np

from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.support.arrays import Floats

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
