"""Connects the layers for one run: meshes, solvers, the estimator, the ranks and the result."""

from contextlib import closing
from dataclasses import asdict, replace
from time import perf_counter

from mpi4py import MPI

from threadpoolctl import threadpool_limits

from mifem_dolfinx.estimator.fixed import run_plan
from mifem_dolfinx.estimator.samplers import SAMPLERS
from mifem_dolfinx.estimator.sampling import Sampling
from mifem_dolfinx.mesh.geometry import triangulate
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.options import DEFAULT_N, Options
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.planning import check_fit, make_plan, solves_per_level
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.report.collect import index_results, quantity_results, versions
from mifem_dolfinx.report.progress import show_progress
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.solve.model import FiniteElementModel
from mifem_dolfinx.solve.petsc import loose_tolerances


def run(problem: Problem, options: Options, comm: MPI.Intracomm | None, progress: bool) -> Result:
    start = perf_counter()
    options = _with_defaults(options)
    # One BLAS thread: more would fight the other ranks for cores, and change the last bits.
    with Ranks(MPI.COMM_WORLD if comm is None else comm) as ranks, threadpool_limits(limits=1):
        hierarchy = Hierarchy(ranks.on_root(lambda: triangulate(problem.geometry)), problem.grading)
        with (
            closing(FiniteElementModel(problem, hierarchy, options.solver)) as model,
            show_progress(problem.name, progress and ranks.rank == 0) as report,
        ):
            sampling = Sampling(model, SAMPLERS[str(options.sampler)], options.seed, ranks, report)
            plan = make_plan(problem, model, sampling, options)
            model.expect(solves_per_level(plan, sampling))
            check_fit(plan, model, sampling, spare_memory(ranks), ranks.size)
            ready = perf_counter() - start
            summary = run_plan(sampling, plan)
            levels = {
                level: facts
                for known in ranks.gather(model.facts)
                for level, facts in known.items()
            }
        setup = max(ranks.gather(lambda: ready + model.setup_seconds()))
        total = max(ranks.gather(lambda: perf_counter() - start))

    indices = index_results(summary, model.quantities, levels)
    loose = loose_tolerances() if any(index.solver == "petsc" for index in indices) else []
    return Result(
        problem=problem.name,
        converged=True,
        seed=options.seed,
        ranks=ranks.size,
        work=float(sum(index.samples * index.cells * index.terms for index in indices)),
        settings={name: value for name, value in asdict(options).items() if value is not None},
        quantities=quantity_results(summary, model.quantities),
        indices=indices,
        warnings=[
            f"{option} adds a solver error that the error bar leaves out." for option in loose
        ],
        seconds={"setup": setup, "sampling": total - setup, "total": total},
        versions=versions(),
    )


def _with_defaults(options: Options) -> Options:
    if options.samples is not None:
        return replace(options, sampler=options.sampler or "plain")
    N = DEFAULT_N if options.N is None else options.N
    return replace(options, N=N, sampler=options.sampler or "symmetric")
