"""How fast the differences shrink along one direction of the index set."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.sampling.differences import Index, shifted
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats, quotient

STEPS = 3  # a ratio is fitted to this many of the last steps
_CAUTIOUS_RATIO = 0.5  # the least ratio expected until two steps have been measured
SLOWEST_RATIO = 0.95
_LEAP = 8  # no single step counts for more than this factor: a difference may vanish by chance

type Grid = Mapping[Index, Tally]
"""A downward-closed set of indices."""


class Decay(NamedTuple):
    """Factors from one difference to the next."""

    past: Floats
    onward: Floats
    """Expected beyond the set."""


def fitted_decay(grid: Grid, direction: int, best: float, cautious: bool) -> Decay:
    """Never faster than `best`.

    The last step has the fewest samples. If `cautious`, it is no faster than the trend of the
    steps before it, as far as its noise allows.
    """
    top = max(index[direction] for index in grid)
    steps = range(max(2, top - STEPS + 1), top + 1)  # entry 0 is a value, not a difference
    past = np.full_like(next(iter(grid.values())).mean, best)
    measured = [_ratio(_pairs(grid, direction, step), best) for step in steps]
    ratios = np.array([likely for likely, _ in measured])
    if len(steps) > 1 and cautious:
        trend = 2 * ratios[-2] - ratios[0]
        ratios[-1] = np.maximum(ratios[-1], np.minimum(trend, measured[-1][1]))
    if steps:
        past = np.maximum(past, ratios.prod(axis=0) ** (1 / len(steps)))
    onward = past if len(steps) > 1 else np.maximum(past, _CAUTIOUS_RATIO)
    # Ratios that keep rising are a slower term coming through, as from a singularity.
    if len(steps) == STEPS:
        rises = np.diff(ratios, axis=0)
        onward = np.maximum(onward, (ratios[-1] + 2 * rises[-1]) * (rises > 0).all(axis=0))
    return Decay(np.minimum(past, SLOWEST_RATIO), np.minimum(onward, SLOWEST_RATIO))


def first_ratio(grid: Grid, direction: int) -> Floats:
    """The size of a first difference relative to the value that it corrects, at its largest."""
    ratios = [_capped(after.size, before.size, 0) for before, after in _pairs(grid, direction, 1)]
    return np.array(ratios).max(axis=0) if ratios else np.ones(1)


def _pairs(grid: Grid, direction: int, step: int) -> list[tuple[Tally, Tally]]:
    return [(grid[shifted(i, direction, -1)], grid[i]) for i in grid if i[direction] == step]


def _ratio(pairs: list[tuple[Tally, Tally]], best: float) -> tuple[Floats, Floats]:
    """The likely ratio of the means, and the largest that their noise allows.

    Where the noise leaves it open, the means are taken to decay like the samples.
    """
    before, after = np.sum([[_bounds(tally) for tally in pair] for pair in pairs], axis=0)
    least, most = _capped(after[0], before[2], 0), _capped(after[2], before[0], best)
    likely = np.clip(_capped(after[1], before[1], best), least, most)
    return np.maximum(likely, best / _LEAP), most


def _bounds(tally: Tally) -> Floats:
    """The least that |mean| may be, the size of a sample, and the most that |mean| may be."""
    mean = np.abs(tally.mean)
    doubt = tally.half_width if tally.count > 1 else mean
    return np.array([np.maximum(mean - doubt, 0), tally.size, mean + doubt])


def _capped(a: Floats, b: Floats, unknown: float) -> Floats:
    return np.minimum(quotient(a, b, np.where(a > 0, _LEAP, unknown)), _LEAP)
