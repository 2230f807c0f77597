"""A line of indices outside the set, and the forecasts of its sum."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.sampling.differences import Index
from mifem_dolfinx.support.arrays import Floats

SAFETY = 1.5


class Forecast(NamedTuple):
    """The sum over an arm, as one mean predicts it."""

    source: Index
    """Where more samples would make it firmer."""
    bias: Floats
    firm: Floats
    """What is left of it if the noise is read the other way."""


class Arm(NamedTuple):
    """The line of indices that leaves the set after `last` in one direction."""

    last: Index
    direction: int
    forecasts: list[Forecast]
    weight: Floats | float = 0.0
    """So many times the last difference is added to the estimate. The forecasts are of the rest."""

    @property
    def bias(self) -> Floats:
        return np.array([forecast.bias for forecast in self.forecasts]).max(axis=0)

    @property
    def firm(self) -> Floats:
        return np.array([forecast.firm for forecast in self.forecasts]).max(axis=0)

    def doubts(self) -> Iterator[tuple[Index, Floats]]:
        """The part of the bias that more samples at an index may show to be noise."""
        doubt = self.bias - self.firm
        largest = np.argmax([forecast.bias for forecast in self.forecasts], axis=0)
        for number, forecast in enumerate(self.forecasts):
            yield forecast.source, doubt * (largest == number)
