"""Where an adaptive run stands: its error, and what could lower it."""

from collections import defaultdict
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.estimator.allocation import Growth
from mifem_dolfinx.estimator.bias import arms, total_bias
from mifem_dolfinx.estimator.borrowing import index_noise
from mifem_dolfinx.estimator.index_set import IndexSets
from mifem_dolfinx.estimator.methods import multi_index
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import Difference, Index, shifted
from mifem_dolfinx.sampling.noise import total_noise
from mifem_dolfinx.support.arrays import Floats


class Assessment(NamedTuple):
    indices: frozenset[Index]
    summary: Summary
    variances: dict[Difference, Floats]
    """Of the mean of each difference that is added up."""
    doubts: dict[Difference, Floats]
    """For each difference of the multi-index set, the bias that rests on its noise."""
    growths: list[Growth]
    blocked: Floats
    """The part of the bias that only more memory could remove."""
    rounding: Floats
    """The part that nothing could."""

    @property
    def floor(self) -> Floats:
        return self.blocked + self.rounding


def assess(sets: IndexSets, indices: frozenset[Index]) -> Assessment:
    """The bias comes from the multi-index set, whichever differences the method adds up."""
    tallies, model = sets.sampling.tallies, sets.sampling.model
    zero: Floats = np.zeros(len(model.quantities))
    mixed = multi_index(indices, sets.terms)
    doubts = dict.fromkeys(mixed.values(), zero)
    beyond: dict[Index, list[Floats]] = defaultdict(list)
    grid, added = {index: tallies[d] for index, d in mixed.items()}, np.zeros((2, len(zero)))
    missing = arms(grid, model, sets.terms, sets.extrapolated_from(indices))
    for arm in missing:
        last = grid[arm.last]
        added += arm.weight * np.array([last.mean, last.variance_share(mixed[arm.last])])
        doubtful = zero
        for source, doubt in arm.doubts():
            doubts[mixed[source]] = doubts[mixed[source]] + doubt
            doubtful = doubtful + doubt
        beyond[shifted(arm.last, arm.direction, 1)].append(np.array([arm.bias, doubtful]))

    growths, blocked = [], zero
    for start, parts in beyond.items():
        (whole, doubtful), larger = np.sum(parts, axis=0), sets.grown(indices, [start])
        if sets.fits(larger):
            growths.append(Growth(start, whole - doubtful, sets.extra_cost(indices, larger)))
        else:
            blocked = blocked + whole - doubtful

    summed = sets.method(indices, sets.terms)
    noise = index_noise({index: tallies[d] for index, d in summed.items()})
    used = {d: tallies[d] for d in summed.values()}
    summary = Summary(used, total_noise(noise.values()), *total_bias(missing, model), *added)
    rounding = model.accuracy * summary.scale
    variances = {summed[index]: part.variance for index, part in noise.items()}
    summary = replace(summary, bias=summary.bias + rounding)
    return Assessment(indices, summary, variances, doubts, growths, blocked, rounding)
