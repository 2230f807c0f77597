"""Connects the layers for one run: meshes, solvers, the estimator, the ranks and the result."""

from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import asdict
from math import inf
from time import perf_counter

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.adaptive import Outcome, estimate_adaptively
from mifem_dolfinx.estimator.fixed import run_plan
from mifem_dolfinx.estimator.goal import Goal
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.estimator.model import Model
from mifem_dolfinx.estimator.samplers import SAMPLERS
from mifem_dolfinx.estimator.sampling import Sampling
from mifem_dolfinx.mesh.geometry import triangulate
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.planning import admit, make_plan
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.report.collect import index_results, limit_warnings, quantity_results, versions
from mifem_dolfinx.report.progress import show_progress
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.solve.model import FiniteElementModel
from mifem_dolfinx.solve.petsc import loose_tolerances


def run(
    problem: Problem | Model, options: Options, comm: MPI.Intracomm | None, progress: bool
) -> Result:
    start = perf_counter()
    if not isinstance(problem, Problem | Model):
        raise InputError(f"{problem!r} is neither a problem from load_problem nor a Model.")
    options = options.with_defaults(problem.default_N if isinstance(problem, Problem) else None)
    with open_sampling(problem, options, comm, progress) as (sampling, ranks, spare):
        model = sampling.model
        before_sampling = perf_counter() - start - model.setup_seconds()
        summary, limit = _estimate(sampling, options, spare, start)
        facts = ranks.gather(model.facts) if isinstance(model, FiniteElementModel) else []
        setup = max(ranks.gather(lambda: before_sampling + model.setup_seconds()))
        total = max(ranks.gather(lambda: perf_counter() - start))

    levels = {level: about for built in facts for level, about in built.items()}
    quantities = quantity_results(summary, model.quantities)
    indices = index_results(summary, model.quantities, levels)
    loose = loose_tolerances() if any(index.solver == "petsc" for index in indices) else []
    return Result(
        problem=model.name,
        converged=limit is None,
        limit=limit,
        seed=options.seed,
        ranks=ranks.size,
        work=float(sum(i.samples * (i.cells or 0) * i.terms for i in indices)) if levels else None,
        modelled_seconds=sampling.modelled_seconds(),
        settings={name: value for name, value in asdict(options).items() if value is not None},
        quantities=quantities,
        indices=indices,
        warnings=limit_warnings(limit, quantities)
        + [f"{option} adds a solver error that the error bar leaves out." for option in loose],
        seconds={"setup": setup, "sampling": total - setup, "total": total},
        versions=versions(),
    )


@contextmanager
def open_sampling(
    problem: Problem | Model, options: Options, comm: MPI.Intracomm | None, progress: bool
) -> Iterator[tuple[Sampling, Ranks, float]]:
    """All that drawing samples needs, and the bytes that a rank has to spare for the levels."""
    with ExitStack() as stack:
        ranks = stack.enter_context(Ranks(MPI.COMM_WORLD if comm is None else comm))
        # More BLAS threads would fight the other ranks for cores, and change the last bits.
        stack.enter_context(threadpool_limits(limits=1))
        if isinstance(problem, Problem):
            coarsest = ranks.on_root(lambda: triangulate(problem.geometry))
            elements = FiniteElementModel(
                problem, Hierarchy(coarsest, problem.grading), options.solver
            )
            model: Model = stack.enter_context(closing(elements))
        else:
            model = problem
        shown = stack.enter_context(show_progress(model.name, progress and ranks.rank == 0))
        sampling = Sampling(model, SAMPLERS[str(options.sampler)], options.seed, ranks, shown)
        yield sampling, ranks, spare_memory(ranks, 1e9 * (options.max_memory or inf))


def _estimate(sampling: Sampling, options: Options, spare: float, start: float) -> Outcome:
    if not options.adaptive:
        plan = make_plan(sampling, options)
        admit(plan, sampling, spare)
        return Outcome(run_plan(sampling, plan), None)
    goal = Goal(options.rtol or 0, options.atol or 0, start + (options.budget or inf), spare)
    summary, limit = estimate_adaptively(sampling, METHODS[str(options.method)], goal)
    return Outcome(summary, limit if goal.rtol or goal.atol else None)  # a budget alone is met
