"""What the differences outside an index set add up to."""

from collections.abc import Iterator
from math import inf

import numpy as np

from mifem_dolfinx.estimator.arm import SAFETY, Arm, Forecast
from mifem_dolfinx.estimator.decay import STEPS, Decay, Grid, first_ratio, fitted_decay
from mifem_dolfinx.estimator.extrapolation import extrapolated, with_hidden_term
from mifem_dolfinx.sampling.differences import Index, Terms, shifted
from mifem_dolfinx.sampling.model import Model, Outlook
from mifem_dolfinx.support.arrays import Floats

_BEST_TRUNCATION_RATIO = 0.25


def arms(grid: Grid, model: Model, terms: Terms, extrapolate_from: float = inf) -> list[Arm]:
    """Arms cross outside the set, so their sum counts most of what is missing more than once.

    Those that leave it at the level `extrapolate_from`, or later, may be extrapolated.
    """
    *finest, last = max(grid)
    known = model.outlook.known_ratio(tuple(finest), terms(last)) if model.outlook else 0
    levels = [
        with_hidden_term(arm, grid, model.best_ratio)
        for d in range(model.directions)
        for arm in _fitted_arms(grid, d, model.best_ratio, known)
    ]
    if model.directions == 1 and model.continuous and not known:
        levels = [
            extrapolated(arm, grid, model.best_ratio) if arm.last[0] >= extrapolate_from else arm
            for arm in levels
        ]
    if model.outlook is None:
        truncations = list(_fitted_arms(grid, model.directions, _BEST_TRUNCATION_RATIO))
    else:
        levels = list(_with_unresolved(levels, grid, model.outlook, terms))
        truncations = list(_omitted_arms(grid, model.directions, model.outlook, terms))
    return levels + [arm for arm in truncations if terms(arm.last[-1]) != model.length]


def total_bias(missing: list[Arm], model: Model) -> tuple[Floats, Floats]:
    """All of it, and the truncation's part."""
    zero: Floats = np.zeros(len(model.quantities))
    truncations = [arm for arm in missing if arm.direction == model.directions]
    return sum((arm.bias for arm in missing), zero), sum((arm.bias for arm in truncations), zero)


def _ends(grid: Grid, direction: int) -> list[Index]:
    return [index for index in grid if shifted(index, direction, 1) not in grid]


def _forecast(
    grid: Grid, source: Index, factor: Floats | float, firm_factor: Floats | float
) -> Forecast:
    tally = grid[source]
    # A lone sample of new modes is noise, and is charged to the sampling error.
    signal = SAFETY * np.abs(tally.mean) * (tally.count > 1 or source[-1] == 0)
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
        prior = SAFETY * omitted * grid[*level, 0].size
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
    for arm in levels:
        level, nu = arm.last[:-1], arm.last[-1]
        earlier = outlook.unresolved(level, terms(nu - 1)) if nu else 0
        hidden = scale * (outlook.unresolved(level, terms(nu)) - earlier)
        yield arm._replace(forecasts=[*arm.forecasts, Forecast(arm.last, hidden, hidden)])
