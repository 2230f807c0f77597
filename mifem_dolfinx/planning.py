"""Turns options into a plan of samples, and refuses one that cannot fit."""

from collections import Counter
from math import log10

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.differences import single_solve
from mifem_dolfinx.estimator.fixed import Plan, paper_plan
from mifem_dolfinx.estimator.model import Level
from mifem_dolfinx.estimator.sampling import Sampling
from mifem_dolfinx.estimator.schedule import balanced_schedule
from mifem_dolfinx.options import Options
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.solve.model import FiniteElementModel

_YEAR = 365 * 24 * 3600
_MAX_CELLS = 2**31 // 3  # DOLFINx numbers the corners of a rank's cells with 32 bits
_MAX_EXPONENT = 100  # of ten: beyond it a size is not worth computing, and may overflow


def make_plan(
    problem: Problem, model: FiniteElementModel, sampling: Sampling, options: Options
) -> Plan:
    N = options.N or 0
    _refuse_absurd(model, N if options.level is None else options.level, options)
    if options.level is not None and options.terms is not None and options.samples is not None:
        if model.length is not None and options.terms > model.length:
            raise InputError(f"--terms {options.terms}: the expansion has only {model.length}.")
        return {single_solve((options.level,), options.terms): options.samples}
    sampler = sampling.sampler
    schedule = problem.schedules.get(sampler.name) or balanced_schedule(
        problem.expansion.decay, model.best_ratio, sampler.symmetrised
    )
    return paper_plan(model, schedule, N)


def solves_per_level(plan: Plan, sampling: Sampling) -> Counter[Level]:
    solves: Counter[Level] = Counter()
    for difference, samples in plan.items():
        for _, level, terms in difference.solves:
            solves[level] += samples * (1 + sampling.sampler.has_twin(difference, terms))
    return solves


def check_fit(
    plan: Plan, model: FiniteElementModel, sampling: Sampling, spare: float, ranks: int
) -> None:
    """Any rank may come to hold every level of the plan."""
    terms = {d.level: d.terms for d in sorted(plan, key=lambda difference: difference.terms)}
    memory = sum(model.memory(level, most) for level, most in terms.items())
    cells = max(map(model.expected_cells, terms))
    seconds = sum(samples * sampling.cost(d) for d, samples in plan.items()) / ranks
    if memory > spare:
        cause = f"about {memory / 1e9:.3g} GB of memory a rank, and {spare / 1e9:.3g} GB is free"
    elif cells > _MAX_CELLS:
        cause = f"more cells than the {_MAX_CELLS:.2g} that one rank can number"
    elif seconds > _YEAR:
        cause = f"about {seconds / _YEAR:.3g} years on {ranks} rank{'s' * (ranks > 1)}"
    else:
        return
    raise InputError(
        f"the request is too large: {cells:.3g} cells on its finest level, up to "
        f"{max(terms.values()):,} terms and {sum(plan.values()):.3g} samples need {cause}."
    )


def _refuse_absurd(model: FiniteElementModel, finest: int, options: Options) -> None:
    growth = model.expected_cells((2,)) / model.expected_cells((1,))
    if finest > _MAX_EXPONENT:
        power = min(finest, 10**_MAX_EXPONENT) * log10(growth)
        raise InputError(
            f"the request is too large: its finest level has over 10^{power:.6g} cells."
        )
    if max(options.terms or 0, options.samples or 0) > 10**_MAX_EXPONENT:
        raise InputError(
            f"the request is too large: it has over 10^{_MAX_EXPONENT} terms or samples."
        )
