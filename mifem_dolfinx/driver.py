"""Connects the layers for one run: meshes, solvers, the estimator, the ranks and the result."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from math import inf
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from mifem_dolfinx.errors import InputError, SolverError, blame, quoted
from mifem_dolfinx.estimator.adaptive import Outcome, estimate_adaptively
from mifem_dolfinx.estimator.differences import most_terms
from mifem_dolfinx.estimator.fixed import run_plan
from mifem_dolfinx.estimator.goal import Goal
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.estimator.model import Level, Model
from mifem_dolfinx.estimator.samplers import SAMPLERS
from mifem_dolfinx.estimator.sampling import Sampling
from mifem_dolfinx.fields import estimate_fields
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.planning import admit, make_plan
from mifem_dolfinx.problem.definition import Problem, source_of
from mifem_dolfinx.report import output
from mifem_dolfinx.report.collect import index_results, limit_warnings, quantity_results, versions
from mifem_dolfinx.report.progress import show_progress
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.solve.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.solve.model import FiniteElementModel, LevelFacts
from mifem_dolfinx.solve.petsc import loose_tolerances


def run(
    problem: Problem | Model, options: Options, comm: MPI.Intracomm | None, progress: bool
) -> Result:
    start = perf_counter()
    if not isinstance(problem, Problem | Model):
        raise InputError(
            f"{quoted(problem)} is neither a Problem, as from load_problem, nor a Model."
        )
    if isinstance(problem, Model) and (options.degree or options.fields):
        raise InputError("degree and fields need a Problem: a Model has no elements.")
    options = options.with_defaults(getattr(problem, "default_N", None))
    folder = None if options.output is None else Path(options.output)
    with open_sampling(problem, options, comm, progress) as (sampling, ranks, spare):
        model = sampling.model
        if folder:
            ranks.on_root(lambda: output.prepare(folder))
        before_sampling = perf_counter() - start - model.setup_seconds()
        summary, limit = _estimate(sampling, options, spare, start)
        levels, notes, fields = {}, [], None
        if isinstance(model, FiniteElementModel):
            levels = _agreed(ranks.gather(model.facts))
            notes = model.warnings(*max(most_terms(summary.tallies).items()))
            fields = estimate_fields(model, sampling, summary, ranks) if options.fields else None
        setup = max(ranks.gather(lambda: before_sampling + model.setup_seconds()))
        total = max(ranks.gather(lambda: perf_counter() - start))

        quantities = quantity_results(summary, model.quantities)
        indices = index_results(summary, model.quantities, levels)
        loose = loose_tolerances() if any(index.solver == "petsc" for index in indices) else []
        result = Result(
            problem=model.name,
            converged=limit is None,
            limit=limit,
            seed=options.seed,
            ranks=ranks.size,
            work=float(sum(i.samples * (i.cells or 0) * i.terms for i in indices))
            if levels
            else None,
            modelled_seconds=sampling.modelled_seconds(),
            settings=options.settings,
            quantities=quantities,
            indices=indices,
            warnings=notes
            + limit_warnings(limit, quantities)
            + [f"{option} adds a solver error that the error bar leaves out." for option in loose],
            seconds={"setup": setup, "sampling": total - setup, "total": total},
            versions=versions(),
        )
        return ranks.on_root(lambda: output.write(folder, result, fields)) if folder else result


@contextmanager
def open_sampling(
    problem: Problem | Model, options: Options, comm: MPI.Intracomm | None, progress: bool
) -> Iterator[tuple[Sampling, Ranks, float]]:
    """All that drawing samples needs, and the bytes that a rank has to spare for the levels."""
    with ExitStack() as stack:
        ranks = stack.enter_context(Ranks(MPI.COMM_WORLD if comm is None else comm))
        # More BLAS threads would fight the other ranks for cores, and change the last bits.
        stack.enter_context(threadpool_limits(limits=1))
        stack.enter_context(blame(source_of(problem)))
        shown = stack.enter_context(show_progress(problem.name, progress and ranks.rank == 0))
        model = (
            problem if isinstance(problem, Model) else _open_model(problem, options, ranks, stack)
        )
        sampling = Sampling(model, SAMPLERS[str(options.sampler)], options.seed, ranks, shown)
        yield sampling, ranks, spare_memory(ranks, 1e9 * (options.max_memory or inf))


def _open_model(problem: Problem, options: Options, ranks: Ranks, stack: ExitStack) -> Model:
    if options.degree:
        problem = replace(problem, degree=options.degree)
    geometry, opened = read_geometry(problem, ranks), []

    def build() -> None:
        model = FiniteElementModel(
            problem, build_hierarchy(problem, geometry), options.solver, options.terms
        )
        opened.append(stack.enter_context(closing(model)))

    ranks.gather(build)
    return opened[0]


def _estimate(sampling: Sampling, options: Options, spare: float, start: float) -> Outcome:
    if not options.adaptive:
        plan = make_plan(sampling, options)
        admit(plan, sampling, spare)
        return Outcome(run_plan(sampling, plan), None)
    budget = (options.budget or inf) / (1 + options.fields)  # the fields solve each sample again
    extrapolate = not options.fields  # they are only as accurate as the finest level
    goal = Goal(options.rtol or 0, options.atol or 0, start + budget, spare, extrapolate)
    summary, limit = estimate_adaptively(sampling, METHODS[str(options.method)], goal)
    return Outcome(summary, limit if goal.rtol or goal.atol else None)  # a budget alone is met


def _agreed(facts: list[dict[Level, LevelFacts]]) -> dict[Level, LevelFacts]:
    levels = {level: about for built in facts for level, about in built.items()}
    for level, about in (item for built in facts for item in built.items()):
        if about != levels[level]:
            raise SolverError(f"the ranks built different meshes for level {level[0]}.")
    return levels
