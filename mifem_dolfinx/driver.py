"""Connects the layers for one run: meshes, solvers, the estimator, the ranks and the result."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, nullcontext
from dataclasses import replace
from math import inf
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from mifem_dolfinx.checkpoint.resume import began_with_waves, resumed
from mifem_dolfinx.errors import InputError, SolverError, StoppedError, blame, quoted
from mifem_dolfinx.estimator.adaptive import estimate_adaptively
from mifem_dolfinx.estimator.fixed import run_plan
from mifem_dolfinx.estimator.goal import Goal, Outcome
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.estimator.model import Level, Model, diagonal_of
from mifem_dolfinx.estimator.samplers import SAMPLERS
from mifem_dolfinx.estimator.sampling import Sampling
from mifem_dolfinx.fields import estimate_fields
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.launcher import world
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.planning import admit, make_plan
from mifem_dolfinx.problem.definition import Problem, source_of
from mifem_dolfinx.report import output
from mifem_dolfinx.report.collect import make_result
from mifem_dolfinx.report.progress import show_progress
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.solve.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.solve.model import FiniteElementModel


def run(
    problem: Problem | Model,
    options: Options,
    comm: MPI.Intracomm | None,
    progress: bool,
    signals: Signals,
) -> Result:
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
        outcome = run_plan(sampling, plan) if plan else _adapt(sampling, options, spare, start)

        if isinstance(model, FiniteElementModel):
            _check_meshes(pool.gather(model.checksums))
            if folder and options.fields and outcome.limit != "signal":
                counts = {d: tally.count for d, tally in outcome.summary.tallies.items()}
                try:
                    fields = estimate_fields(model, sampling, counts, pool, folder.contents)
                except StoppedError:
                    outcome = outcome._replace(limit="signal")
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
        stack.enter_context(blame(source_of(problem)))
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


def _adapt(sampling: Sampling, options: Options, spare: float, start: float) -> Outcome:
    budget = (options.budget or inf) / (1 + options.fields)  # the fields solve each sample again
    extrapolate = not options.fields  # they are only as accurate as the finest level
    goal = Goal(options.rtol or 0, options.atol or 0, start + budget, spare, extrapolate)
    summary, limit = estimate_adaptively(sampling, METHODS[str(options.method)], goal)
    met = not (goal.rtol or goal.atol) and limit != "signal"  # as a budget alone always is
    return Outcome(summary, None if met else limit)


def _check_meshes(checksums: list[dict[Level, int]]) -> None:
    agreed = {level: checksum for built in checksums for level, checksum in built.items()}
    for level, checksum in (item for built in checksums for item in built.items()):
        if checksum != agreed[level]:
            raise SolverError(f"the ranks built different meshes for level {level[0]}.")
