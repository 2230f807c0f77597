"""What each command does with its flags. Only the rank that speaks gets a stream to print to.

Each returns the exit status, and imports the numerical stack only once its flags are checked.
"""

import json
import sys
from argparse import Namespace
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields, replace
from pathlib import Path
from shlex import quote
from time import perf_counter
from typing import Any, TextIO

from mifem_dolfinx.api import forward, load_problem
from mifem_dolfinx.cli.server import check_process, listen
from mifem_dolfinx.errors import StoppedError
from mifem_dolfinx.options import MeshOptions, Options, RatesOptions, StudyOptions
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.builtin import write_copy
from mifem_dolfinx.support.stack import require_stack


def run(arguments: Namespace, stdout: TextIO | None) -> int:
    """Estimates the quantities. The status is 3 if a limit came before the tolerance."""
    start, options = perf_counter(), Options(**_flags(arguments, Options))
    signals = Signals(owns_process=True).listen()  # to the end: the result has to get out
    require_stack()  # PETSc starts on all ranks together, so that they share one log.
    problem = load_problem(arguments.problem)
    from mifem_dolfinx.commands.run import run as run_estimate
    from mifem_dolfinx.report.text import print_result

    result = run_estimate(problem, options, None, True, signals, loading=perf_counter() - start)
    if stdout and arguments.json:
        _print_json(result.to_dict(), stdout)
        for warning in result.warnings:
            print(f"mifem: {warning}", file=sys.stderr)
    elif stdout:
        print_result(result, stdout)
    return 0 if result.converged else 3


def rates(arguments: Namespace, stdout: TextIO | None) -> int:
    """Measures the rates. The status is 1 if the differences do not telescope."""
    options = RatesOptions(**_flags(arguments, RatesOptions))
    require_stack()
    problem = load_problem(arguments.problem)
    from mifem_dolfinx.commands.rates import measure_rates
    from mifem_dolfinx.report.rates import print_rates

    found = measure_rates(problem, options)
    if stdout:
        (_print_json if arguments.json else print_rates)(found, stdout)
    return 0 if found["telescoping"]["holds"] else 1


def mesh(arguments: Namespace, stdout: TextIO | None) -> int:
    """Exports and draws the levels of a problem or a mesh file."""
    options = MeshOptions(**_flags(arguments, MeshOptions))
    require_stack()
    from mifem_dolfinx.commands.mesh import bare_problem, export_levels
    from mifem_dolfinx.report.levels import print_levels

    if bare := bare_problem(Path(arguments.problem)):  # there is nothing to adapt a mesh to
        found = export_levels(bare, replace(options, regular=True))
    else:
        found = export_levels(load_problem(arguments.problem), options)
    if stdout:
        (_print_json if arguments.json else print_levels)(found, stdout)
    return 0


def study(arguments: Namespace, stdout: TextIO | None) -> int:
    """Repeats the paper's experiments. The status is 3 if a signal stopped them."""
    options = StudyOptions(**_flags(arguments, StudyOptions))
    signals = Signals(owns_process=True).listen()
    require_stack()
    from mifem_dolfinx.commands.study.text import print_study
    from mifem_dolfinx.commands.study.whole import run_study

    try:
        found = run_study(options, signals)
    except StoppedError:
        if stdout:
            print(
                "mifem: a signal stopped the study. The same command resumes it.", file=sys.stderr
            )
        return 3
    if stdout:
        (_print_json if arguments.json else print_study)(found, stdout)
    return 0


def serve(arguments: Namespace, stdout: TextIO | None) -> int:
    """Offers the solver over UM-Bridge until a signal comes, which gives the status 0."""
    names = "level", "terms", "solver", "degree", "max_memory"
    flags = {name: getattr(arguments, name) for name in names}
    Options(samples=1, **flags)
    check_process()
    signals = Signals(owns_process=True).listen()
    with suppress(StoppedError), listen(arguments.host, arguments.port) as listener:
        require_stack()
        problem = load_problem(arguments.problem)
        from mifem_dolfinx.commands.serve import serve as answer_requests
        from mifem_dolfinx.report.progress import show_progress

        with signals.stoppable(patient=False):
            with show_progress(problem.name, True):
                function = forward(problem, **flags)
            with function:
                answer_requests(function, listener)
    return 0


def report(arguments: Namespace, stdout: TextIO | None) -> int:
    """Rebuilds the report in an output folder."""
    if stdout:
        from mifem_dolfinx.report.page import rebuild

        print(f"Wrote {rebuild(Path(arguments.folder))}", file=stdout)
    return 0


def init(arguments: Namespace, stdout: TextIO | None) -> int:
    """Writes a problem file and its geometry to start from."""
    if stdout:
        problem, geometry = write_copy(arguments.builtin, Path(arguments.output))
        print(
            f"Wrote {problem} and {geometry}. Run it with: mifem run {quote(str(problem))}",
            file=stdout,
        )
    return 0


def _flags(arguments: Namespace, options: Any) -> dict[str, Any]:
    """Returns the parsed flags that are fields of a class of options."""
    return {field.name: getattr(arguments, field.name) for field in fields(options)}


def _print_json(found: Any, stream: TextIO) -> None:
    print(json.dumps(found, indent=2, allow_nan=False), file=stream)


COMMANDS: dict[str, Callable[[Namespace, TextIO | None], int]] = {
    "run": run,
    "rates": rates,
    "mesh": mesh,
    "init": init,
    "study": study,
    "serve": serve,
    "report": report,
}
