"""Estimates to a tolerance or a budget, in rounds that reuse every sample.

Each round draws what was planned, judges the error, and plans the next round. The root judges and
plans for all, so the other ranks are spared the look at the coefficient.
"""

from functools import partial
from itertools import count
from math import inf

import numpy as np

from mifem_dolfinx.errors import InputError, OutOfTimeError, StoppedError
from mifem_dolfinx.estimator.allocation import Allowance, Growth, Refinement, Round, plan_round
from mifem_dolfinx.estimator.assessment import Assessment
from mifem_dolfinx.estimator.budget import Budget
from mifem_dolfinx.estimator.diagonal import DiagonalSearch
from mifem_dolfinx.estimator.goal import Goal, Limit, Outcome, ZeroWatch
from mifem_dolfinx.estimator.index_set import IndexSets
from mifem_dolfinx.estimator.methods import Method
from mifem_dolfinx.estimator.search import Search, finest_level
from mifem_dolfinx.estimator.statistics import with_distributions, with_statistics
from mifem_dolfinx.estimator.truncations import Truncations
from mifem_dolfinx.sampling.differences import Difference, Index, Plan
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support.arrays import Floats

# A round aims at no less than the present error over this. Its plan rests on variances and rates
# from the samples so far, which do not carry further.
_LARGEST_GAIN = 4
_MARGIN = 0.97  # of the tolerance, so that a near miss does not cost another round
_FIRST_SHARE = 0.25  # of a budget: what the first set may cost by the work model, which can err
_NEAR_ENOUGH = 1.15  # times an error that cannot be removed: sampling stops there
_REACHABLE = 0.95  # of the tolerance: if such an error is larger, the tolerance is out of reach

type Stored = dict[Difference, list[int]]
"""The counts that an earlier run has reached for each difference."""


def estimate_adaptively(sampling: Sampling, method: Method, goal: Goal) -> Outcome:
    """Samples until every quantity meets the goal, or a limit stops it. It is collective.

    Raises:
        InputError: Not even the first levels fit in the memory.
        StoppedError: A signal came before the first estimate.
    """
    search = _search(sampling, method, goal)
    outcome, indices = _rounds(search, goal)
    return sampling.workers.on_root(
        partial(with_distributions, sampling, outcome, search.judge(indices))
    )


def _rounds(search: Search, goal: Goal) -> tuple[Outcome, frozenset[Index]]:
    """Returns how the run ends, and the index set of its estimate."""
    sampling, on_root = search.sampling, search.sampling.workers.on_root
    budget = Budget(sampling, goal.deadline)
    indices = _first_set(search, _FIRST_SHARE * budget.seconds_left())
    _require_memory(search, indices)
    sampling.weigh_the_tails()
    step, best, zero_watch = Round({}, [], 0), None, ZeroWatch()
    stored = sampling.stored()
    if goal.deadline < inf:  # the clock decides, so there are no rounds to repeat
        step = _all_stored(search, indices, stored)
    while True:
        larger, may_stop = search.grown(indices, step.indices), best is not None
        try:
            with budget.timing():
                search.prepare(larger, budget.limit(may_stop))
                if not search.fits(larger):  # an adapted level can be larger than was expected
                    larger = indices
                counts = _rounded_up({**search.pilots(larger), **step.counts}, sampling, stored)
                sampling.extend(counts, budget.limit(may_stop))
        except (StoppedError, OutOfTimeError) as stop:
            if best is None:
                raise
            latest = on_root(partial(with_statistics, sampling, search.judge(indices)))
            best = latest if np.all(latest.summary.error <= best.summary.error) else best
            if isinstance(stop, StoppedError):
                return _ended(best, "signal")
            unmet = any(best.summary.error > goal.tolerance(best.summary.mean))
            return _ended(best, "budget" if unmet else None)
        indices = larger
        state = on_root(partial(with_statistics, sampling, search.judge(indices)))
        summary = state.summary
        # A method that starts afresh whenever its finest level changes may not catch up.
        if search.keeps_samples or best is None or np.any(summary.error < best.summary.error):
            best = state

        tolerance = goal.tolerance(summary.mean)
        missed = summary.error > tolerance
        if not missed.any():
            return _ended(state, None)
        zero = zero_watch.hopeless(summary, sampling.modelled_seconds())
        obstacles = _obstacles(state, goal, zero)
        pursued = missed & ~np.any(list(obstacles.values()), axis=0)
        if not pursued.any():
            limit = next(name for name, hit in obstacles.items() if any(hit & missed))
            return _ended(state, limit)

        out_of_reach = state.floor > _REACHABLE * tolerance
        aim = _MARGIN * np.where(out_of_reach, _NEAR_ENOUGH * state.floor, tolerance)
        aim, allowance = np.where(pursued, aim, inf), budget.allowance()
        step = on_root(partial(_next_round, search, state, aim, allowance))
        if step.cost == 0:  # no step is left that would lower the error
            if goal.deadline < inf:
                return _ended(best, "budget")
            full = any(t.count >= sampling.sampler.most_samples for t in sampling.tallies.values())
            return _ended(best, "memory" if state.blocked.any() or full else "precision")
        wait = f" (about {step.cost / 60:.0f} min of work)" if step.cost > 60 else ""
        sampling.progress.stage(f"error {np.max(summary.error[pursued]):.1e}, next round{wait}")


def _ended(state: Assessment, limit: Limit | None) -> tuple[Outcome, frozenset[Index]]:
    return Outcome(state.summary, limit), state.indices


def _search(sampling: Sampling, method: Method, goal: Goal) -> Search:
    """Returns the family of index sets that suits the model."""
    if (diagonal := sampling.model.diagonal) and sampling.model.refinable:
        return DiagonalSearch(sampling, method, goal.memory, goal.extrapolate, diagonal)
    return IndexSets(sampling, method, goal.memory, goal.extrapolate, Truncations(sampling.model))


def _first_set(search: Search, seconds: float) -> frozenset[Index]:
    """Returns the first set. Its levels are prepared in turn, since each may change the next."""
    for level in count():
        indices = search.first(seconds)
        if not finest_level(indices) or level > finest_level(indices) or not search.fits(indices):
            break
        search.sampling.prepare((level,), search.pilot_terms)
    return indices


def _require_memory(search: Search, first: frozenset[Index]) -> None:
    if not search.fits(first):
        raise InputError(
            "the first levels, which any error bar needs, take about "
            f"{search.sampling.work.memory(search.pilots(first)) / 1e9:.3g} GB of memory a rank, "
            f"and {search.memory / 1e9:.3g} GB is free."
        )


def _rounded_up(counts: Plan, sampling: Sampling, stored: Stored) -> Plan:
    """Raises each count to the next that an earlier run has reached, which costs nothing."""
    return {
        difference: next((n for n in stored.get(difference, ()) if n >= wanted), wanted)
        for difference, wanted in counts.items()
        if wanted > sampling.count(difference)
    }


def _all_stored(search: Search, first: frozenset[Index], stored: Stored) -> Round:
    """Returns the round that takes up all the samples of an earlier run."""
    indices = search.stored_indices(stored)
    used = search.pilots(search.grown(first, indices))
    return Round({d: max([pilots, *stored.get(d, ())]) for d, pilots in used.items()}, indices, 0)


def _obstacles(state: Assessment, goal: Goal, zero: np.ndarray) -> dict[Limit, np.ndarray]:
    """Returns for each limit the quantities on which it makes further work pointless."""
    error, tolerance = state.summary.error, goal.tolerance(state.summary.mean)
    return {
        "zero_mean": zero & (np.array(goal.rtol) > 0) & (np.array(goal.atol) == 0),
        "precision": (state.rounding > tolerance / 2) & (error <= 2 * state.rounding),
        "memory": (state.floor > _REACHABLE * tolerance) & (error <= _NEAR_ENOUGH * state.floor),
    }


def _next_round(search: Search, state: Assessment, aim: Floats, allowance: Allowance) -> Round:
    """Returns the samples and the indices that bring the error towards `aim` for the least work."""
    summary, zero = state.summary, np.zeros_like(aim)
    uncertain = state.uncertain_biases.items()

    def fits(added: list[Index]) -> bool:
        return search.fits(search.grown(state.indices, added))

    def plan(refinements: list[Refinement], growths: list[Growth], target: Floats) -> Round:
        if rates := state.rates:
            refinements = [r._replace(rate=rates[r.difference]) for r in refinements]
        return plan_round(search.sampling, summary, refinements, growths, target, allowance, fits)

    if search.keeps_samples:
        refinements = [Refinement(d, state.variances[d], bias) for d, bias in uncertain]
        return plan(refinements, state.growths, np.maximum(aim, summary.error / _LARGEST_GAIN))

    # This method loses its samples when it grows, so it first settles the bias at half the error.
    width = summary.noise.half_width
    target = np.maximum(aim / 2, width if allowance.most < inf else 0)
    target = np.maximum(target, np.maximum(state.floor / _MARGIN, summary.bias / _LARGEST_GAIN))
    for_bias = plan([Refinement(d, zero, bias) for d, bias in uncertain], state.growths, target)
    if for_bias.cost > 0:
        return for_bias
    refinements = [Refinement(d, variance, zero) for d, variance in state.variances.items()]
    return plan(refinements, [], np.maximum(aim, summary.bias + width / _LARGEST_GAIN))
