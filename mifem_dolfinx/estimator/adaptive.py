"""Estimates to a tolerance or a budget, in rounds that reuse every sample."""

from collections.abc import Callable
from functools import partial
from math import inf

import numpy as np

from mifem_dolfinx.errors import InputError, OutOfTimeError, StoppedError
from mifem_dolfinx.estimator.allocation import Allowance, Growth, Refinement, Round, plan_round
from mifem_dolfinx.estimator.assessment import Assessment, assess
from mifem_dolfinx.estimator.budget import Budget
from mifem_dolfinx.estimator.diagonal import DiagonalSearch, assess_diagonal
from mifem_dolfinx.estimator.goal import Goal, Limit, Outcome, ZeroWatch
from mifem_dolfinx.estimator.index_set import IndexSets, Search
from mifem_dolfinx.estimator.methods import Method
from mifem_dolfinx.estimator.truncations import Truncations
from mifem_dolfinx.sampling.differences import Difference, Index
from mifem_dolfinx.sampling.model import diagonal_of
from mifem_dolfinx.sampling.sampling import Plan, Sampling
from mifem_dolfinx.support.arrays import Floats

_STAGE = 4  # a round aims at most this far below the present error
_MARGIN = 0.97  # of the tolerance, so that a near miss does not cost another round
_FIRST_SHARE = 0.25  # of a budget: what the first set may cost by the work model, which can err
_NEAR_ENOUGH = 1.15  # times an error that cannot be removed
_REACHABLE = 0.95  # of the tolerance: the most that such an error may be


def estimate_adaptively(sampling: Sampling, method: Method, goal: Goal) -> Outcome:
    """The root judges and plans for all, so the others are spared the look at the coefficient."""
    on_root = sampling.workers.on_root
    sets, judge = _search(sampling, method, goal)
    budget = Budget(sampling, goal.deadline)
    first = indices = sets.first(_FIRST_SHARE * budget.seconds_left())
    if not sets.fits(indices):
        raise InputError(
            "the first levels, which any error bar needs, take about "
            f"{sampling.memory(sets.pilots(indices)) / 1e9:.3g} GB of memory a rank, and "
            f"{goal.memory / 1e9:.3g} GB is free."
        )
    step, best, zero_watch = Round({}, [], 0), None, ZeroWatch()
    stored = sampling.stored()
    if goal.deadline < inf:  # the clock decides, so there are no rounds to repeat
        step = _all_stored(sets, first, stored)
    while True:
        larger = sets.grown(indices, step.indices)
        counts = _rounded_up({**sets.pilots(larger), **step.counts}, sampling, stored)
        try:
            budget.extend(counts, may_stop=best is not None)
        except (StoppedError, OutOfTimeError) as stop:
            if best is None:
                raise
            latest = on_root(partial(judge, indices)).summary
            best = latest if np.all(latest.error <= best.error) else best
            if isinstance(stop, StoppedError):
                return Outcome(best, "signal")
            return Outcome(best, "budget" if any(best.error > goal.tolerance(best.mean)) else None)
        indices = larger
        state = on_root(partial(judge, indices))
        summary = state.summary
        # A baseline starts afresh whenever its finest level changes, and may not catch up.
        if sets.keeps_samples or best is None or np.any(summary.error < best.error):
            best = summary

        tolerance = goal.tolerance(summary.mean)
        missed = summary.error > tolerance
        if not missed.any():
            return Outcome(summary, None)
        obstacles = _obstacles(
            state, goal, zero_watch.hopeless(summary, sampling.modelled_seconds())
        )
        pursued = missed & ~np.any(list(obstacles.values()), axis=0)
        if not pursued.any():
            return Outcome(
                summary, next(name for name, hit in obstacles.items() if any(hit & missed))
            )

        allowance = budget.allowance()
        aim = _MARGIN * np.where(
            state.floor > _REACHABLE * tolerance, _NEAR_ENOUGH * state.floor, tolerance
        )
        step = on_root(partial(_next_round, sets, state, np.where(pursued, aim, inf), allowance))
        if step.cost == 0:  # no step is left that would lower the error
            spent = goal.deadline < inf
            return Outcome(
                best, "budget" if spent else "memory" if state.blocked.any() else "precision"
            )
        wait = f" (about {step.cost / 60:.0f} min of work)" if step.cost > 60 else ""
        sampling.progress.stage(f"error {np.max(summary.error[pursued]):.1e}, next round{wait}")


def _search(
    sampling: Sampling, method: Method, goal: Goal
) -> tuple[Search, Callable[[frozenset[Index]], Assessment]]:
    """Returns the index sets that suit the model, and the function that judges one of them."""
    if diagonal := diagonal_of(sampling.model):
        search = DiagonalSearch(sampling, method, goal.memory, goal.extrapolate, diagonal)
        return search, partial(assess_diagonal, search)
    sets = IndexSets(sampling, method, goal.memory, goal.extrapolate, Truncations(sampling.model))
    return sets, partial(assess, sets)


def _rounded_up(counts: Plan, sampling: Sampling, stored: dict[Difference, list[int]]) -> Plan:
    """To the next count that an earlier run has reached, which costs nothing."""
    return {
        difference: next((n for n in stored.get(difference, ()) if n >= count), count)
        for difference, count in counts.items()
        if count > sampling.count(difference)
    }


def _all_stored(
    sets: Search, first: frozenset[Index], stored: dict[Difference, list[int]]
) -> Round:
    indices = sets.stored_indices(stored)
    used = sets.pilots(sets.grown(first, indices))
    return Round({d: max([count, *stored.get(d, ())]) for d, count in used.items()}, indices, 0)


def _obstacles(state: Assessment, goal: Goal, zero: np.ndarray) -> dict[Limit, np.ndarray]:
    """For each limit, the quantities on which it makes further work pointless."""
    error, tolerance = state.summary.error, goal.tolerance(state.summary.mean)
    return {
        "zero_mean": zero & (goal.rtol > 0 and goal.atol == 0),
        "precision": (state.rounding > tolerance / 2) & (error <= 2 * state.rounding),
        "memory": (state.floor > _REACHABLE * tolerance) & (error <= _NEAR_ENOUGH * state.floor),
    }


def _next_round(sets: Search, state: Assessment, aim: Floats, allowance: Allowance) -> Round:
    summary, zero = state.summary, np.zeros_like(aim)

    def plan(refinements: list[Refinement], growths: list[Growth], target: Floats) -> Round:
        def fits(added: list[Index]) -> bool:
            return sets.fits(sets.grown(state.indices, added))

        return plan_round(sets.sampling, summary, refinements, growths, target, allowance, fits)

    if sets.keeps_samples:
        refinements = [
            Refinement(d, state.variances[d], doubt) for d, doubt in state.doubts.items()
        ]
        return plan(refinements, state.growths, np.maximum(aim, summary.error / _STAGE))

    # A baseline loses its samples when it grows, so it first settles the bias at half the error.
    width = summary.noise.half_width
    share = np.maximum(aim / 2, width if allowance.most < inf else 0)
    share = np.maximum(share, np.maximum(state.floor / _MARGIN, summary.bias / _STAGE))
    survey = plan(
        [Refinement(d, zero, doubt) for d, doubt in state.doubts.items()], state.growths, share
    )
    if survey.cost > 0:
        return survey
    refinements = [Refinement(d, variance, zero) for d, variance in state.variances.items()]
    return plan(refinements, [], np.maximum(aim, summary.bias + width / _STAGE))
