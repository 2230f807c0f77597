"""The public functions. They load the numerical stack when called, so importing them is quick."""

from __future__ import annotations

from typing import TYPE_CHECKING

from mifem_dolfinx.errors import InputError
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
    problem: Problem,
    *,
    N: int | None = None,
    level: int | None = None,
    terms: int | None = None,
    samples: int | None = None,
    sampler: str | None = None,
    solver: str = "auto",
    seed: int = 0,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Result:
    """Estimates the expected value of each of the problem's quantities.

    Every rank of `comm` has to call it, and every rank gets the same result.

    Args:
        problem: From `load_problem`.
        N: The paper's estimator G_N. With no other choice, N is 6.
        level: With `terms` and `samples`: plain Monte Carlo on one mesh and one truncation.
        sampler: "plain" or "symmetric". The default is "symmetric" for G_N, else "plain".
        solver: "auto", "petsc" or "batched".
        seed: The same seed gives the same bits on any number of ranks.
        comm: The ranks that share the samples; by default, all.
        progress: Whether rank 0 shows its progress on standard error.

    Raises:
        InputError: The request is wrong, or too large for the machine.
        SolverError: A sample could not be computed. The message names it.
    """
    options = Options(N, level, terms, samples, sampler, solver, seed)
    require_stack()
    from mifem_dolfinx.driver import run
    from mifem_dolfinx.problem.definition import Problem

    if not isinstance(problem, Problem):
        raise InputError(f"the problem must come from load_problem, and {problem!r} does not.")
    return run(problem, options, comm, progress)
