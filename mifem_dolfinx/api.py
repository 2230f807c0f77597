"""The public functions. They load the numerical stack when called, so importing them is quick."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.model import Model
from mifem_dolfinx.options import Options
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.stack import require_stack

if TYPE_CHECKING:
    from mpi4py import MPI

    from mifem_dolfinx.problem.definition import Problem


def load_problem(name: str) -> Problem:
    """The built-in problem called `name`: "square" or "lshape"."""
    require_stack()
    from mifem_dolfinx.problem.builtin import BUILTINS

    if name not in BUILTINS:
        known = ", ".join(BUILTINS)
        raise InputError(f"there is no problem {str(name)!r}. The built-ins are: {known}.")
    return BUILTINS[name]


def estimate(
    problem: Problem | Model,
    *,
    N: int | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    budget: float | None = None,
    level: int | None = None,
    terms: int | None = None,
    samples: int | None = None,
    method: str | None = None,
    sampler: str | None = None,
    solver: str = "auto",
    seed: int = 0,
    max_memory: float | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Result:
    """Estimates the expected value of each of the problem's quantities.

    Every rank of `comm` has to call it, and every rank gets the same result.

    Args:
        problem: From `load_problem`, or a `Model` of your own.
        N: The paper's estimator G_N. With no other choice, "square" and "lshape" run it with
            N = 6, and anything else runs to `rtol=1e-3`.
        rtol: Go on until every quantity has `error` ≤ max(`atol`, `rtol` · |mean|).
        atol: See `rtol`.
        budget: The best estimate in about so many seconds; with a tolerance, a cap on the time.
        level: With `terms` and `samples`: plain Monte Carlo on one mesh and one truncation.
        method: "mimc" (the default), "mlmc" or "mc", for a tolerance or a budget.
        sampler: "plain", "symmetric" or "sobol". The default is "symmetric" for G_N, "plain"
            with `samples`, and "sobol" otherwise.
        solver: "auto", "petsc" or "batched".
        seed: The same seed gives the same bits on any number of ranks, unless there is a budget.
        max_memory: The gigabytes that each rank may use; by default, its share of what is free.
        comm: The ranks that share the samples; by default, all.
        progress: Whether rank 0 shows its progress on standard error.

    Returns:
        The result. If a limit came before the tolerance, `converged` is false and `limit` names it.

    Raises:
        InputError: The request is wrong, or too large for the machine.
        SolverError: A sample could not be computed. The message names it.
    """
    options = Options(
        N=N, rtol=rtol, atol=atol, budget=budget, level=level, terms=terms, samples=samples,
        method=method, sampler=sampler, solver=solver, seed=seed, max_memory=max_memory,
    )  # fmt: skip
    require_stack()
    from mifem_dolfinx.driver import run

    return run(problem, options, comm, progress)
