"""What the estimator keeps of the samples of one difference."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from mifem_dolfinx.errors import SolverError
from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.model import LevelFacts
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.noise import Noise, noise_of_mean
from mifem_dolfinx.support.arrays import Floats, Ints

_MOST_SKEW = 4


@dataclass(frozen=True)
class Tally:
    """A sample and its twin count as one. Row 0 is the difference, and its solves follow."""

    moments: Moments
    """(row, quantity)"""
    within_pair_squares: Floats
    """The variance between a sample and its twin, summed over samples: (solve, quantity)."""
    replicate_sums: Floats
    """(row, quantity, replicate)"""
    replicate_counts: Ints
    zeros: Ints
    """How many samples of the difference are exactly zero."""
    seconds: float
    continuous: bool = True
    facts: LevelFacts | None = None
    """Of its finest level."""

    def __add__(self, other: "Tally") -> "Tally":
        if self.facts and other.facts and self.facts[:2] != other.facts[:2]:
            raise SolverError(
                f"a level has {self.facts.cells:,} cells for some samples, and "
                f"{other.facts.cells:,} for others. Has the version of Gmsh changed?"
            )
        return Tally(
            self.moments + other.moments,
            self.within_pair_squares + other.within_pair_squares,
            self.replicate_sums + other.replicate_sums,
            self.replicate_counts + other.replicate_counts,
            self.zeros + other.zeros,
            self.seconds + other.seconds,
            self.continuous,
            other.facts,
        )

    @cached_property
    def samples(self) -> Moments:
        """Of the difference."""
        return self.moments[0]

    @property
    def count(self) -> int:
        return self.moments.count

    @property
    def mean(self) -> Floats:
        return self.samples.mean

    @cached_property
    def size(self) -> Floats:
        """The root mean square of the samples."""
        return np.hypot(self.mean, np.sqrt(self.samples.m2 / self.count))

    @cached_property
    def noise(self) -> Noise:
        """Of `mean`."""
        noise, replicates = noise_of_mean(self._independent[0]), self._independent.count
        if replicates == self.count:
            return noise
        # Scrambled nets do no better than this, even for a straight line or a single step.
        # Replicates that agree more closely do so by chance.
        least = self.samples.variance / self.count * (replicates / self.count) ** 2
        if not self.continuous:  # all may miss a sixth of a step, however rare it is
            step = np.nan_to_num(self.samples.kurtosis) * self.samples.variance
            least = np.maximum(self.samples.variance, step / 6) * replicates / self.count**2
        # Nets remove the bulk of the variance and not its tail, so their means stay skewed.
        # A few replicates often hide that, and all the samples together do not.
        tail = np.minimum(np.abs(self.samples.skewness), _MOST_SKEW) / replicates**0.5
        skewness = np.fmax(tail, noise.skewness)
        return Noise(np.maximum(noise.variance, least), noise.freedom, skewness)

    @cached_property
    def half_width(self) -> Floats:
        return self.noise.half_width

    def variance_share(self, difference: Difference) -> Floats:
        """The mixed difference of Var[G(u)], without bias. Each solve has its own centre."""
        signs = np.array([solve.sign for solve in difference.solves])
        about_the_mean = (self.moments.m2[1:] + self.within_pair_squares) / self.count
        return signs @ (about_the_mean + noise_of_mean(self._independent[1:]).variance)

    @cached_property
    def _independent(self) -> Moments:
        """Of the samples if they are independent, and else of the means of their replicates."""
        if not 1 < len(self.replicate_counts) < self.count:
            return self.moments
        return Moments.of(self.replicate_sums / self.replicate_counts)


@dataclass(frozen=True)
class LevelSums:
    """What the fields keep of the samples of one difference: an array for each of its levels."""

    levels: dict[int, Floats]

    def __add__(self, other: "LevelSums") -> "LevelSums":
        sums = {level: self.levels.get(level, 0) + part for level, part in other.levels.items()}
        return LevelSums(self.levels | sums)

    def __truediv__(self, count: int) -> "LevelSums":
        return LevelSums({level: part / count for level, part in self.levels.items()})
