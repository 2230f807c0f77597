"""A quadrature rule for the spectral integral of a covariance, along one axis.

A field whose waves have the wave numbers kⱼ and the variances wⱼ S(kⱼ) has the covariance
Σ wⱼ S(kⱼ) cos(kⱼ r). That is a quadrature of C(r) = ∫ S(k) cos(kr) dk, and has to be accurate for
all offsets r within the domain.

Equally spaced kⱼ make the field periodic, so the period must exceed the domain by the reach of
the correlation. Where that reach is long, the period is instead a small multiple of the domain,
and a few extra nodes crowd towards k = 0, where S has its peak. This is the midpoint rule after
the substitution k = (Δ/α) asinh(b sinh αt). It converges exponentially in 1/α, and its nodes soon
have the equal spacing Δ that a fast transform needs.
"""

from dataclasses import dataclass
from math import ceil, exp, log, pi

import numpy as np

from mifem_dolfinx.problem.correlations import Correlation
from mifem_dolfinx.support.arrays import Floats

# The longest period, as a multiple of the domain. A shorter period needs fewer waves far from k = 0
# and more of them near it.
_LONGEST_PERIOD = 2.0
_ROUNDING = 1e-13  # A node counts as equally spaced if it is within this fraction of Δ.
# Periods are rounded up to so many values per octave, so that rounding errors in a mesh change no
# wave. A period that exceeds such a value by at most `_STEP_TOLERANCE` steps is rounded down to it.
_STEPS_PER_OCTAVE, _STEP_TOLERANCE = 16, 1e-6


@dataclass(frozen=True)
class Frequencies:
    """The nodes k₀ < k₁ < … of the rule on the positive half-axis, in units of 1 / length."""

    spacing: float
    """The spacing Δ, which is 2π over the period."""
    extra: int
    """The number of nodes in addition to the equally spaced ones. It sets b = exp(−α · extra)."""
    grading: float
    """The grading α, which is the logarithm of the ratio of two consecutive crowded nodes."""

    @staticmethod
    def of(correlation: Correlation, extent: float, accuracy: float) -> "Frequencies":
        """Returns a rule that gives the correlation to `accuracy`, for offsets up to `extent`."""
        period = extent + correlation.reach(accuracy)
        if correlation.bandwidth is None or period <= _LONGEST_PERIOD * extent:
            return Frequencies(2 * pi / _rounded_up(period), 0, 1)
        spacing = 2 * pi / _rounded_up(_LONGEST_PERIOD * extent)
        # The integrand is analytic in the strip |Im t| < π / 2α, across which cos(kr) grows.
        grading = pi**2 * (1 - 1 / _LONGEST_PERIOD) / -log(accuracy)
        extra = log(spacing / (grading * correlation.bandwidth)) / grading
        return Frequencies(spacing, max(ceil(extra), 0), grading)

    @property
    def uneven(self) -> int:
        """The number of first nodes that differ from (j − extra + 1/2) Δ beyond rounding."""
        return self.extra + ceil(-log(_ROUNDING) / (2 * self.grading)) if self.extra else 0

    def rule(self, count: int) -> tuple[Floats, Floats]:
        """Returns the first nodes and their weights, which count the negative half-axis too."""
        t, alpha = np.arange(count) + 0.5, self.grading
        nodes, weights = t - self.extra, np.ones(count)
        b, near = exp(-alpha * self.extra), slice(self.uneven)
        nodes[near] = np.arcsinh(b * np.sinh(alpha * t[near])) / alpha
        weights[near] = b * np.cosh(alpha * t[near]) / np.cosh(alpha * nodes[near])
        return self.spacing * nodes, 2 * self.spacing * weights

    def count_up_to(self, wave_number: float) -> int:
        """Returns a number of nodes that includes all up to this wave number."""
        return self.extra + ceil(wave_number / self.spacing)


def _rounded_up(period: float) -> float:
    """Rounds a period up to a power of 2^(1 / `_STEPS_PER_OCTAVE`)."""
    steps = _STEPS_PER_OCTAVE * log(period, 2)
    return float(2 ** (ceil(steps - _STEP_TOLERANCE) / _STEPS_PER_OCTAVE))
