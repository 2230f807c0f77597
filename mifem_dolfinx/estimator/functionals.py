"""Each statistic of a law as the mean of a function of the recorded values, to first order.

A quantile or a probability has two kinds of function. Its value and its noise come from an
indicator, which is smoothed as far as that lowers the error. Its bias comes from a wide ramp, whose
differences tell how far each step moves the law sideways near that place, and are seldom zero.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.law import Law, indicator
from mifem_dolfinx.sampling.requests import Target
from mifem_dolfinx.support.arrays import Floats

# The ramp reaches as far as so many standard deviations would for a normal law. An indicator is
# smoothed over one of these shares of that reach.
_REACH, _WIDTHS = 0.75, (1 / 2, 1 / 5, 1 / 15, 0)
_LEAST_HITS = 8  # samples of a difference on the ramp: with fewer, the quantity itself stands in
_MOST_RATIO = 16  # of the place to the mean, by which that stand-in is scaled
# The ramp averages the shift over a wide range, so this share of a correction counts as bias.
_UNSURE_SHARE, _UNSURE_OF_A_STAND_IN = 0.25, 0.5
# A probability that cannot be told from zero is given up at 1e-3 of its scale. If no sample has
# reached the event, it is also given up after so many modelled seconds.
_SCALE_OF_AN_EVENT, _SCALE_OF_NO_EVENT, _PATIENCE = 1e-4, 1e-2, 30

type Function = Callable[[Floats, Difference | None], Floats]
"""Takes some values of a difference as (copy, solve, point), or the centre with no difference."""


class Estimate(NamedTuple):
    """One statistic, and the columns of the two assessments from which its errors are scaled."""

    value: float
    half_width: float
    bias: float
    smoothing: float
    """The further bias of the smoothing, which more samples lower since they allow less of it."""
    scale: float
    column: int


class Deviation:
    """The standard deviation σ, as the mean of σ/2 + (G − E[G])² / 2σ."""

    def __init__(self, law: Law, accuracy: float, mean_half_width: float) -> None:
        self._law, self._accuracy, self._mean_half_width = law, accuracy, mean_half_width
        self._variance = law.variance()
        first = law.blocks[min(law.blocks, key=lambda d: (d.terms == 0, d.index))].values
        self._sigma = max(self._variance, float(np.var(first)) / 4) ** 0.5

    def for_noise(self) -> list[Function]:
        """Returns the one function whose sampling error is that of σ."""
        return [self.for_bias]

    def for_bias(self, values: Floats, difference: Difference | None) -> Floats:
        """Returns the function whose mean is σ."""
        if self._sigma <= self._accuracy or (difference and difference.terms == 0):
            return np.full_like(values, self._sigma)
        centred = values - self._law.mean - (self._law.offsets[difference] if difference else 0)
        return (self._sigma + centred**2 / self._sigma) / 2

    def estimate(self, half_widths: Floats, correction: float, bias: float) -> Estimate:
        """Returns σ with its errors, which go through the square root of the variance's."""
        sigma, (half_width,) = self._sigma, half_widths
        if sigma <= self._accuracy:  # Values that no sample has had would show in the mean's bar.
            unseen = np.sqrt(self._mean_half_width * (abs(self._law.mean) or 1))
            unseen = unseen if self._mean_half_width > self._accuracy else 0
            return Estimate(
                sigma, unseen, self._accuracy if sigma else 0, 0, abs(self._law.mean), 0
            )
        variance = max(self._variance + 2 * sigma * correction, 0)
        change = 2 * sigma * (half_width + np.nan_to_num(bias))
        lower, value, upper = np.sqrt(np.maximum(variance + change * np.array([-1, 0, 1]), 0))
        factor = 2 * sigma * max(value - lower, upper - value) / (change or 1)
        return Estimate(value, factor * half_width, factor * bias, 0, sigma, 0)


class Threshold:
    """A quantile or an exceedance probability, either of which is about one place in the law."""

    def __init__(self, law: Law, target: Target, work: float) -> None:
        self._law, self._target, self._work = law, target, work
        p = self._place = target.argument
        if target.kind == "quantile":
            self._place = law.quantile(p)
        else:
            p = law.monotone_probability(self._place)
        low, high = (law.quantile(ndtr(ndtri(p) + z)) for z in (-_REACH, _REACH))
        self._reach = reach = (high - low) / 2
        gap = np.abs(law.atoms - self._place).min(initial=np.inf)
        self._widths = [w * reach for w in _WIDTHS if w == 0 or 0 < 4 * w * reach < gap]
        ends = self._place - reach, self._place + reach
        self._density = law.expected(self._slope, *ends) if reach else 0
        self._stand_ins = {
            d
            for d in law.blocks
            if not self._density > 0
            or np.sum(np.abs(law.aligned(law.blocks[d].values[:1], d)[0, 0] - self._place) < reach)
            < _LEAST_HITS
        }

    def for_noise(self) -> list[Function]:
        """Returns the indicator with each width of smoothing that may be chosen."""
        return [partial(exceeds, self._law, self._place, width) for width in self._widths]

    def for_bias(self, values: Floats, difference: Difference | None) -> Floats:
        """Returns a function whose differences are shifts of the law, and whose mean is the place.

        The first difference is a value and no shift. It keeps the quantity's own spread.
        """
        law, place = self._law, self._place
        if difference is None or difference.terms == 0:
            return values
        if len(difference.solves) == 1 or max(difference.index) <= 0:
            return values + place - law.mean
        if difference in self._stand_ins:
            return values * np.clip(abs(place) / (abs(law.mean) or np.inf), 1, _MOST_RATIO)
        z = ((law.aligned(values, difference) - place) / self._reach).clip(-1, 1)
        return z * (15 - z * z * (10 - 3 * z * z)) / (16 * self._density) + law.shifts(
            difference, place
        )

    def _slope(self, values: Floats) -> Floats:
        """Returns the derivative of the ramp, whose integral is 1."""
        return 15 / 16 * (1 - ((values - self._place) / self._reach) ** 2) ** 2 / self._reach

    def estimate(self, half_widths: Floats, correction: float, bias: float) -> Estimate:
        """Returns the statistic with the smoothing that leaves the least error."""
        law, place = self._law, self._place
        changes = [
            abs(law.probability(place, w) - law.probability(place, 2 * w)) for w in self._widths
        ]
        best = int(np.nan_to_num(half_widths + changes).argmin())
        width, noise, smoothing = self._widths[best], half_widths[best], changes[best]
        last = max(d.index for d in law.blocks)
        unsure = any(d.index == last for d in self._stand_ins)
        bias += abs(correction) * (_UNSURE_OF_A_STAND_IN if unsure else _UNSURE_SHARE)
        if len(self._widths) < len(_WIDTHS):  # an atom nearby may move unlike the rest of the law
            correction, bias = 0, bias + abs(correction)
        found = self._quantile if self._target.kind == "quantile" else self._exceedance
        value, spread, bias, scale = found(width, noise + smoothing, correction, bias)
        share = smoothing / (noise + smoothing or 1)
        return Estimate(value, (1 - share) * spread, bias, share * spread, scale, best)

    def _quantile(
        self, width: float, error: float, correction: float, bias: float
    ) -> tuple[float, float, float, float]:
        """Returns the value, the sampling error, the bias and the scale, by inverting the band."""
        law, p = self._law, self._target.argument
        value, scale = law.quantile(p, width), max(abs(self._place), self._reach)
        if np.isnan(error):
            return value, error, bias, scale
        spread = max(value - law.quantile(p - error, width), law.quantile(p + error, width) - value)
        if min(p, 1 - p) <= error and self._reach:  # it may lie beyond all samples
            spread = max(spread, abs(value - law.mean), self._reach) * error / min(p, 1 - p)
        if value in law.fixed_atoms and spread == 0 and len(law.blocks) > 1 and self._reach:
            bias = 0 * bias
        return value + correction, spread, bias, scale

    def _exceedance(
        self, width: float, error: float, correction: float, bias: float
    ) -> tuple[float, float, float, float]:
        """Returns the same for the probability, whose bias is what a shift of the law changes."""
        law, place = self._law, self._place - correction
        value = float(np.clip(1 - law.probability(place, width), 0, 1))
        scale = _SCALE_OF_AN_EVENT
        if not law.reaches(place - width, place + width):  # the rule of three, for weighted samples
            value, error = round(value), error * law.largest_weight
            scale = _SCALE_OF_NO_EVENT if self._work < _PATIENCE else np.inf
        return value, error, shifted_by(law, place, bias, width), scale


def exceeds(
    law: Law, place: float, width: float, values: Floats, difference: Difference | None
) -> Floats:
    """Returns the indicator of the values above a place, smoothed over this width."""
    return 1 - indicator(law.aligned(values, difference) if difference else values, place, width)


def shifted_by(law: Law, place: float, shift: float, width: float = 0) -> float:
    """Returns by how much a probability may change if all but the fixed atoms move by `shift`."""
    if np.isnan(shift):
        return shift
    places = place + shift * np.array([-1, 0, 1])
    changes = np.diff([law.monotone_probability(x) for x in places])
    for atom, mass in law.fixed_atoms.items():
        changes -= mass * ((places[:-1] < atom) & (atom <= places[1:]))
    smooth = np.abs(np.diff([law.probability(x, width) for x in places])) if width else 0
    return float(np.max(np.maximum(changes, smooth)))
