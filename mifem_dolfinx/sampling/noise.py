"""The sampling half of the error bar: the 95 % confidence interval of a sum of independent means.

It is Student's interval, with corrections for heavy tails, for skewness, and for randomised rules
whose replicates agree by chance. `tests/sampling/test_noise_rules.py` has for each correction the
case that fails without it.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.sobol import NET_RATE
from mifem_dolfinx.support.arrays import Floats, quotient

_QUANTILE = 0.975  # of a two-sided 95 % interval
# Skewness moves the quantiles of Student's statistic by this factor times the skewness of the mean.
# It is the first term of the Cornish–Fisher expansion, (2z² + 1) / 6.
_SKEW_WIDENING = (2 * 1.96**2 + 1) / 6
_MOST_SKEW = 4  # beyond it that expansion means nothing, and would widen the bar without bound
# Each replicate has one point in the stratum that holds a step. If the step lies within this share
# of the stratum from its end, all 16 replicates miss it 5 times in 100.
_MISSED_SHARE = 6


class Noise(NamedTuple):
    """The variance and the skewness of a mean, and the degrees of freedom of that variance."""

    variance: Floats
    freedom: Floats
    skewness: Floats
    """Its absolute value, since tails that point opposite ways can each be missed."""

    @property
    def half_width(self) -> Floats:
        """The half-width of the 95 % confidence interval."""
        quantile = stdtrit(self.freedom, _QUANTILE) + _SKEW_WIDENING * self.skewness
        return quantile * np.sqrt(self.variance)


def noise_of_mean(independent: Moments) -> Noise:
    """Returns the noise of the mean of independent values, which is NaN for a single one."""
    count = independent.count
    return Noise(
        independent.variance / count,
        _degrees_of_freedom(independent),
        np.abs(np.nan_to_num(independent.skewness)) / count**0.5,
    )


def _degrees_of_freedom(independent: Moments) -> Floats:
    """Returns those of the χ² law that scatters as much as the sample variance does.

    They are n − 1 for a normal law, and fewer where a few large values dominate the variance.
    """
    return (independent.count - 1) * 2 / (np.fmax(independent.kurtosis, 3) - 1)


def noise_of_replicates(
    replicates: Moments, samples: Moments, continuous: bool, best_rate: int = NET_RATE
) -> Noise:
    """Returns the noise of a randomised rule, from its replicates' means and all its samples."""
    noise = noise_of_mean(replicates)
    if continuous:
        floor = _floor_of_smooth_integrands(samples, replicates.count, best_rate)
    else:
        floor = _floor_of_steps(samples, replicates.count)
    variance = np.maximum(noise.variance, floor)
    skewness = np.fmax(_skewness_of_the_tail(samples, replicates.count), noise.skewness)
    return Noise(variance, noise.freedom, skewness)


def _floor_of_smooth_integrands(samples: Moments, replicates: int, rate: int = NET_RATE) -> Floats:
    """Returns the variance at n^(−rate), the best that the rule reaches for smooth integrands.

    Replicates that agree more closely do so by chance.
    """
    return samples.variance / samples.count * (replicates / samples.count) ** (rate - 1)


def _floor_of_steps(samples: Moments, replicates: int) -> Floats:
    """Returns the variance at the n⁻² rate of a single step, which all replicates may miss alike.

    The kurtosis times the variance is about the square of the step, however rare it is.
    """
    squared_step = np.nan_to_num(samples.kurtosis) * samples.variance
    least = np.maximum(samples.variance, squared_step / _MISSED_SHARE)
    return least * replicates / samples.count**2


def _skewness_of_the_tail(samples: Moments, replicates: int) -> Floats:
    """Returns the skewness of the mean if each replicate is as skewed as a single sample.

    Nets remove the bulk of the variance and not its tail, so their means stay skewed. A few
    replicates often hide that, and all the samples together do not.
    """
    return np.minimum(np.abs(samples.skewness), _MOST_SKEW) / replicates**0.5


def total_noise(parts: Iterable[Noise]) -> Noise:
    """Returns the noise of a sum of independent means."""
    variance, freedom, skewness = np.swapaxes(np.array(list(parts)), 0, 1)
    total = variance.sum(axis=0)
    shares = quotient(variance, total, 1 / len(variance))
    return Noise(total, _pooled_freedom(shares, freedom), np.sum(shares**1.5 * skewness, axis=0))


def _pooled_freedom(shares: Floats, freedom: Floats) -> Floats:
    """Returns the degrees of freedom of a sum of variances, by Welch and Satterthwaite."""
    return np.asarray(1 / np.sum(shares**2 / np.maximum(freedom, 1), axis=0))
