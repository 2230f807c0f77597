"""Adds the indices up to an estimate with its error."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.noise import Noise
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats


@dataclass(frozen=True)
class Summary:
    """An estimate and its error. Each array has an entry per quantity, NaN where it is unknown."""

    tallies: Mapping[Difference, Tally]
    """The differences that are added up."""
    noise: Noise
    bias: Floats
    truncation_bias: Floats
    """The part of `bias` that comes from cutting the expansion."""
    extrapolated: Floats | float = 0.0
    """What finer levels and further terms are expected to add to the mean."""
    extrapolated_variance: Floats | float = 0.0
    """What the same levels and terms are expected to add to Var[G(u)]."""

    @property
    def mean(self) -> Floats:
        """The estimate of E[G]."""
        return np.sum([tally.mean for tally in self.tallies.values()], axis=0) + self.extrapolated

    @property
    def error(self) -> Floats:
        """The 95 % bound on its error, which is the bias plus the half-width."""
        return self.bias + self.noise.half_width

    @property
    def variance(self) -> Floats:
        """The estimate of Var[G(u)], telescoped over the indices with more than one sample."""
        shares = [t.variance_share(d) for d, t in self.tallies.items() if t.count > 1]
        total = np.sum(shares, axis=0) if shares else np.full_like(self.bias, np.nan)
        total += self.extrapolated_variance
        return np.where(total >= 0, total, np.nan)  # negative if the noise exceeds it

    @property
    def scale(self) -> Floats:
        """The size of the numbers that make up the mean, which may itself be zero."""
        means = np.abs([self.mean, *(tally.mean for tally in self.tallies.values())])
        return np.fmax(means.max(axis=0), np.sqrt(self.variance))
