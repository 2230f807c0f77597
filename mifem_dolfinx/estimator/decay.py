"""How fast the differences shrink along one direction of the index set."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.differences import Index, shifted
from mifem_dolfinx.estimator.tally import Tally

STEPS = 3  # a ratio is fitted to this many of the last steps
_CAUTIOUS_RATIO = 0.5  # the least ratio expected until two steps have been measured
_SLOWEST_RATIO = 0.95
_LEAP = 8  # no single step counts for more than this factor: a difference may vanish by chance

type Grid = Mapping[Index, Tally]
"""A downward-closed set of indices."""


class Decay(NamedTuple):
    """Factors from one difference to the next."""

    past: Floats
    onward: Floats
    """Expected beyond the set."""


def fitted_decay(grid: Grid, direction: int, best: float) -> Decay:
    """Never faster than `best`.

    The size of single samples gives it even where means drown in noise. Means that stand
    clear of the noise may only slow it down.
    """
    top = max(index[direction] for index in grid)
    steps = range(max(2, top - STEPS + 1), top + 1)  # entry 0 is a value, not a difference
    past = onward = np.full_like(next(iter(grid.values())).mean, best)
    if len(steps) < 2:
        onward = np.maximum(onward, _CAUTIOUS_RATIO)
    for measure in (_sizes, _clear_means) if steps else ():
        ratios = np.array([_ratio(_pairs(grid, direction, step), measure, best) for step in steps])
        past = np.maximum(past, ratios.prod(axis=0) ** (1 / len(steps)))
        # Ratios that keep rising are a slower term coming through, as from a singularity.
        if len(rises := np.diff(ratios, axis=0)) == STEPS - 1:
            onward = np.maximum(onward, (ratios[-1] + 2 * rises[-1]) * (rises > 0).all(axis=0))
    return Decay(
        np.minimum(past, _SLOWEST_RATIO), np.minimum(np.maximum(past, onward), _SLOWEST_RATIO)
    )


def first_ratio(grid: Grid, direction: int) -> Floats:
    """The size of a first difference relative to the value that it corrects, at its largest."""
    ratios = [_ratio([pair], _sizes, best=0) for pair in _pairs(grid, direction, 1)]
    return np.array(ratios).max(axis=0) if ratios else np.ones(1)


def _pairs(grid: Grid, direction: int, step: int) -> list[tuple[Tally, Tally]]:
    return [(grid[shifted(i, direction, -1)], grid[i]) for i in grid if i[direction] == step]


def _ratio(
    pairs: list[tuple[Tally, Tally]], measure: Callable[[Tally, Tally], Floats], best: float
) -> Floats:
    before, after = np.sum([measure(*pair) for pair in pairs], axis=0)
    fallback = np.where(after > 0, _LEAP, float(best))
    return np.clip(np.divide(after, before, out=fallback, where=before > 0), best / _LEAP, _LEAP)


def _sizes(before: Tally, after: Tally) -> Floats:
    return np.array([before.size, after.size])


def _clear_means(before: Tally, after: Tally) -> Floats:
    """|mean| of both, or zeros unless both are far from zero."""
    means = np.abs([before.mean, after.mean])
    return np.where(
        np.all(means > 2 * np.array([before.half_width, after.half_width]), axis=0), means, 0
    )
