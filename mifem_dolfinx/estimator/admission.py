"""Turns options into a fixed plan of samples, and refuses one that cannot fit."""

from collections import Counter
from math import log10

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.fixed import paper_plan
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.options import Options
from mifem_dolfinx.sampling.differences import single_solve
from mifem_dolfinx.sampling.model import Level, Model
from mifem_dolfinx.sampling.sampling import Plan, Sampling
from mifem_dolfinx.sampling.schedule import balanced_schedule
from mifem_dolfinx.sampling.sobol import MOST_SAMPLES

_YEAR = 365 * 24 * 3600
_HUGE = 100  # as a level or a power of ten: beyond it a size may overflow


def make_plan(sampling: Sampling, options: Options) -> Plan:
    model, sampler = sampling.model, sampling.sampler
    refuse_huge(model, options.N or options.level or 0, options.terms or 0, options.samples or 0)
    if options.level is not None and options.terms is not None and options.samples is not None:
        # A finite element problem has checked this, and knows which of its modes are merely zero.
        length = None if isinstance(model, FiniteElementModel) else model.length
        if length is not None and options.terms > length:
            raise InputError(f"--terms {options.terms}: the expansion has only {length}.")
        return {single_solve((options.level,) * model.directions, options.terms): options.samples}
    schedule = balanced_schedule(2, model.best_ratio, sampler.symmetrised)
    if isinstance(model, FiniteElementModel):
        schedule = model.schedule(sampler.symmetrised)
    return paper_plan(model, schedule, options.N or 0)


def refuse_huge(model: Model, level: int, *counts: int) -> None:
    """What is too large even for its size to be computed."""
    if level > _HUGE:
        power = min(level, 10**_HUGE) * -log10(model.best_ratio)
        raise InputError(
            f"the request is too large: its finest level has some 10^{power:.6g} cells."
        )
    if max(counts) > 10**_HUGE:
        raise InputError(f"the request is too large: it has over 10^{_HUGE} terms or samples.")


def admit(plan: Plan, sampling: Sampling, spare: float) -> None:
    """Tells the model what is coming, and checks that any rank can hold all of its levels."""
    model, ranks = sampling.model, sampling.workers.size
    size = f"up to {max(d.terms for d in plan):,} terms and {sum(plan.values()):.3g} samples"
    if isinstance(model, FiniteElementModel):
        model.expect(_solves_per_level(plan, sampling))
        cells = max(model.expected_cells(difference.level) for difference in plan)
        size = f"{cells:.3g} cells on its finest level, {size}"
    memory, seconds = sampling.memory(plan), sampling.setup_cost(plan)
    seconds += sum(samples * sampling.cost(d) for d, samples in plan.items()) / ranks
    if memory > spare:
        cause = f"about {memory / 1e9:.3g} GB of memory a rank, and {spare / 1e9:.3g} GB is free"
    elif seconds > _YEAR:
        cause = f"about {seconds / _YEAR:.3g} years on {ranks} rank{'s' * (ranks > 1)}"
    elif sampling.sampler.replicates > 1 and max(plan.values()) > MOST_SAMPLES:
        cause = f"more than the {MOST_SAMPLES:.3g} points that the Sobol sequences have"
    else:
        return
    raise InputError(f"the request is too large: {size} need {cause}.")


def _solves_per_level(plan: Plan, sampling: Sampling) -> Counter[Level]:
    solves: Counter[Level] = Counter()
    for difference, samples in plan.items():
        for _, level, terms in difference.solves:
            solves[level] += samples * (1 + sampling.sampler.is_antithetic(difference, terms))
    return solves
