"""The sampling error of a sum of independent indices."""

from collections.abc import Iterable, Mapping
from itertools import combinations
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.differences import Index, shifted
from mifem_dolfinx.estimator.tally import Tally

_TRUSTED = 5  # samples from which an index's own variance is believed
_BORROWED_FREEDOM = 7.0


class Noise(NamedTuple):
    """The variance of a mean, and the degrees of freedom with which it is known."""

    variance: Floats
    freedom: Floats

    @property
    def half_width(self) -> Floats:
        """Of the 95 % confidence interval."""
        return stdtrit(self.freedom, 0.975) * np.sqrt(self.variance)


def total_noise(parts: Iterable[Noise]) -> Noise:
    """For a sum of independent means, with the degrees of freedom of Welch and Satterthwaite."""
    variances, freedoms = np.swapaxes(np.array(list(parts)), 0, 1)
    total = variances.sum(axis=0)
    shares = np.divide(variances, total, out=np.ones_like(variances), where=total > 0)
    return Noise(total, 1 / np.sum(shares**2 / np.maximum(freedoms, 1), axis=0))


def index_noise(tallies: Mapping[Index, Tally]) -> dict[Index, Noise]:
    """An index with too few samples has at least the variance that its neighbours predict."""
    variances: dict[Index, Floats] = {}
    noise = {}
    for index, tally in sorted(tallies.items()):
        variances[index] = tally.samples.variance
        noise[index] = Noise(tally.squared_error, tally.freedom)
        if tally.count < _TRUSTED and (borrowed := borrowed_variance(variances, index)) is not None:
            # For one sample D² is a bound, and a fair one where new modes average out.
            own = tally.mean**2 * (index[-1] > 0) if tally.count == 1 else tally.samples.variance
            variances[index] = np.maximum(own, borrowed)
            noise[index] = Noise(
                variances[index] / tally.count, np.full_like(own, _BORROWED_FREEDOM)
            )
    return noise


def borrowed_variance(variances: Mapping[Index, Floats], index: Index) -> Floats | None:
    """V(ℓ−1, ν) · V(ℓ, ν−1) / V(ℓ−1, ν−1), or on an axis V(ℓ−1)² / V(ℓ−2)."""
    below = {d: shifted(index, d, -1) for d, entry in enumerate(index) if entry > 0}
    if not below or not all(neighbour in variances for neighbour in below.values()):
        return None
    largest = np.max([variances[neighbour] for neighbour in below.values()], axis=0)
    guesses = []
    for d, e in list(combinations(below, 2)) or [(d, d) for d in below]:
        base = variances.get(shifted(below[d], e, -1), np.zeros_like(largest))
        ratio = np.divide(variances[below[e]], base, out=np.ones_like(base), where=base > 0)
        guesses.append(variances[below[d]] * ratio)
    return np.minimum(np.max(guesses, axis=0), largest)
