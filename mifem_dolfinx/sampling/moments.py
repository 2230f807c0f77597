"""Streaming means and central moments, free of cancellation."""

from dataclasses import dataclass

import numpy as np

from mifem_dolfinx.support.arrays import Floats


@dataclass(frozen=True)
class Moments:
    """The mean of some values, and the sums of the powers 2 to 4 of their deviations from it."""

    count: int
    mean: Floats
    m2: Floats
    m3: Floats
    m4: Floats

    @staticmethod
    def of(values: Floats) -> "Moments":
        """Returns the moments over the last axis."""
        # Measured from the first value, equal values have exactly their mean and no spread.
        deviations = values - values[..., :1]
        shift = deviations.mean(axis=-1)
        deviations -= shift[..., None]
        squares = deviations * deviations
        sums = (np.sum(power, axis=-1) for power in (squares, squares * deviations, squares**2))
        return Moments(values.shape[-1], values[..., 0] + shift, *sums)

    def __add__(self, other: "Moments") -> "Moments":
        """Returns the moments of both sets of values, by the update formulas of Chan and Pébay."""
        count = self.count + other.count
        a, b = self.count / count, other.count / count
        delta = other.mean - self.mean
        between = count * a * b * delta**2
        return Moments(
            count,
            self.mean + b * delta,
            self.m2 + other.m2 + between,
            self.m3
            + other.m3
            + between * delta * (a - b)
            + 3 * delta * (a * other.m2 - b * self.m2),
            self.m4
            + other.m4
            + between * delta**2 * (1 - 3 * a * b)
            + 6 * delta**2 * (a * a * other.m2 + b * b * self.m2)
            + 4 * delta * (a * other.m3 - b * self.m3),
        )

    def __getitem__(self, rows: int | slice) -> "Moments":
        return Moments(self.count, self.mean[rows], self.m2[rows], self.m3[rows], self.m4[rows])

    @property
    def variance(self) -> Floats:
        """The unbiased sample variance, which is NaN for a single value."""
        return self.m2 / (self.count - 1) if self.count > 1 else np.full_like(self.m2, np.nan)

    @property
    def skewness(self) -> Floats:
        """The sample skewness, which is NaN where all values are equal."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.m3 / self.m2 / np.sqrt(self.m2 / self.count)

    @property
    def kurtosis(self) -> Floats:
        """The sample kurtosis, which is 3 for a normal law, and NaN where all values are equal."""
        with np.errstate(invalid="ignore", divide="ignore"):
            return self.count * (self.m4 / self.m2) / self.m2
