"""When an adaptive run is done, and what may stop it sooner."""

from collections.abc import Mapping
from dataclasses import dataclass
from math import inf
from typing import Literal, NamedTuple

import numpy as np

from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.support.arrays import Floats

type Limit = Literal["budget", "memory", "precision", "zero_mean", "signal"]

# A mean counts as zero once its error is this small beside the numbers that make it up. Before the
# run has worked for `_PATIENT_SECONDS`, it can afford to look for a much smaller mean.
_NEGLIGIBLE, _NEGLIGIBLE_AT_FIRST, _PATIENT_SECONDS = 1e-3, 1e-8, 2
_STALLED = 100  # times the work, without halving the error: the quantity is then rounding noise


class Outcome(NamedTuple):
    """The estimate with which a run ends."""

    summary: Summary
    limit: Limit | None
    """What stopped the run short of its goal, if anything did."""
    distributions: Mapping[int, Floats] = {}
    """For each quantity that has statistics, points of its distribution function with errors."""


@dataclass(frozen=True)
class Goal:
    """The tolerances of an adaptive run, and its limits."""

    rtol: Floats | float = 0.0
    atol: Floats | float = 0.0
    deadline: float = inf
    """The time at which its budget ends, on the root's `perf_counter`."""
    memory: float = inf
    """The bytes that the levels may take on each rank."""
    extrapolate: bool = True
    """Whether the estimate may include what is expected of levels that were not solved."""

    def tolerance(self, mean: Floats) -> Floats:
        """Returns the largest error that each target may have."""
        return np.maximum(self.atol, self.rtol * np.abs(mean))


class ZeroWatch:
    """Notices a mean that stays within its error of zero, where no relative tolerance is met."""

    def __init__(self) -> None:
        self._error: Floats | float = inf
        self._work: Floats | float = 0.0

    def hopeless(self, summary: Summary, work: float) -> np.ndarray:
        """Tells for each quantity whether to give up, after `work` modelled seconds in all."""
        error = summary.error
        halved = error <= self._error / 2
        self._error = np.where(halved, error, self._error)
        self._work = np.where(halved, work, self._work)
        share = _NEGLIGIBLE if work > _PATIENT_SECONDS else _NEGLIGIBLE_AT_FIRST
        scale = np.where(summary.scale > 0, summary.scale, 1)  # all samples may be 0
        negligible, stalled = error <= scale * share, work > _STALLED * self._work
        return (np.abs(summary.mean) <= error) & (negligible | stalled)
