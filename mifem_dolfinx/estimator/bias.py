"""What the differences outside an index set add up to."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.decay import STEPS, Grid, first_ratio, fitted_ratio
from mifem_dolfinx.estimator.differences import Index, shifted
from mifem_dolfinx.estimator.model import Model, Outlook

_SAFETY = 1.5
_CAUTIOUS_RATIO = 0.5  # the least ratio assumed until two have been measured
_BEST_TRUNCATION_RATIO = 0.25

type Terms = Callable[[int], int]
"""s_ν"""


class Arm(NamedTuple):
    """The line of indices that leaves the set after `last` in one direction, and its sum."""

    last: Index
    direction: int
    bias: Floats


def arms(grid: Grid, model: Model, terms: Terms) -> list[Arm]:
    """Arms cross outside the set, so their sum counts most of what is missing more than once."""
    levels = [
        arm for d in range(model.directions) for arm in _fitted_arms(grid, d, model.best_ratio)
    ]
    if model.outlook is None:
        truncations = list(_fitted_arms(grid, model.directions, _BEST_TRUNCATION_RATIO))
    else:
        levels = list(_with_unresolved(levels, grid, model.outlook, terms))
        truncations = list(_omitted_arms(grid, model.directions, model.outlook, terms))
    return levels + [arm for arm in truncations if terms(arm.last[-1]) != model.length]


def _ends(grid: Grid, direction: int) -> list[Index]:
    return [index for index in grid if shifted(index, direction, 1) not in grid]


def _signal(grid: Grid, index: Index) -> Floats:
    """|mean|. A lone sample of new modes is noise, and is charged to the sampling error."""
    tally = grid[index]
    return np.abs(tally.mean) * (tally.count > 1 or index[-1] == 0)


def _fitted_arms(grid: Grid, direction: int, best: float) -> Iterator[Arm]:
    """Geometric series, with the ratio that the differences show."""
    ratio, first = fitted_ratio(grid, direction, best), first_ratio(grid, direction)
    measured = max(index[direction] for index in grid) > 2
    onward = ratio if measured else np.maximum(ratio, _CAUTIOUS_RATIO)
    for index in _ends(grid, direction):
        # The next difference, as each of the last few predicts it.
        predictions = [
            _signal(grid, shifted(index, direction, -back)) * ratio**back * onward
            for back in range(min(STEPS, index[direction]))
        ] or [_signal(grid, index) * first]
        yield Arm(index, direction, _SAFETY * np.max(predictions, axis=0) / (1 - onward))


def _omitted_arms(grid: Grid, direction: int, outlook: Outlook, terms: Terms) -> Iterator[Arm]:
    """The outlook gives the decay, and the last differences say how strongly a level responds."""
    for index in _ends(grid, direction):
        level, last = index[:-1], index[-1]
        first = max(last - STEPS, 0)
        omitted = outlook.omitted(terms(last))
        response = grid[*level, 0].size
        if (added := outlook.omitted(terms(first)) - omitted) > omitted / 100:
            change = sum(np.abs(grid[*level, nu].mean) for nu in range(first + 1, last + 1))
            response = np.maximum(response, change / added)
        yield Arm(index, direction, _SAFETY * response * omitted)


def _with_unresolved(
    levels: list[Arm], grid: Grid, outlook: Outlook, terms: Terms
) -> Iterator[Arm]:
    """Modes that a level cannot see leave no trace in its differences, but will in later ones."""
    scale = np.maximum(np.abs(sum(tally.mean for tally in grid.values())), grid[min(grid)].size)
    for last, direction, bias in levels:
        level, nu = last[:-1], last[-1]
        earlier = outlook.unresolved(level, terms(nu - 1)) if nu else 0
        hidden = outlook.unresolved(level, terms(nu)) - earlier
        yield Arm(last, direction, np.maximum(bias, scale * hidden))
