"""Refuses a fixed plan of samples that cannot be carried out, before any of its work."""

from math import log10

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.sampling.differences import Plan
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.sampling.work import WorkModel

_YEAR = 365 * 24 * 3600
_HUGE = 100  # as a level or a power of ten: beyond it a size may overflow


def refuse_huge(model: Model, level: int, *counts: int) -> None:
    """Raises `InputError` for a request that is too large even for its size to be computed."""
    if level > _HUGE:
        power = min(level, 10**_HUGE) * -log10(model.best_ratio)
        raise InputError(
            f"the request is too large: its finest level has some 10^{power:.6g} cells."
        )
    if max(counts) > 10**_HUGE:
        raise InputError(f"the request is too large: it has over 10^{_HUGE} terms or samples.")


def admit(plan: Plan, work: WorkModel, ranks: int, spare_bytes: float) -> None:
    """Raises `InputError` if a plan is too large or too long."""
    size = f"up to {max(d.terms for d in plan):,} terms and {sum(plan.values()):.3g} samples"
    if cells := max(work.model.expected_cells(difference.level) or 0 for difference in plan):
        size = f"{cells:.3g} cells on its finest level, {size}"
    memory, seconds = work.memory(plan), work.setup_cost(plan)
    seconds += sum(samples * work.cost(d) for d, samples in plan.items()) / ranks
    if memory > spare_bytes:
        free = f"{spare_bytes / 1e9:.3g} GB is free"
        cause = f"about {memory / 1e9:.3g} GB of memory a rank, and {free}"
    elif seconds > _YEAR:
        cause = f"about {seconds / _YEAR:.3g} years on {ranks} {'ranks' if ranks > 1 else 'rank'}"
    elif max(plan.values()) > work.sampler.most_samples:
        sequences = f"the {work.sampler.name.title()} sequences"
        cause = f"more than the {work.sampler.most_samples:.3g} points that {sequences} have"
    else:
        return
    raise InputError(f"the request is too large: {size} need {cause}.")
