"""`mifem run` and `estimate`: one estimate, from the request to the result and its files."""

from collections.abc import Mapping
from contextlib import ExitStack, nullcontext
from dataclasses import replace
from math import inf
from pathlib import Path
from time import perf_counter
from typing import Any

from mpi4py import MPI

import numpy as np

from mifem_dolfinx.checkpoint.archive import Samples
from mifem_dolfinx.checkpoint.below import adopt_levels_below
from mifem_dolfinx.checkpoint.folder import Folder
from mifem_dolfinx.checkpoint.resume import resumed
from mifem_dolfinx.commands import output
from mifem_dolfinx.commands.context import Context, open_context
from mifem_dolfinx.commands.results import make_result
from mifem_dolfinx.errors import InputError, SolverError, StoppedError, quoted
from mifem_dolfinx.estimator.adaptive import estimate_adaptively
from mifem_dolfinx.estimator.admission import refuse_huge
from mifem_dolfinx.estimator.fixed import paper_plan, run_plan
from mifem_dolfinx.estimator.goal import Goal, Limit, Outcome
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.estimator.sensitivity import Indices, PickFreeze, check_inputs, doubled
from mifem_dolfinx.fem.fields import Fields
from mifem_dolfinx.fem.scene import MOST_DRAWN_CELLS
from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.definition import Problem, file_details
from mifem_dolfinx.problem.statistics import requests_of
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.sampling.differences import Plan, single_solve
from mifem_dolfinx.sampling.model import Level, Model
from mifem_dolfinx.sampling.requests import Request, statistics_of, tolerances
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support.arrays import Floats

_REPORT_SECONDS = 2.5  # most of which load Matplotlib and draw the meshes
_DRAWING_SECONDS = 2e-5  # for each cell of a large level 0
_SHARE_OF_THE_INDICES = 0.4  # of a budget, where Sobol indices are asked for


def run(
    problem: Problem | Model,
    options: Options,
    comm: MPI.Intracomm | None,
    progress: bool,
    signals: Signals,
    loading: float = 0.0,
    statistics: Mapping[str, Any] | None = None,
) -> Result:
    """Runs one estimate on all ranks of `comm`, and writes its files if it has a folder.

    A command has spent `loading` seconds of its budget before it calls this. The `statistics` add
    to those that the problem asks for.
    """
    start = perf_counter()
    _check_request(problem, options, comm)
    own = problem.requests if isinstance(problem, Problem) else {}
    asked = requests_of(statistics or {}, list(problem.quantities), own)
    requests = [asked.get(name, Request()) for name in problem.quantities]
    default_N = file_details(problem).default_N if set(requests) <= {Request()} else None
    stated, options = options, options.with_defaults(default_N)
    with ExitStack() as stack:
        context = stack.enter_context(
            open_context(problem, options, comm, progress, signals, loading)
        )
        model, pool, sampler = context.model, context.pool, str(options.sampler)
        if options.adaptive and stated.method is None and model.diagonal and model.refinable:
            options = replace(options, method="mlmc")  # it is the faster one along a diagonal
        if options.adaptive and context.elements:  # the settings say which degree ran
            options = replace(options, degree=int(context.elements.problem.degree))
        sensitive = [number for number, request in enumerate(requests) if request.sensitivity]
        if sensitive:
            check_inputs(model)
        plan = None if options.adaptive else _fixed_plan(context, options)
        folder = fields = None
        if options.output is not None:
            opening = resumed(
                Path(options.output),
                model,
                options.seed,
                sampler,
                pool,
                context.tailored,
                context.generated,
            )
            folder = stack.enter_context(opening)
        if context.tailored and METHODS[str(options.method)].telescopes_levels:
            _descend(context, folder)
        stored = folder.samples if folder else Samples()
        sampling = context.sampling(sampler, options.seed, stored, list(statistics_of(requests)))
        before_sampling = perf_counter() - start - model.setup_seconds()

        given = (stated.rtol or 0, stated.atol or 0) if stated.adaptive else None
        rtol, atol = np.reshape(tolerances(requests, given), (-1, 2)).T
        # The fields are only as accurate as the finest level.
        goal = Goal(rtol, atol, inf, context.spare_bytes, extrapolate=not options.fields)
        end = start - loading + _seconds_for_samples(options, model.expected_cells((0,)) or 0)
        deadline = end - _SHARE_OF_THE_INDICES * (end - start) if sensitive and end < inf else end
        summing = None
        if folder and options.fields and context.elements:
            timed = deadline < inf and not plan
            summing = Fields(context.elements, sampling, pool, folder.field_ledger, eager=timed)
        outcome = _estimate(context, sampling, options, plan, goal, deadline)
        if summing:
            outcome, fields = _with_fields(outcome, summing)
        indices: dict[int, Indices] = {}
        if sensitive and outcome.limit != "signal":
            limits = replace(goal, deadline=end)
            indices, limit = _sobol_indices(
                context, sampling, stored, options, plan, limits, sensitive
            )
            outcome = outcome._replace(limit=limit if limit == "signal" else outcome.limit or limit)
        if not np.any([rtol, atol]) and outcome.limit != "signal":
            outcome = outcome._replace(limit=None)  # a budget alone is always met

        setup = max(pool.share(before_sampling + model.setup_seconds()))
        total = max(pool.share(perf_counter() - start))
        signals.received = max(pool.share(signals.received))
        result = pool.on_root(
            lambda: make_result(sampling, outcome, options, setup, total, indices, requests)
        )
        if folder:
            return pool.on_root(lambda: output.write(folder, context.elements, result, fields))
        return result


def _check_request(problem: object, options: Options, comm: object) -> None:
    if not isinstance(problem, Problem | Model):
        raise InputError(
            f"{quoted(problem)} is neither a Problem, as from load_problem, nor a Model."
        )
    if isinstance(problem, Model) and (options.degree or options.fields):
        raise InputError("degree and fields need a Problem: a Model has no elements.")
    if isinstance(problem, Model) and options.ranks_per_solve > 1:
        raise InputError("ranks_per_solve needs a Problem: a Model has no mesh to split.")
    if comm is not None and not (isinstance(comm, MPI.Comm) and comm and comm.Is_intra()):
        raise InputError(f"comm must be an MPI communicator with this rank, not {quoted(comm)}.")
    if isinstance(problem, Problem) and options.output is not None:
        output.protect_inputs(problem, Path(options.output))


def _descend(context: Context, folder: Folder | None) -> None:
    """Has every rank build the levels below the mesh, and checks them against the folder's."""
    model, pool = context.model, context.pool

    def build() -> Floats:
        with pool.stoppable(patient=True) if pool.group.size == 1 else nullcontext():
            return model.descend(context.spare_bytes)

    probes = pool.gather(lambda: pool.group.gather(build))[0][0]
    _check_meshes(pool.gather(model.checksums))
    if folder:
        pool.on_root(lambda: adopt_levels_below(folder, probes))


def _fixed_plan(context: Context, options: Options) -> Plan:
    """Returns the samples that `-N` or `--level` asks for, if the machine can take them."""
    model, sampler = context.model, str(options.sampler)
    refuse_huge(model, options.N or options.level or 0, options.terms or 0, options.samples or 0)
    if not model.refinable and (options.N or options.level):
        raise InputError("mesh.refine is false, so there is no level above 0 for -N or --level.")
    plan: Plan
    if options.level is not None and options.terms is not None and options.samples is not None:
        model.check_terms(options.terms)
        plan = {single_solve((options.level,) * model.directions, options.terms): options.samples}
    else:
        plan = paper_plan(model, model.schedule(SAMPLERS[sampler].symmetrised), options.N or 0)
    context.admit(plan, sampler)
    return plan


def _estimate(
    context: Context,
    sampling: Sampling,
    options: Options,
    plan: Plan | None,
    goal: Goal,
    deadline: float,
) -> Outcome:
    """Draws the plan if there is one, and else samples to the tolerance or the deadline."""
    if plan:
        if len(plan) > 1:  # a single solve has no estimate of its bias
            first = min(plan, key=lambda difference: difference.index)
            sampling.prepare(max(difference.level for difference in plan), first.terms)
        outcome = run_plan(sampling, plan)
    else:
        goal = replace(goal, deadline=deadline)
        outcome = estimate_adaptively(sampling, METHODS[str(options.method)], goal)
    _check_meshes(context.pool.gather(context.model.checksums))
    return outcome


def _sobol_indices(
    context: Context,
    sampling: Sampling,
    stored: Samples,
    options: Options,
    plan: Plan | None,
    limits: Goal,
    chosen: list[int],
) -> tuple[dict[int, Indices], Limit | None]:
    """Returns the indices of the chosen quantities, and what has stopped their run, if anything."""
    if len(names := list(context.model.inputs_of(1))) < 2:  # a single input has all the variance
        shape = 2, len(names)
        return dict.fromkeys(chosen, Indices(names, np.ones(shape), np.zeros(shape))), None
    sampling.progress.stage("Sobol indices")
    try:
        model = PickFreeze(sampling, chosen)
        derived = f" for the Sobol indices of {chosen}", model
        own = context.sampling(str(options.sampler), options.seed, stored, derived=derived)
        goal = model.goal(limits)
        outcome = _estimate(context, own, options, plan and doubled(plan), goal, goal.deadline)
    except StoppedError:
        return {}, "signal"
    sampling.reused += own.reused
    return dict(zip(chosen, model.indices(outcome.summary), strict=True)), outcome.limit


def _seconds_for_samples(options: Options, cells: float) -> float:
    """Returns the budget, less the time that the files of `--output` will take."""
    budget, drawn = options.budget or inf, cells if cells <= MOST_DRAWN_CELLS else 0
    report = _REPORT_SECONDS + _DRAWING_SECONDS * drawn
    return budget if options.output is None else max(budget - report, budget / 2)


def _with_fields(outcome: Outcome, fields: Fields) -> tuple[Outcome, Grid | None]:
    """Returns the outcome and the fields of its samples, unless a signal leaves no time."""
    counts = {difference: tally.count for difference, tally in outcome.summary.tallies.items()}
    try:
        return outcome, fields.of(counts, hurried=outcome.limit == "signal")
    except StoppedError:
        return outcome._replace(limit="signal"), None


def _check_meshes(checksums: list[dict[Level, int]]) -> None:
    """Raises `SolverError` unless all ranks that have built a level have the same one."""
    agreed = {level: checksum for built in checksums for level, checksum in built.items()}
    for level, checksum in (item for built in checksums for item in built.items()):
        if checksum != agreed[level]:
            raise SolverError(f"the ranks built different meshes for level {level[0]}.")
