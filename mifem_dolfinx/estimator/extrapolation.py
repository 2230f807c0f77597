"""Adds up an arm of levels whose differences follow the elements' rate, in place of bounding it.

If each difference is q times the one before, those after D(L) add up to D(L) · q / (1 − q). From
level to level the extrapolated sum then changes by the *defect* (D(ℓ) − q D(ℓ−1)) / (1 − q), and
the bias is what the defects beyond L add up to.
"""

from collections.abc import Iterator

import numpy as np

from mifem_dolfinx.estimator.arm import SAFETY, Arm, Forecast
from mifem_dolfinx.estimator.decay import SLOWEST_RATIO, Grid
from mifem_dolfinx.sampling.differences import Index, shifted
from mifem_dolfinx.support.arrays import Floats, quotient

_LEAST_LEVEL = 3  # which gives two defects: one may vanish by chance
_LEAST_BIAS = 0.01  # of what is added, however clean the rate looks


def extrapolated(arm: Arm, grid: Grid, q: float) -> Arm:
    """For each quantity, it is extrapolated if that leaves less bias."""
    if arm.last[arm.direction] < _LEAST_LEVEL:
        return arm
    line = _last_three(arm)
    clean = arm._replace(forecasts=list(_forecasts(line, grid, q)))
    clear = np.array([np.abs(grid[index].mean) > grid[index].half_width for index in line])
    chosen = clear.all(axis=0) & (clean.bias < arm.bias)
    # Where only noise stands in the way, more samples are worth a try before a finer level.
    hope = np.where(clear[1:].all(axis=0), clean.firm, np.inf)
    forecasts = [
        Forecast(source, bias * used, np.minimum(firm, hope) * used)
        for used, version in ((~chosen, arm), (chosen, clean))
        for source, bias, firm in version.forecasts
    ]
    return arm._replace(forecasts=forecasts, weight=chosen * q / (1 - q))


def with_hidden_term(arm: Arm, grid: Grid, q: float) -> Arm:
    """A slow term of the other sign makes the differences shrink faster, until they turn.

    Their defects do not turn, and show it.
    """
    if arm.last[arm.direction] < _LEAST_LEVEL:
        return arm
    means, _, defects, noise = _defects(_last_three(arm), grid, q)
    opposed = (defects * means[2] < 0).all(axis=0) & (np.abs(defects[0]) > noise[0])
    slow = np.abs(defects[0]) > q * np.abs(defects[1])
    bias = _tail(q ** (1 / 3)) * np.abs(defects[0]) * (opposed & slow)
    return arm._replace(forecasts=[*arm.forecasts, Forecast(arm.last, bias, bias)])


def _last_three(arm: Arm) -> list[Index]:
    """From the last index backwards."""
    return [shifted(arm.last, arm.direction, -back) for back in range(3)]


def _defects(line: list[Index], grid: Grid, q: float) -> tuple[Floats, Floats, Floats, Floats]:
    """The means with their half-widths, and the defects with theirs."""
    means = np.array([grid[index].mean for index in line])
    widths = np.array([grid[index].half_width for index in line])
    noise = np.hypot(widths[:-1], q * widths[1:]) / (1 - q)
    return means, widths, (means[:-1] - q * means[1:]) / (1 - q), noise


def _tail(ratio: Floats | float) -> Floats | float:
    return SAFETY * ratio / (1 - ratio)


def _forecasts(line: list[Index], grid: Grid, q: float) -> Iterator[Forecast]:
    means, widths, signed, noise = _defects(line, grid, q)
    defects = np.abs(signed)
    least = np.maximum(defects - noise, 0)
    # A slow term, as from a singularity, can hide behind a fast one: allow a third of the order.
    ratio = quotient(least[0], defects[1] + noise[1], least[0] > 0).clip(
        q ** (1 / 3), SLOWEST_RATIO
    )
    tail, weight = _tail(ratio), q / (1 - q)
    for back in range(2):
        finer = widths[back].max() >= q * widths[back + 1].max()
        bias = tail * q**back * (defects[back] + noise[back] / 2) + weight * widths[0]
        yield Forecast(line[back + (not finer)], bias, tail * q**back * least[back])
    floor = _LEAST_BIAS * weight * np.abs(means[0])
    yield Forecast(line[0], floor + weight * widths[0], floor)
