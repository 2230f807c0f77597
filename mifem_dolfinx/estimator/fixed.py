"""The estimators whose indices and sample counts are known in advance."""

from itertools import accumulate
from operator import ge

import numpy as np

from mifem_dolfinx.errors import StoppedError
from mifem_dolfinx.estimator.bias import arms, total_bias
from mifem_dolfinx.estimator.borrowing import index_noise
from mifem_dolfinx.estimator.goal import Limit, Outcome
from mifem_dolfinx.estimator.methods import multilevel
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import distinct_differences, simplex
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.sampling.noise import total_noise
from mifem_dolfinx.sampling.sampling import Plan, Sampling
from mifem_dolfinx.sampling.schedule import Schedule

_BRIEF, _FORETASTE = 2.0, 0.6  # modelled seconds


def paper_plan(model: Model, schedule: Schedule, N: int) -> Plan:
    """G_N: ⌈2^m(N−ℓ−ν)⌉ samples for ℓ + ν ≤ N."""
    indices = simplex(model.directions + 1, N)
    differences = distinct_differences(indices, schedule.terms, model.length)
    return {d: schedule.samples(N - sum(d.index)) for d in differences}


def multilevel_plan(model: Model, schedule: Schedule, N: int) -> Plan:
    """What the paper compares G_N with: its levels, which all have its longest truncation."""
    differences = multilevel([(N,) * (model.directions + 1)], schedule.terms)
    return {d: schedule.samples(N - level) for (level, _), d in differences.items()}


def run_plan(sampling: Sampling, plan: Plan) -> Outcome:
    """If it is stopped, the estimate is from the indices that have samples, as far as they join."""
    limit: Limit | None = None
    try:
        sampling.extend(_foretaste(sampling, plan))
        sampling.extend(plan)
    except StoppedError:
        if min(plan, key=lambda difference: difference.index) not in sampling.tallies:
            raise
        limit = "signal"
    return Outcome(_summary(sampling, plan), limit)


def _foretaste(sampling: Sampling, plan: Plan) -> Plan:
    """The cheap indices carry most of the mean, but come last. A long run starts with a little."""
    if len(plan) == 1 or sum(count * sampling.cost(d) for d, count in plan.items()) < _BRIEF:
        return {}
    blocks = {d: min(count, sampling.block(d)) for d, count in plan.items()}
    seconds = {d: n * sampling.cost(d) + sampling.setup_cost([d]) for d, n in blocks.items()}
    order = sorted(plan, key=lambda d: (sum(d.index), seconds[d]))
    spent = accumulate(seconds[d] for d in order)
    return {d: blocks[d] for d, total in zip(order, spent, strict=True) if total < _FORETASTE}


def _summary(sampling: Sampling, plan: Plan) -> Summary:
    """One difference alone says nothing about the bias, which is then unknown."""
    # Neighbours are judged with the repeated truncations closed up.
    terms = sorted({difference.terms for difference in plan})
    places = {(*d.level, terms.index(d.terms)): d for d in plan}
    lacking = [place for place, d in places.items() if d not in sampling.tallies]
    places = {p: d for p, d in places.items() if not any(all(map(ge, p, gap)) for gap in lacking)}
    tallies = {difference: sampling.tallies[difference] for difference in places.values()}
    grid = {place: tallies[difference] for place, difference in places.items()}
    noise = total_noise(index_noise(grid).values())
    if len(grid) == 1:
        return Summary(tallies, noise, *np.full((2, len(noise.variance)), np.nan))
    missing = arms(grid, sampling.model, terms.__getitem__)
    return Summary(tallies, noise, *total_bias(missing, sampling.model))
