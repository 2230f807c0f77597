"""What the differences outside an index set add up to."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.decay import STEPS, Decay, Grid, first_ratio, fitted_decay
from mifem_dolfinx.estimator.differences import Index, Terms, shifted
from mifem_dolfinx.estimator.model import Model, Outlook

_SAFETY = 1.5
_BEST_TRUNCATION_RATIO = 0.25


class Forecast(NamedTuple):
    """The sum over an arm, as one mean predicts it."""

    source: Index
    """Where more samples would make it firmer."""
    bias: Floats
    firm: Floats
    """What is left of it if the noise is read the other way."""


class Arm(NamedTuple):
    """The line of indices that leaves the set after `last` in one direction."""

    last: Index
    direction: int
    forecasts: list[Forecast]

    @property
    def bias(self) -> Floats:
        return np.array([forecast.bias for forecast in self.forecasts]).max(axis=0)

    def doubts(self) -> Iterator[tuple[Index, Floats]]:
        """The part of the bias that more samples at an index may show to be noise."""
        doubt = self.bias - np.max([forecast.firm for forecast in self.forecasts], axis=0)
        largest = np.argmax([forecast.bias for forecast in self.forecasts], axis=0)
        for number, forecast in enumerate(self.forecasts):
            yield forecast.source, doubt * (largest == number)


def arms(grid: Grid, model: Model, terms: Terms) -> list[Arm]:
    """Arms cross outside the set, so their sum counts most of what is missing more than once."""
    *finest, last = max(grid)
    known = model.outlook.known_ratio(tuple(finest), terms(last)) if model.outlook else 0
    levels = [
        arm
        for d in range(model.directions)
        for arm in _fitted_arms(grid, d, model.best_ratio, known)
    ]
    if model.outlook is None:
        truncations = list(_fitted_arms(grid, model.directions, _BEST_TRUNCATION_RATIO))
    else:
        levels = list(_with_unresolved(levels, grid, model.outlook, terms))
        truncations = list(_omitted_arms(grid, model.directions, model.outlook, terms))
    return levels + [arm for arm in truncations if terms(arm.last[-1]) != model.length]


def _ends(grid: Grid, direction: int) -> list[Index]:
    return [index for index in grid if shifted(index, direction, 1) not in grid]


def _forecast(
    grid: Grid, source: Index, factor: Floats | float, firm_factor: Floats | float
) -> Forecast:
    tally = grid[source]
    # A lone sample of new modes is noise, and is charged to the sampling error.
    signal = _SAFETY * np.abs(tally.mean) * (tally.count > 1 or source[-1] == 0)
    firm = signal * (np.abs(tally.mean) > tally.half_width)
    return Forecast(source, signal * np.maximum(factor, firm_factor), firm * firm_factor)


def _fitted_arms(grid: Grid, direction: int, best: float, known: float = 0) -> Iterator[Arm]:
    """Geometric series, from each of the last few differences: one may vanish by chance."""
    decays = [fitted_decay(grid, direction, best, cautious) for cautious in (True, False)]
    if known:
        decays = [Decay(*np.full((2, 1), known))] * 2
    first = first_ratio(grid, direction)
    for index in _ends(grid, direction):
        forecasts = []
        for back in range(min(STEPS, index[direction])):
            cautious, firm = (past**back * onward / (1 - onward) for past, onward in decays)
            forecast = _forecast(grid, shifted(index, direction, -back), cautious, firm)
            # Where the mean is clear, the doubt is about the decay, which the last index settles.
            forecasts.append(forecast._replace(source=index) if forecast.firm.all() else forecast)
        if not forecasts:
            factor = first / (1 - decays[1].onward)
            forecasts.append(_forecast(grid, index, factor, factor))
        yield Arm(index, direction, forecasts)


def _omitted_arms(grid: Grid, direction: int, outlook: Outlook, terms: Terms) -> Iterator[Arm]:
    """The outlook gives the decay, and the last differences say how strongly a level responds."""
    for index in _ends(grid, direction):
        level, last = index[:-1], index[-1]
        omitted = outlook.omitted(terms(last))
        prior = _SAFETY * omitted * grid[*level, 0].size
        forecasts = [Forecast(index, prior, prior)]
        first = max(last - STEPS, 0)
        if (added := outlook.omitted(terms(first)) - omitted) > omitted / 100:
            factor = omitted / added
            parts = [_forecast(grid, (*level, nu + 1), factor, factor) for nu in range(first, last)]
            bias, firm = np.sum([(part.bias, part.firm) for part in parts], axis=0)
            noisiest = max(parts, key=lambda part: np.max(part.bias - part.firm))
            forecasts.append(Forecast(noisiest.source, bias, firm))
        yield Arm(index, direction, forecasts)


def _with_unresolved(
    levels: list[Arm], grid: Grid, outlook: Outlook, terms: Terms
) -> Iterator[Arm]:
    """Modes that a level cannot see leave no trace in its differences, but will in later ones."""
    scale = np.maximum(np.abs(sum(tally.mean for tally in grid.values())), grid[min(grid)].size)
    for last, direction, forecasts in levels:
        level, nu = last[:-1], last[-1]
        earlier = outlook.unresolved(level, terms(nu - 1)) if nu else 0
        hidden = scale * (outlook.unresolved(level, terms(nu)) - earlier)
        yield Arm(last, direction, [*forecasts, Forecast(last, hidden, hidden)])
