"""Where an adaptive run stands: its error, and what could lower it."""

from typing import NamedTuple

from mifem_dolfinx.estimator.allocation import Growth
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import Difference, Index
from mifem_dolfinx.support.arrays import Floats


class Assessment(NamedTuple):
    """The estimate on an index set, with its error split by what would remove each part."""

    indices: frozenset[Index]
    summary: Summary
    variances: dict[Difference, Floats]
    """Each difference's part in the variance of the estimate."""
    uncertain_biases: dict[Difference, Floats]
    """For each difference that the bias rests on, the part of it that may be noise."""
    growths: list[Growth]
    """The indices that could join the set."""
    blocked: Floats
    """The part of the bias that only more memory could remove."""
    rounding: Floats
    """The part of the bias that nothing could remove."""
    rates: dict[Difference, Floats] | None = None
    """The `convergence_rate` of each difference, if its tally does not tell."""

    @property
    def floor(self) -> Floats:
        """The error below which no work leads."""
        return self.blocked + self.rounding
