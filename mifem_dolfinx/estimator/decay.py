"""How fast the differences shrink along one direction of the index set."""

from collections.abc import Callable, Mapping

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.differences import Index, shifted
from mifem_dolfinx.estimator.tally import Tally

STEPS = 3  # a ratio is fitted to this many of the last steps
_SLOWEST_RATIO = 0.95
_LEAP = 8  # no single step counts for more than this factor: a difference may vanish by chance

type Grid = Mapping[Index, Tally]
"""A downward-closed set of indices."""


def fitted_ratio(grid: Grid, direction: int, best: float) -> Floats:
    """The factor from one difference to the next, which is `best` or more.

    The size of single samples gives it even where means drown in noise. Means that stand
    clear of the noise may only slow it down.
    """
    top = max(index[direction] for index in grid)
    steps = range(max(2, top - STEPS + 1), top + 1)  # entry 0 is a value, not a difference

    def fit(measure: Callable[[Tally, Tally], Floats]) -> Floats:
        product = np.ones_like(next(iter(grid.values())).mean)
        for step in steps:
            before, after = np.sum(
                [measure(*pair) for pair in _pairs(grid, direction, step)], axis=0
            )
            product *= np.maximum(_quotient(before, after, unknown=best), best / _LEAP)
        return product ** (1 / len(steps)) if steps else best * product

    return np.clip(np.maximum(fit(_sizes), fit(_clear_means)), best, _SLOWEST_RATIO)


def first_ratio(grid: Grid, direction: int) -> Floats:
    """The size of a first difference relative to the value that it corrects, at its largest."""
    pairs = _pairs(grid, direction, 1)
    ratios = [_quotient(before.size, after.size, unknown=0) for before, after in pairs]
    return np.array(ratios).max(axis=0) if ratios else np.ones(1)


def _pairs(grid: Grid, direction: int, step: int) -> list[tuple[Tally, Tally]]:
    return [(grid[shifted(i, direction, -1)], grid[i]) for i in grid if i[direction] == step]


def _quotient(before: Floats, after: Floats, unknown: float) -> Floats:
    fallback = np.where(after > 0, _LEAP, float(unknown))
    return np.minimum(np.divide(after, before, out=fallback, where=before > 0), _LEAP)


def _sizes(before: Tally, after: Tally) -> Floats:
    return np.array([before.size, after.size])


def _clear_means(before: Tally, after: Tally) -> Floats:
    """|mean| of both, or zeros unless both are four standard errors from zero."""
    means = np.abs([before.mean, after.mean])
    clear = means > 4 * np.sqrt([before.squared_error, after.squared_error])
    return np.where(clear.all(axis=0), means, 0)
