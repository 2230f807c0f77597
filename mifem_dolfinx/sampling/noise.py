"""The sampling error of a mean, and of a sum of independent means."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.support.arrays import Floats, quotient

_SKEW_WIDENING = (2 * 1.96**2 + 1) / 6  # the Cornish–Fisher term of Student's statistic


class Noise(NamedTuple):
    """The variance and the skewness of a mean, and the degrees of freedom of that variance."""

    variance: Floats
    freedom: Floats
    skewness: Floats
    """Without its sign: tails that point opposite ways can each be missed."""

    @property
    def half_width(self) -> Floats:
        """Of the 95 % confidence interval. Heavy tails widen it through both other fields."""
        quantile = stdtrit(self.freedom, 0.975) + _SKEW_WIDENING * self.skewness
        return quantile * np.sqrt(self.variance)


def noise_of_mean(independent: Moments) -> Noise:
    """NaN for a single value. A variance that a few values dominate has few degrees of freedom."""
    count = independent.count
    return Noise(
        independent.variance / count,
        (count - 1) * 2 / (np.fmax(independent.kurtosis, 3) - 1),
        np.abs(np.nan_to_num(independent.skewness)) / count**0.5,
    )


def total_noise(parts: Iterable[Noise]) -> Noise:
    """With the degrees of freedom of Welch and Satterthwaite."""
    variance, freedom, skewness = np.swapaxes(np.array(list(parts)), 0, 1)
    total = variance.sum(axis=0)
    shares = quotient(variance, total, 1 / len(variance))
    return Noise(
        total,
        1 / np.sum(shares**2 / np.maximum(freedom, 1), axis=0),
        np.sum(shares**1.5 * skewness, axis=0),
    )
