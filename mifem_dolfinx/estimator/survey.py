"""The differences on a whole grid of indices: their rates, and whether they telescope."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.sampling.chunks import Queue
from mifem_dolfinx.sampling.differences import (
    Difference,
    Index,
    Plan,
    box,
    distinct_differences,
    single_solve,
)
from mifem_dolfinx.sampling.draw import evaluate, signed_sum
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats

_FITTED_STEPS = 3  # the last ones: the first are not asymptotic yet
_FIXED_SAMPLES = 4  # values of ω for which the differences are added up
_MOST_DEFECT = 1e-8  # relative: ten times what the solvers may be off by
_MOST_SIGMAS = 5


class Rate(NamedTuple):
    """An exponent and the standard error of its fit, each NaN where the points are too few."""

    exponent: float
    standard_error: float

    def __str__(self) -> str:
        spread = "" if np.isnan(self.standard_error) else f" ± {self.standard_error:.2f}"
        return "unknown" if np.isnan(self.exponent) else f"{self.exponent:.2f}{spread}"


@dataclass(frozen=True)
class Telescoping:
    """The sum of all differences against G(u) at the top of the grid, for the worst quantity."""

    defect: float
    """The gap for the same ω, relative to G."""
    sigmas: float
    """The gap between their independent means, in standard errors."""

    @property
    def holds(self) -> bool:
        """Whether rounding and noise explain both gaps."""
        return self.defect <= _MOST_DEFECT and self.sigmas <= _MOST_SIGMAS


def grid_plan(level: Index, truncation: int, length: int | None, samples: int) -> Plan:
    """Returns every index up to (level, truncation) with s_ν = 2^ν, and last G(u) at the top."""
    grid = distinct_differences(box((*level, truncation)), lambda nu: 2**nu, length)
    return dict.fromkeys([*grid, single_solve(level, grid[-1].terms)], samples)


def telescoping(sampling: Sampling, grid: Iterable[Difference], top: Difference) -> Telescoping:
    """Checks that the sampled differences of a grid add up to its top. It is collective."""
    model, tallies, grid = sampling.model, sampling.tallies, list(grid)
    omega = np.random.default_rng(0).random((_FIXED_SAMPLES, top.terms))

    def at_omega(d: Difference) -> Floats:
        return signed_sum(d, evaluate(model, SAMPLERS["plain"], d, omega[:, : d.terms])[0])

    found: dict[int, Floats] = {}
    queues = [Queue(range(len(grid) + 1))]
    sampling.workers.spread(lambda n: at_omega([*grid, top][n]), queues, found.__setitem__)
    *parts, whole = sampling.workers.on_root(lambda: [found[n] for n in sorted(found)])
    size = np.maximum(np.abs([*parts, whole]).max(axis=(0, 2)), np.finfo(float).tiny)
    defect = np.abs(np.sum(parts, axis=0) - whole).max(axis=1) / size
    gap = np.abs(sum(tallies[d].mean for d in grid) - tallies[top].mean)
    spread = np.sqrt(sum(tallies[d].noise.variance for d in [*grid, top]))
    return Telescoping(float(defect.max()), float(np.max(gap / (spread + _MOST_DEFECT * size))))


def clear_moments(tally: Tally, accuracy: float) -> dict[str, Floats]:
    """Returns |mean| and variance, or NaN where they cannot be told from noise or rounding."""
    mean, variance = np.abs(tally.mean), tally.samples.variance
    rounding = accuracy * np.abs(tally.moments.mean[1])
    return {
        "mean": np.where(mean > np.maximum(tally.half_width, rounding), mean, np.nan),
        "variance": np.where(variance > rounding**2, variance, np.nan),
    }


def fitted_rate(values: Mapping[Index, float], direction: int, x: Mapping[int, float]) -> Rate:
    """Fits p in value ∝ x^p along `direction`, with a factor for each line of the grid."""
    first = max(1, max((index[direction] for index in values), default=0) - _FITTED_STEPS + 1)
    lines: dict[Index, list[tuple[float, float]]] = {}
    for index, value in values.items():
        if index[direction] >= first and value > 0:
            line = index[:direction] + index[direction + 1 :]
            lines.setdefault(line, []).append((x[index[direction]], value))
    logs = [np.log(line) for line in lines.values() if len(line) > 1]
    if not logs:
        return Rate(np.nan, np.nan)
    dx, dy = np.vstack([line - line.mean(axis=0) for line in logs]).T
    slope, freedom = dx @ dy / (dx @ dx), len(dx) - len(logs) - 1
    scatter = np.sum((dy - slope * dx) ** 2) / freedom if freedom else np.nan
    return Rate(float(slope), float(np.sqrt(scatter / (dx @ dx))))
