"""The estimators whose indices and sample counts are known in advance."""

from itertools import accumulate
from operator import ge

import numpy as np

from mifem_dolfinx.errors import StoppedError
from mifem_dolfinx.estimator.assessment import Assessment
from mifem_dolfinx.estimator.bias import tails, total_bias
from mifem_dolfinx.estimator.borrowing import index_noise
from mifem_dolfinx.estimator.goal import Limit, Outcome
from mifem_dolfinx.estimator.methods import multilevel
from mifem_dolfinx.estimator.statistics import with_distributions, with_statistics
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import Difference, Plan, distinct_differences, simplex
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.sampling.noise import total_noise
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.schedule import Schedule
from mifem_dolfinx.support.arrays import Floats

# Modelled seconds: a run that takes longer than the first starts with a pilot of the second.
_BRIEF_SECONDS, _PILOT_SECONDS = 2.0, 0.6


def paper_plan(model: Model, schedule: Schedule, N: int) -> Plan:
    """Returns the paper's estimator G_N, with ⌈2^m(N−ℓ−ν)⌉ samples for ℓ + ν ≤ N."""
    indices = simplex(model.directions + 1, N)
    differences = distinct_differences(indices, schedule.terms, model.length)
    return {d: schedule.samples(N - sum(d.index)) for d in differences}


def multilevel_plan(model: Model, schedule: Schedule, N: int) -> Plan:
    """Returns what the paper compares G_N with: its levels, all with its longest truncation."""
    differences = multilevel([(N,) * (model.directions + 1)], schedule.terms)
    return {d: schedule.samples(N - level) for (level, _), d in differences.items()}


def run_plan(sampling: Sampling, plan: Plan) -> Outcome:
    """Draws a plan's samples, and returns their sum with its error. It is collective.

    If a signal stops it, the estimate is from the largest downward-closed set that has samples.
    """
    limit: Limit | None = None
    pilots = _pilot_plan(sampling, plan)
    share = sampling.work.seconds(pilots) / sampling.work.seconds(plan)
    try:
        sampling.extend(pilots, part=(0, share))
        sampling.extend(plan, part=(share, 1))
    except StoppedError:
        if min(plan, key=lambda difference: difference.index) not in sampling.tallies:
            raise
        limit = "signal"
    if not sampling.statistics:
        return Outcome(_summary(sampling, plan)[0], limit)

    def judge(tallied: Sampling) -> Assessment:
        summary, variances = _summary(tallied, plan)
        zero = np.zeros(len(summary.bias))
        return Assessment(frozenset(), summary, variances, {}, [], zero, zero)

    def outcome() -> Outcome:
        summary = with_statistics(sampling, judge).summary
        return with_distributions(sampling, Outcome(summary, limit), judge)

    return sampling.workers.on_root(outcome)


def _pilot_plan(sampling: Sampling, plan: Plan) -> Plan:
    """Returns a block of samples at each cheap index, so that an early stop has an estimate.

    The cheap indices carry most of the mean, but the scheduler draws them last.
    """
    work = sampling.work
    if len(plan) == 1 or sum(count * work.cost(d) for d, count in plan.items()) < _BRIEF_SECONDS:
        return {}
    blocks = {d: min(count, sampling.scheduler.block(d)) for d, count in plan.items()}
    seconds = {d: n * work.cost(d) + work.setup_cost([d]) for d, n in blocks.items()}
    order = sorted(plan, key=lambda d: (sum(d.index), seconds[d]))
    spent = accumulate(seconds[d] for d in order)
    return {d: blocks[d] for d, total in zip(order, spent, strict=True) if total < _PILOT_SECONDS}


def _summary(sampling: Sampling, plan: Plan) -> tuple[Summary, dict[Difference, Floats]]:
    """Returns the estimate, and each difference's part in its variance.

    One difference alone says nothing about the bias, which is then NaN.
    """
    # Neighbours are judged with the repeated truncations closed up.
    terms = sorted({difference.terms for difference in plan})
    places = {(*d.level, terms.index(d.terms)): d for d in plan}
    lacking = [place for place, d in places.items() if d not in sampling.tallies]
    places = {p: d for p, d in places.items() if not any(all(map(ge, p, gap)) for gap in lacking)}
    tallies = {difference: sampling.tallies[difference] for difference in places.values()}
    grid = {place: tallies[difference] for place, difference in places.items()}
    parts = index_noise(grid, sampling.model)
    noise, variances = (
        total_noise(parts.values()),
        {places[p]: n.variance for p, n in parts.items()},
    )
    if len(grid) == 1:
        return Summary(tallies, noise, *np.full((2, len(noise.variance)), np.nan)), variances
    missing = tails(grid, sampling.model, terms.__getitem__)
    return Summary(tallies, noise, *total_bias(missing, sampling.model)), variances
