"""The public functions. They load the numerical stack when called, so importing them is quick."""

from __future__ import annotations

from collections.abc import Mapping
from os import PathLike
from os.path import lexists
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mifem_dolfinx.errors import InputError, quoted, suggestion
from mifem_dolfinx.options import Options
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.builtin import BUILTINS, problem_path
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.support.files import MESH_SUFFIXES, folded
from mifem_dolfinx.support.stack import require_stack

if TYPE_CHECKING:
    from mpi4py import MPI

    from mifem_dolfinx.commands.forward import Forward

DEFAULT_TERMS = 64
"""The terms that `forward` takes of an endless expansion, unless it is told otherwise."""


def load_problem(name: str | PathLike[str]) -> Problem:
    """Reads a problem file, or a built-in by its name.

    The built-ins are "square", "lshape", "cube", "darcy", "flowcell", "cookies" and "eigel".
    The mesh is read, and checked against it, when it is estimated.
    """
    require_stack(whole_world=False)
    from mifem_dolfinx.problem.file import read_problem

    if not isinstance(name, str | PathLike):
        raise InputError(f"a problem has a name or a path, not {quoted(name)}.")
    path = Path(name)
    if isinstance(name, str) and folded(name) in BUILTINS:
        return read_problem(problem_path(folded(name)), folded(name))
    if not path.suffix and not lexists(path):
        raise InputError(
            f"there is no problem {quoted(str(name))}.{suggestion(str(name), BUILTINS)} Give the "
            f"path of a problem file, or a built-in: {', '.join(BUILTINS)}."
        )
    if path.suffix.lower() in MESH_SUFFIXES:
        raise InputError(f"{path}: this is a mesh. A problem file names it: see mifem init.")
    return read_problem(path, str(path))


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
    degree: int | None = None,
    seed: int = 0,
    output: str | PathLike[str] | None = None,
    fields: bool = False,
    max_memory: float | None = None,
    ranks_per_solve: int = 1,
    statistics: Mapping[str, Mapping[str, Any]] | None = None,
    comm: MPI.Intracomm | None = None,
    progress: bool = False,
) -> Result:
    """Estimates the expected value of each of the problem's quantities.

    Every rank of `comm` has to call it, and every rank gets the same result. SIGINT, SIGTERM
    and SIGUSR1 stop the work and save it, and then reach the caller's own handler.

    Args:
        problem: A `Problem`, as from `load_problem`, or a `Model` of your own.
        N: The paper's estimator G_N. With no other choice, "square" and "lshape" run it with
            N = 6, and anything else runs to `rtol=1e-3`.
        rtol: Go on until every quantity has `error` ≤ max(`atol`, `rtol` · |mean|).
        atol: See `rtol`.
        budget: The best estimate in about so many seconds; with a tolerance, a cap on the time.
        level: With `terms` and `samples`: plain Monte Carlo on one mesh and one truncation.
        method: "mimc", "mlmc" or "mc", for a tolerance or a budget. The default is "mlmc" for a
            lognormal field with a covariance and no `terms`, and "mimc" otherwise.
        sampler: A value of `--sampler`. The default is "symmetric" for G_N, "plain" with
            `samples`, and "sobol" otherwise.
        solver: "auto", "petsc" or "batched".
        degree: Overrides the degree of the problem's elements.
        seed: The same seed gives the same bits on any number of ranks, unless there is a budget.
        output: A folder for `result.json` and the checkpoint, from which the same call resumes.
            Without it, nothing is written but caches.
        fields: Also estimate the mean and the standard deviation of u, with their standard errors,
            into `output`/fields.vtu.
        max_memory: The gigabytes that each rank may use; by default, its share of what is free.
        ranks_per_solve: Large levels are split between so many ranks, and solved by PETSc.
        statistics: What else to estimate of some quantities, and their own tolerances, such as
            {"G": {"std": True, "quantiles": [0.95], "exceeds": [2], "sensitivity": True}}.
        comm: The ranks that share the samples; by default, all. The others need not take part.
        progress: Whether rank 0 shows its progress on standard error.

    Returns:
        The result. If a limit came before the tolerance, `converged` is false and `limit` names it.

    Raises:
        InputError: The request is wrong, or too large for the machine.
        SolverError: A sample could not be computed. The message names it.
    """
    options = Options(
        N=N, rtol=rtol, atol=atol, budget=budget, level=level, terms=terms, samples=samples,
        method=method, sampler=sampler, solver=solver, degree=degree, seed=seed,
        output=output, fields=fields, max_memory=max_memory, ranks_per_solve=ranks_per_solve,
    )  # fmt: skip
    require_stack(whole_world=False)
    from mifem_dolfinx.commands.run import run

    signals = Signals()
    try:
        with signals:
            return run(problem, options, comm, progress, signals, statistics=statistics)
    finally:
        signals.pass_on()


def forward(
    problem: Problem,
    level: int | None = None,
    terms: int | None = None,
    *,
    solver: str = "auto",
    degree: int | None = None,
    max_memory: float | None = None,
) -> Forward:
    """Returns the solver of one level as a function `f` on the unit cube.

    `f(points)` takes an array (n, f.dimension), and returns one (n, len(f.quantities)). Uniform
    points give the inputs their laws. The named inputs have the first coordinates, in the order in
    which they are stated, and the coefficient's own terms the last: `f.coordinates` names them.
    Under MPI, each rank that calls this gets a function of its own.

    Args:
        problem: A `Problem`, as from `load_problem`.
        level: The mesh, as for `--level`. The default is 0, which is the problem's own.
        terms: The terms of each endless expansion, by default 64. A finite one has all of its own.
        solver: "auto", "petsc" or "batched".
        degree: Overrides the degree of the problem's elements.
        max_memory: The gigabytes that the process may use; by default, what is free.

    Raises:
        InputError: The request is wrong, or too large for the machine.
    """
    options = Options(
        level=0 if level is None else level, terms=DEFAULT_TERMS if terms is None else terms,
        samples=1, solver=solver, degree=degree, max_memory=max_memory,
    )  # fmt: skip
    require_stack(whole_world=False)
    from mifem_dolfinx.commands.forward import open_forward

    return open_forward(problem, options)
