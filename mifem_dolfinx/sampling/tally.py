"""What a run keeps of the samples of one difference."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np

from mifem_dolfinx.errors import SolverError
from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.model import LevelFacts
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.noise import Noise, noise_of_mean, noise_of_replicates
from mifem_dolfinx.sampling.sobol import NET_RATE
from mifem_dolfinx.support.arrays import Floats, Ints


class LevelChangedError(SolverError):
    """Samples that were to be added up come from different meshes."""


class Measured(Protocol):
    """What samples say of a mean. `Tally` describes the attributes."""

    @property
    def count(self) -> int: ...
    @property
    def mean(self) -> Floats: ...
    @property
    def size(self) -> Floats: ...
    @property
    def half_width(self) -> Floats: ...


class Block(NamedTuple):
    """The values of some consecutive samples of a difference."""

    values: Floats
    """The solves, as (sample or its partner, solve, quantity, point)."""
    weights: Floats | None


@dataclass(frozen=True)
class Tally:
    """The running sums of a difference. Row 0 of an array is the difference, and its solves follow.

    A sample and its antithetic partner count as one sample, whose value is their mean.
    """

    moments: Moments
    """The moments of the samples, as (row, quantity)."""
    within_pair_squares: Floats
    """The part of each solve's squares that its samples do not show, as (solve, quantity).

    It is the variance within the antithetic pairs, and what weights take from that between them.
    """
    replicate_sums: Floats
    """The sum of each replicate's samples, as (row, quantity, replicate)."""
    replicate_counts: Ints
    """The number of samples in each replicate."""
    zeros: Ints
    """For each quantity, how many samples of the difference are exactly zero."""
    seconds: float
    """The time that the samples took, without set-up."""
    continuous: bool = True
    """Whether the model's values are continuous in their points."""
    facts: LevelFacts | None = None
    """The size and the solver of the finest level, if the model has a mesh."""
    blocks: tuple[Block, ...] = ()
    """The samples themselves, if the run records them for its statistics."""
    best_rate: int = NET_RATE
    """The fastest rate at which the variance of its sampler's replicates can fall."""

    def __add__(self, other: "Tally") -> "Tally":
        """Returns the tally of this one's samples followed by the other's."""
        if self.facts and other.facts and self.facts[:2] != other.facts[:2]:
            raise LevelChangedError(
                f"a level has {self.facts.cells:,} cells for some samples, and "
                f"{other.facts.cells:,} for others."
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
            self.blocks + other.blocks,
            self.best_rate,
        )

    @cached_property
    def samples(self) -> Moments:
        """The moments of the difference itself."""
        return self.moments[0]

    @property
    def count(self) -> int:
        """The number of samples."""
        return self.moments.count

    @property
    def mean(self) -> Floats:
        """The sample mean of the difference."""
        return self.samples.mean

    @cached_property
    def size(self) -> Floats:
        """The root mean square of the samples."""
        return np.hypot(self.mean, np.sqrt(self.samples.m2 / self.count))

    @cached_property
    def noise(self) -> Noise:
        """The sampling error of `mean`."""
        independent = self._independent[0]
        if independent.count == self.count:
            return noise_of_mean(independent)
        return noise_of_replicates(independent, self.samples, self.continuous, self.best_rate)

    @cached_property
    def half_width(self) -> Floats:
        """The half-width of the 95 % confidence interval of `mean`."""
        return self.noise.half_width

    def variance_share(self, difference: Difference) -> Floats:
        """Returns the same difference of Var[G(u)], without bias. Each solve has its own centre."""
        signs = np.array([solve.sign for solve in difference.solves])
        about_the_mean = (self.moments.m2[1:] + self.within_pair_squares) / self.count
        return signs @ (about_the_mean + noise_of_mean(self._independent[1:]).variance)

    @cached_property
    def _independent(self) -> Moments:
        """The moments of the samples if they are independent, and else of the replicates' means."""
        if not 1 < len(self.replicate_counts) < self.count:
            return self.moments
        return Moments.of(self.replicate_sums / self.replicate_counts)
