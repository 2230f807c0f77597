"""The estimators whose indices and sample counts are known in advance."""

import numpy as np

from mifem_dolfinx.estimator.bias import arms
from mifem_dolfinx.estimator.borrowing import index_noise
from mifem_dolfinx.estimator.differences import mixed_difference, simplex
from mifem_dolfinx.estimator.model import Model
from mifem_dolfinx.estimator.noise import total_noise
from mifem_dolfinx.estimator.sampling import Plan, Sampling
from mifem_dolfinx.estimator.schedule import Schedule
from mifem_dolfinx.estimator.summary import Summary


def paper_plan(model: Model, schedule: Schedule, N: int) -> Plan:
    """G_N: ⌈2^m(N−ℓ−ν)⌉ samples for ℓ + ν ≤ N. Where s_ν repeats, D is zero and is left out."""

    def terms(truncation: int) -> int:
        wanted = schedule.terms(truncation)
        return wanted if model.length is None else min(wanted, model.length)

    return {
        mixed_difference(index, terms): schedule.samples(N - sum(index))
        for index in simplex(model.directions + 1, N)
        if index[-1] == 0 or terms(index[-1]) > terms(index[-1] - 1)
    }


def run_plan(sampling: Sampling, plan: Plan) -> Summary:
    """One difference alone says nothing about the bias, which is then unknown."""
    sampling.extend(plan)
    tallies = {difference: sampling.tallies[difference] for difference in plan}
    # Neighbours are judged with the repeated truncations closed up.
    terms = sorted({difference.terms for difference in plan})
    grid = {(*d.level, terms.index(d.terms)): tally for d, tally in tallies.items()}
    noise = total_noise(index_noise(grid).values())
    if len(plan) == 1:
        return Summary(tallies, noise, np.full_like(noise.variance, np.nan))
    missing = arms(grid, sampling.model, terms.__getitem__)
    return Summary(tallies, noise, np.sum([arm.bias for arm in missing], axis=0))
