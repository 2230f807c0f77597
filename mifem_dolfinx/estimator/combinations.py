"""Linear combinations of the means of some differences, and their sampling errors."""

from collections.abc import Iterable, Mapping

import numpy as np

from mifem_dolfinx.estimator.borrowing import index_noise
from mifem_dolfinx.sampling.differences import Difference, Index
from mifem_dolfinx.sampling.noise import Noise, total_noise
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support.arrays import Floats, quotient


class Means:
    """The sample means of some differences.

    A linear combination of them is given by its weights, with the layout (difference, quantity).
    """

    def __init__(
        self,
        sampling: Sampling,
        differences: Iterable[Difference],
        summed: Mapping[Index, Difference],
    ) -> None:
        """Those that are `summed` to the estimate may borrow their neighbours' noise."""
        tallies, self.differences = sampling.tallies, list(differences)
        self._tallies = [tallies[d] for d in self.differences]
        self._means = np.array([tally.mean for tally in self._tallies])
        noise = {d: tallies[d].noise for d in self.differences}
        borrowed = index_noise({index: tallies[d] for index, d in summed.items()}, sampling.model)
        self._noise = list((noise | {summed[i]: part for i, part in borrowed.items()}).values())

    def sum_of(self, differences: Iterable[Difference]) -> Floats:
        """Returns the combination that adds up these differences."""
        chosen = set(differences)
        return np.array([[d in chosen] for d in self.differences]) * np.ones_like(self._means)

    def value(self, weights: Floats) -> Floats:
        """Returns the value of a combination."""
        return np.asarray(np.sum(weights * self._means, axis=0))

    def variances(self, weights: Floats) -> Floats:
        """Returns each difference's part in the variance of the combination."""
        return weights**2 * np.array([part.variance for part in self._noise])

    def noise(self, weights: Floats) -> Noise:
        """Returns the sampling error of a combination."""
        pairs = zip(self._noise, self.variances(weights), strict=True)
        return total_noise(part._replace(variance=variance) for part, variance in pairs)

    def size(self, weights: Floats) -> Floats:
        """Returns |value|, from the unbiased estimate of its square: noise alone is no bias."""
        return np.sqrt(
            np.maximum(self.value(weights) ** 2 - self.variances(weights).sum(axis=0), 0)
        )

    def uncertain_parts(self, weights: Floats) -> Floats:
        """Returns the part of `size` that may still be noise, shared out among the differences."""
        variances = self.variances(weights)
        significant = np.maximum(np.abs(self.value(weights)) - self.noise(weights).half_width, 0)
        uncertain = np.maximum(self.size(weights) - significant, 0)
        return uncertain * quotient(variances, variances.sum(axis=0), 0)

    def variance_of_quantity(self, weights: Floats) -> Floats:
        """Returns the same combination of the differences of Var[G]."""
        shares = [t.variance_share(d) for d, t in zip(self.differences, self._tallies, strict=True)]
        return np.asarray(np.sum(weights * shares, axis=0))
