"""Runs an experiment. Each run has a checkpoint of its own, and its G_N share their samples."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mifem_dolfinx.checkpoint.resume import resumed
from mifem_dolfinx.commands.context import open_context
from mifem_dolfinx.commands.run import run
from mifem_dolfinx.commands.study import figures, meshes
from mifem_dolfinx.commands.study.design import EXPERIMENTS, SAMPLER
from mifem_dolfinx.commands.study.statistics import curve
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.admission import refuse_huge
from mifem_dolfinx.estimator.fixed import multilevel_plan, paper_plan
from mifem_dolfinx.options import Options, StudyOptions
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.sampling.differences import Plan
from mifem_dolfinx.sampling.model import ExtendedModel
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support.writing import require_writable

_REFERENCE_DEGREE = 3
_REFERENCE_SHARE = 0.01  # of h² on the finest level, as its tolerance


class Measured(NamedTuple):
    """The figures of one experiment: its numbers, its pictures by file name, and warnings."""

    numbers: dict[str, Any]
    pictures: dict[str, bytes]
    warnings: list[str]


def plan_of(rule: str, model: ExtendedModel, N: int) -> Plan:
    """Returns the samples of G_N under one of the study's rules."""
    plan = multilevel_plan if rule == "multilevel" else paper_plan
    return plan(model, model.schedule(symmetrised=rule == "symmetric"), N)


def measure(problem: Problem, options: StudyOptions, signals: Signals) -> Measured:
    """Runs every rule of one experiment for all seeds and all N. It is collective."""
    design, folder = EXPERIMENTS[problem.name], Path(options.output, "runs")
    ends, runs = design.ends(options.N), options.runs or design.runs
    # With many runs, every level repays the set-up of the batched solver.
    settings = Options(sampler="symmetric", solver="batched")
    with open_context(problem, settings, None, True, signals) as context:
        model, pool, finest = context.elements, context.pool, max(ends.values())
        assert model is not None
        refuse_huge(model, finest, runs)
        plans = {r: [plan_of(r, model, N) for N in range(last + 1)] for r, last in ends.items()}
        largest = {d: runs * n for own in plans.values() for d, n in own[-1].items()}
        context.admit(largest, "symmetric")
        pool.on_root(lambda: require_writable(folder.parent))
        reference = _reference(problem, finest, folder, signals)

        rules, warnings = {}, list[str]()
        for rule, own in plans.items():
            estimates = []
            for number, seed in enumerate(range(options.seed, options.seed + runs), 1):
                context.progress.stage(f"{rule}, run {number} of {runs}")
                path = folder / f"{problem.name}-{rule}-{seed}"
                with resumed(path, model, seed, SAMPLER[rule], pool) as kept:
                    sampling = context.sampling(SAMPLER[rule], seed, kept.samples)
                    estimates.append(list(_estimates(sampling, own)))
                warnings += kept.warnings.values()
            work = [_work(sampling, plan) for plan in own]
            rules[rule] = curve(work, np.array(estimates) / reference["mean"] - 1)

        def finish() -> Measured:
            numbers = {"runs": runs, "reference": reference, "rules": rules}
            numbers |= meshes.survey(model.hierarchy, finest)
            return Measured(numbers, figures.draw(problem.name, numbers, model.hierarchy), warnings)

        return pool.on_root(finish)


def _reference(problem: Problem, finest: int, folder: Path, signals: Signals) -> dict[str, Any]:
    """Returns E[G] by other elements, other points and another index set than the study's."""
    rtol = _REFERENCE_SHARE * problem.shrink ** (2 * finest)
    output = folder / f"{problem.name}-reference"
    options = Options(rtol=rtol, degree=_REFERENCE_DEGREE, output=output)
    result = run(replace(problem, shrink=0.5), options, None, False, signals)
    signals.check()
    if not result.converged:
        raise InputError(f"-N {finest} needs a reference to {rtol:.0e}, but {result.warnings[-1]}")
    (G,) = result.quantities.values()
    return {"mean": G.mean, "error": G.error, "degree": _REFERENCE_DEGREE}


def _estimates(sampling: Sampling, plans: list[Plan]) -> Iterator[float]:
    """Yields G_N for each plan in turn. A later plan keeps the samples of the earlier."""
    for plan in plans:
        sampling.extend(plan)
        yield sum(sampling.tallies[difference].mean.item() for difference in plan)


def _work(sampling: Sampling, plan: Plan) -> float:
    """Returns the paper's measure of work, C_N = Σ samples · cells · terms."""
    facts = {difference: sampling.tallies[difference].facts for difference in plan}
    return float(sum(plan[d] * known.cells * d.terms for d, known in facts.items() if known))
