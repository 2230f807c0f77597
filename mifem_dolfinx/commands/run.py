"""Connects the layers for one run: meshes, solvers, the estimator, the ranks and the result."""

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from functools import partial
from math import inf
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from mifem_dolfinx.checkpoint.resume import began_with_waves, resumed
from mifem_dolfinx.commands import output
from mifem_dolfinx.commands.results import make_result
from mifem_dolfinx.errors import InputError, SolverError, StoppedError, blame, quoted
from mifem_dolfinx.estimator.adaptive import estimate_adaptively
from mifem_dolfinx.estimator.admission import admit, make_plan
from mifem_dolfinx.estimator.fixed import run_plan
from mifem_dolfinx.estimator.goal import Goal, Outcome
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.fem.fields import sample_fields
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.launcher import world
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.definition import Problem, file_details
from mifem_dolfinx.report.progress import show_progress
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.sampling.model import Level, Model, diagonal_of
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Plan, Sampling

_REPORT_SECONDS = 2.0  # most of which load Matplotlib and draw the meshes
_SHARE_BEFORE_FIELDS = 0.4  # a sample takes 0.9 to 1.5 times as long for the fields as at first
_ADDING_UP = 0.7  # times the set-up of the finest level: to add up the fields and to write them
_SPARE_SHARE = 0.05  # of a budget: no further turn starts in less


def run(
    problem: Problem | Model,
    options: Options,
    comm: MPI.Intracomm | None,
    progress: bool,
    signals: Signals,
    loading: float = 0.0,
) -> Result:
    """Runs one estimate. A command has spent `loading` seconds of its budget before it calls."""
    start = perf_counter()
    _check_request(problem, options, comm)
    stated, options = options, options.with_defaults(getattr(problem, "default_N", None))
    with ExitStack() as stack:
        opened = open_sampling(problem, options, comm, progress, signals)
        sampling, pool, spare = stack.enter_context(opened)
        model, folder, fields = sampling.model, None, None
        if options.adaptive and stated.method is None and diagonal_of(model):
            options = replace(options, method="mlmc")  # see docs/performance.md
        if plan := None if options.adaptive else make_plan(sampling, options):
            admit(plan, sampling, spare)
        if options.output is not None:
            folder = stack.enter_context(resumed(Path(options.output), sampling, pool))
        before_sampling = perf_counter() - start - model.setup_seconds()

        def estimate(deadline: float) -> Outcome:
            found = run_plan(sampling, plan) if plan else _adapt(sampling, options, spare, deadline)
            if isinstance(model, FiniteElementModel):
                _check_meshes(pool.gather(model.checksums))
            return found

        deadline = start - loading + _seconds_for_samples(options)
        if folder and options.fields and isinstance(model, FiniteElementModel):
            solve_again = partial(sample_fields, model, sampling, pool=pool, kept=folder.contents)
            outcome, fields = _with_fields(estimate, solve_again, sampling, deadline)
        else:
            outcome = estimate(deadline)
        if not (options.rtol or options.atol) and outcome.limit != "signal":
            outcome = outcome._replace(limit=None)  # a budget alone is always met
        setup = max(pool.share(before_sampling + model.setup_seconds()))
        total = max(pool.share(perf_counter() - start))
        signals.received = max(pool.share(signals.received))
        result = pool.on_root(lambda: make_result(sampling, outcome, options, setup, total))
        if folder:
            return pool.on_root(lambda: output.write(folder, model, result, fields))
        return result


@contextmanager
def open_sampling(
    problem: Problem | Model,
    options: Options,
    comm: MPI.Intracomm | None,
    progress: bool,
    signals: Signals | None = None,
) -> Iterator[tuple[Sampling, Pool, float]]:
    """All that drawing samples needs, and the bytes that a rank has to spare for the levels."""
    with ExitStack() as stack:
        pool = Pool(world() if comm is None else comm, options.ranks_per_solve, signals)
        stack.enter_context(pool)
        # More BLAS threads would fight the other ranks for cores, and change the last bits.
        stack.enter_context(threadpool_limits(limits=1))
        stack.enter_context(blame(file_details(problem).source))
        shown = stack.enter_context(show_progress(problem.name, progress and pool.rank == 0))
        model = (
            problem if isinstance(problem, Model) else _open_model(problem, options, pool, stack)
        )
        sampling = Sampling(model, SAMPLERS[str(options.sampler)], options.seed, pool, shown)
        spare = spare_memory(pool, 1e9 * (options.max_memory or inf))
        if isinstance(model, FiniteElementModel):
            model.require_resolvable(spare)
        yield sampling, pool, spare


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


def _open_model(problem: Problem, options: Options, pool: Pool, stack: ExitStack) -> Model:
    if options.degree:
        problem = replace(problem, degree=options.degree)
    geometry, opened, waves = read_geometry(problem, pool), [], None
    if options.output is not None and problem.coefficient.covariance:
        waves = began_with_waves(Path(options.output), pool)

    def build() -> None:
        with pool.stoppable(patient=True) if pool.group.size == 1 else nullcontext():
            hierarchy = build_hierarchy(problem, geometry)
            model = FiniteElementModel(
                problem, hierarchy, options.solver, options.terms, pool.group, waves
            )
            opened.append(stack.enter_context(closing(model)))

    pool.gather(lambda: pool.group.gather(build))
    return opened[0]


def _seconds_for_samples(options: Options) -> float:
    """Returns the budget, less the time that the files of `--output` will take."""
    budget = options.budget or inf
    return budget if options.output is None else max(budget - _REPORT_SECONDS, budget / 2)


def _with_fields(
    estimate: Callable[[float], Outcome],
    solve_again: Callable[[Plan], Callable[[], Grid | None]],
    sampling: Sampling,
    deadline: float,
) -> tuple[Outcome, Grid | None]:
    """Estimates the quantities, and then solves their samples again for the fields.

    How long that takes is not known in advance. So under a budget each turn gives the estimate a
    safe share of the time that is left, and turns follow each other until little is.
    """

    def seconds_left() -> float:
        return sampling.workers.on_root(lambda: deadline - perf_counter())

    whole = left = seconds_left()
    counts: Plan = {}
    while True:
        outcome = estimate(perf_counter() + _SHARE_BEFORE_FIELDS * left)
        if outcome.limit == "signal":
            return outcome, None
        before, counts = counts, {d: tally.count for d, tally in outcome.summary.tallies.items()}
        try:
            add_up = solve_again(counts)
            left = seconds_left() - _ADDING_UP * max(sampling.setup_cost([d]) for d in counts)
            if outcome.limit != "budget" or counts == before or left < _SPARE_SHARE * whole:
                return outcome, add_up()
        except StoppedError:
            return outcome._replace(limit="signal"), None


def _adapt(sampling: Sampling, options: Options, spare: float, deadline: float) -> Outcome:
    extrapolate = not options.fields  # they are only as accurate as the finest level
    goal = Goal(options.rtol or 0, options.atol or 0, deadline, spare, extrapolate)
    return estimate_adaptively(sampling, METHODS[str(options.method)], goal)


def _check_meshes(checksums: list[dict[Level, int]]) -> None:
    agreed = {level: checksum for built in checksums for level, checksum in built.items()}
    for level, checksum in (item for built in checksums for item in built.items()):
        if checksum != agreed[level]:
            raise SolverError(f"the ranks built different meshes for level {level[0]}.")
