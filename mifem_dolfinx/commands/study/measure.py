"""Runs an experiment. Each run has a checkpoint of its own, and its G_N share their samples."""

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mifem_dolfinx.checkpoint.resume import resumed
from mifem_dolfinx.commands.run import open_sampling, run
from mifem_dolfinx.commands.study import figures, meshes
from mifem_dolfinx.commands.study.design import EXPERIMENTS, SAMPLER, plan_of
from mifem_dolfinx.commands.study.statistics import curve
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.admission import admit, refuse_huge
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.options import Options, StudyOptions
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Plan, Sampling
from mifem_dolfinx.support.writing import require_writable

_REFERENCE_DEGREE = 3
_REFERENCE_SHARE = 0.01  # of h² on the finest level, as its tolerance


class Measured(NamedTuple):
    numbers: dict[str, Any]
    pictures: dict[str, bytes]
    warnings: list[str]


def measure(problem: Problem, options: StudyOptions, signals: Signals) -> Measured:
    design, folder = EXPERIMENTS[problem.name], Path(options.output, "runs")
    ends, runs = design.ends(options.N), options.runs or design.runs
    # With many runs, every level repays the set-up of the batched solver.
    settings = Options(sampler="symmetric", solver="batched")
    with open_sampling(problem, settings, None, True, signals) as opened:
        first, pool, spare = opened
        model, progress, finest = first.model, first.progress, max(ends.values())
        assert isinstance(model, FiniteElementModel)
        refuse_huge(model, finest, runs)
        plans = {r: [plan_of(r, model, N) for N in range(last + 1)] for r, last in ends.items()}
        admit({d: runs * n for own in plans.values() for d, n in own[-1].items()}, first, spare)
        pool.on_root(lambda: require_writable(folder.parent))
        reference = _reference(problem, finest, folder, signals)

        rules, warnings = {}, list[str]()
        for rule, own in plans.items():
            estimates = []
            for number, seed in enumerate(range(options.seed, options.seed + runs), 1):
                progress.stage(f"{rule}, run {number} of {runs}")
                sampling = Sampling(model, SAMPLERS[SAMPLER[rule]], seed, pool, progress)
                with resumed(folder / f"{problem.name}-{rule}-{seed}", sampling, pool) as kept:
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
    """By other elements, other points and another index set than those under study."""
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
    for plan in plans:
        sampling.extend(plan)
        yield sum(sampling.tallies[difference].mean.item() for difference in plan)


def _work(sampling: Sampling, plan: Plan) -> float:
    """C_N"""
    facts = {difference: sampling.tallies[difference].facts for difference in plan}
    return float(sum(plan[d] * known.cells * d.terms for d, known in facts.items() if known))
