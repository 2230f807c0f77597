"""Runs a command so that one rank speaks, and all ranks end with the same status."""

import codecs
import json
import os
import sys
import traceback
from argparse import Namespace
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from dataclasses import fields
from io import StringIO
from typing import TextIO

from mifem_dolfinx.api import estimate, load_problem
from mifem_dolfinx.cli.arguments import build_parser
from mifem_dolfinx.errors import InputError, SolverError
from mifem_dolfinx.options import Options
from mifem_dolfinx.stack import MissingStackError, require_stack


def main(argv: Sequence[str] | None = None) -> int:
    speaks = _rank() == 0
    try:
        with nullcontext() if speaks else redirect_stdout(StringIO()):  # --help, --version
            arguments = build_parser().parse_args(argv)
        return _run(arguments, speaks)
    except (InputError, SolverError, MissingStackError) as error:
        if speaks:
            print(f"mifem: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        return 1
    except KeyboardInterrupt:
        if speaks:
            print("mifem: interrupted", file=sys.stderr)
        return _end_all_ranks()
    except Exception:
        traceback.print_exc()
        return _end_all_ranks()


def _run(arguments: Namespace, speaks: bool) -> int:
    options = {field.name: getattr(arguments, field.name) for field in fields(Options)}
    Options(**options)  # refuses bad values before the slow imports
    with _reserve_stdout() as stdout:
        result = estimate(load_problem(arguments.problem), **options, progress=True)
        if speaks and arguments.json:
            print(json.dumps(result.to_dict(), indent=2, allow_nan=False), file=stdout)
            for warning in result.warnings:
                print(f"mifem: {warning}", file=sys.stderr)
        elif speaks:
            from mifem_dolfinx.report.text import print_result

            print_result(result, stdout)
    return 0 if result.converged else 3


def _reserve_stdout() -> TextIO:
    """Standard output, for the result alone. What libraries print goes to standard error."""
    sys.stdout.flush()
    codecs.register_error("spell", _spell)
    stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="spell")
    os.dup2(2, 1)  # never undone: PETSc prints its logs when the process ends
    return stdout


def _spell(error: UnicodeError) -> tuple[str, int]:
    """Stands in for the symbols that the stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    symbol = error.object[error.start]
    return {"±": "+/-", "ℓ": "l", "ν": "v"}.get(symbol, "?"), error.start + 1


def _rank() -> int:
    try:
        require_stack("mpi4py.MPI")
    except MissingStackError:  # --help still works, and a run reports it
        return 0
    return sys.modules["mpi4py.MPI"].COMM_WORLD.rank


def _end_all_ranks() -> int:
    """After a failure that the other ranks may not know of, and would wait on for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(1)
    return 1
