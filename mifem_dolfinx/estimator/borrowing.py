"""Variances for indices whose own samples are too few, borrowed from their neighbours.

A mixed difference is about the product of the errors in its directions, and so is its variance.
`tests/estimator/test_bias_rules.py` has for each rule the case that fails without it.
"""

from collections.abc import Mapping
from itertools import combinations

import numpy as np

from mifem_dolfinx.sampling.differences import Index, shifted
from mifem_dolfinx.sampling.model import ExtendedModel
from mifem_dolfinx.sampling.noise import Noise
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats, quotient

_TRUSTED_SAMPLES = 5  # a variance of fewer is under a quarter of the true one too often
# A borrowed variance is off by a factor of about 2, as one from eight samples is. With its own few
# degrees of freedom, the quantile would be infinite or several times too large.
_BORROWED_FREEDOM = 7.0
_UNSEEN = 3  # events: with so many expected, n samples meet none 5 times in 100


def index_noise(tallies: Mapping[Index, Tally], model: ExtendedModel) -> dict[Index, Noise]:
    """Returns the noise of each mean, raised where its own samples cannot be believed."""
    variances: dict[Index, Floats] = {}
    jumps: dict[Index, Floats] = {}
    noise = {}
    for index, tally in sorted(tallies.items()):
        own, borrowed = tally.samples.variance, borrowed_variance(variances, index)
        variances[index], noise[index] = own, tally.noise
        neighbours = [jumps[i] for i in _predecessors(index).values() if i in jumps]
        jumps[index] = _squared_jump(tally, neighbours)
        if borrowed is None:
            continue
        if tally.count < _TRUSTED_SAMPLES:
            if tally.count == 1:
                own = _variance_of_a_lone_sample(tally, index)
            variances[index] = np.maximum(own, borrowed)
            freedom = np.full_like(own, _BORROWED_FREEDOM)
            noise[index] = Noise(variances[index] / tally.count, freedom, np.zeros_like(own))
        else:  # a rare jump may have been missed, so there is room for one more
            unseen = np.minimum(borrowed, jumps[index] / tally.count)
            variances[index] = own + unseen
            variance = tally.noise.variance + unseen / tally.count
            noise[index] = tally.noise._replace(variance=variance)
    return _with_unseen_values(noise, tallies, model)


def _with_unseen_values(
    noise: dict[Index, Noise], tallies: Mapping[Index, Tally], model: ExtendedModel
) -> dict[Index, Noise]:
    """Raises the noise of a quantity whose samples are all equal, though it may have other values.

    By the rule of three, those have a probability of up to 3 / n. Nothing tells their size, which
    is taken to be that of the value seen, or 1 if that is 0.
    """
    first, *others = (tallies[index] for index in sorted(tallies))
    nothing_else = np.all([tally.size == 0 for tally in others], axis=0)
    flat = model.may_be_flat() & (first.samples.m2 == 0) & (nothing_else | (not model.continuous))
    if not flat.any():
        return noise
    # A level below the mesh may have no other values, where level 0 has.
    up_to_level_0 = {shifted(min(tallies), 0, k) for k in range(model.below + 1)} & set(tallies)
    fewest = min(sorted(up_to_level_0, reverse=True), key=lambda index: tallies[index].count)
    half_width = np.where(first.mean == 0, 1, np.abs(first.mean)) * _UNSEEN / tallies[fewest].count
    unseen = Noise((half_width / 1.96) ** 2, np.full_like(half_width, 1e6), 0 * half_width)
    return noise | {fewest: Noise(*np.where(flat, unseen, noise[fewest]))}


def borrowed_variance(variances: Mapping[Index, Floats], index: Index) -> Floats | None:
    """Returns V(ℓ−1, ν) · V(ℓ, ν−1) / V(ℓ−1, ν−1), or on an axis V(ℓ−1)² / V(ℓ−2).

    It is never above the largest of the predecessors, and None if one of those is missing.
    """
    below = _predecessors(index)
    if not below or not all(neighbour in variances for neighbour in below.values()):
        return None
    largest = np.max([variances[neighbour] for neighbour in below.values()], axis=0)
    guesses = []
    for d, e in list(combinations(below, 2)) or [(d, d) for d in below]:
        base = variances.get(shifted(below[d], e, -1), np.zeros_like(largest))
        guesses.append(variances[below[d]] * quotient(variances[below[e]], base, 1))
    return np.minimum(np.max(guesses, axis=0), largest)


def _variance_of_a_lone_sample(tally: Tally, index: Index) -> Floats:
    """Returns D² for a difference of truncations, whose new terms have a mean near zero, else 0."""
    return tally.mean**2 if index[-1] > 0 else np.zeros_like(tally.mean)


def _squared_jump(tally: Tally, neighbours: list[Floats]) -> Floats:
    """Returns the mean square of the samples that are not zero, here or at a predecessor.

    That is for a difference that is often exactly zero, as for a probability. Any other has 0.
    """
    own = tally.size**2 * tally.count / np.maximum(tally.count - tally.zeros, 1)
    return np.where(tally.zeros > 0, np.array([own, *neighbours]).max(axis=0), 0)


def _predecessors(index: Index) -> dict[int, Index]:
    """Returns the index one step back in each direction that has one."""
    return {d: shifted(index, d, -1) for d, entry in enumerate(index) if entry > 0}
