"""Variances for indices with too few samples, from the product structure of their neighbours."""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from mifem_dolfinx.sampling.differences import Index, shifted
from mifem_dolfinx.sampling.noise import Noise
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats, quotient

_TRUSTED = 5  # samples from which an index's own variance is believed
_BORROWED_FREEDOM = 7.0


def index_noise(tallies: Mapping[Index, Tally]) -> dict[Index, Noise]:
    """Where an index's own samples cannot be believed, its neighbours raise its variance."""
    variances: dict[Index, Floats] = {}
    jumps: dict[Index, Floats] = {}
    noise = {}
    for index, tally in sorted(tallies.items()):
        own, borrowed = tally.samples.variance, borrowed_variance(variances, index)
        variances[index], noise[index] = own, tally.noise
        jumps[index] = _squared_jump(
            tally, [jumps[i] for i in _below(index).values() if i in jumps]
        )
        if borrowed is None:
            continue
        if tally.count < _TRUSTED:
            if tally.count == 1:  # D² is a bound, and a fair one where new modes average out
                own = tally.mean**2 * (index[-1] > 0)
            variances[index] = np.maximum(own, borrowed)
            freedom = np.full_like(own, _BORROWED_FREEDOM)
            noise[index] = Noise(variances[index] / tally.count, freedom, np.zeros_like(own))
        else:  # a rare jump may have been missed: allow for one more
            unseen = np.minimum(borrowed, jumps[index] / tally.count)
            variances[index] = own + unseen
            noise[index] = tally.noise._replace(
                variance=tally.noise.variance + unseen / tally.count
            )
    return noise


def _squared_jump(tally: Tally, neighbours: list[Floats]) -> Floats:
    """Of a difference that is often exactly zero, as for a probability. Else 0."""
    own = tally.size**2 * tally.count / np.maximum(tally.count - tally.zeros, 1)
    return np.array([own, *neighbours]).max(axis=0) * (tally.zeros > 0)


def _below(index: Index) -> dict[int, Index]:
    return {d: shifted(index, d, -1) for d, entry in enumerate(index) if entry > 0}


def borrowed_variance(variances: Mapping[Index, Floats], index: Index) -> Floats | None:
    """V(ℓ−1, ν) · V(ℓ, ν−1) / V(ℓ−1, ν−1), or on an axis V(ℓ−1)² / V(ℓ−2)."""
    below = _below(index)
    if not below or not all(neighbour in variances for neighbour in below.values()):
        return None
    largest = np.max([variances[neighbour] for neighbour in below.values()], axis=0)
    guesses = []
    for d, e in list(combinations(below, 2)) or [(d, d) for d in below]:
        base = variances.get(shifted(below[d], e, -1), np.zeros_like(largest))
        guesses.append(variances[below[d]] * quotient(variances[below[e]], base, 1))
    return np.minimum(np.max(guesses, axis=0), largest)
