"""Adds up an arm of levels whose differences follow the elements' rate, in place of bounding it.

If each difference is q times the one before, those after D(L) add up to D(L) · q / (1 − q). From
level to level the extrapolated sum then changes by the *defect* (D(ℓ) − q D(ℓ−1)) / (1 − q), and
the bias is what the defects beyond L add up to.
"""

from collections.abc import Iterator

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.arm import SAFETY, Arm, Forecast
from mifem_dolfinx.estimator.decay import SLOWEST_RATIO, Grid
from mifem_dolfinx.estimator.differences import Index, shifted

_LEAST_LEVEL = 3  # which gives two defects: one may vanish by chance
_LEAST_BIAS = 0.01  # of what is added, however clean the rate looks


def extrapolated(arm: Arm, grid: Grid, q: float) -> Arm:
    """For each quantity, it is extrapolated if that leaves less bias."""
    if arm.last[arm.direction] < _LEAST_LEVEL:
        return arm
    line = [shifted(arm.last, arm.direction, -back) for back in range(3)]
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


def _forecasts(line: list[Index], grid: Grid, q: float) -> Iterator[Forecast]:
    """`line` runs from the last index backwards."""
    means = np.array([grid[index].mean for index in line])
    widths = np.array([grid[index].half_width for index in line])
    defects = np.abs(means[:-1] - q * means[1:]) / (1 - q)
    noise = np.hypot(widths[:-1], q * widths[1:]) / (1 - q)
    least = np.maximum(defects - noise, 0)
    # A slow term, as from a weak singularity, can hide behind a fast one: allow for half the order.
    ratio = np.clip(_quotient(least[0], defects[1] + noise[1]), q**0.5, SLOWEST_RATIO)
    tail, weight = SAFETY * ratio / (1 - ratio), q / (1 - q)
    for back in range(2):
        finer = widths[back].max() >= q * widths[back + 1].max()
        bias = tail * q**back * (defects[back] + noise[back] / 2) + weight * widths[0]
        yield Forecast(line[back + (not finer)], bias, tail * q**back * least[back])
    floor = _LEAST_BIAS * weight * np.abs(means[0])
    yield Forecast(line[0], floor + weight * widths[0], floor)


def _quotient(a: Floats, b: Floats) -> Floats:
    return np.divide(a, b, out=(a > 0).astype(float), where=b > 0)
