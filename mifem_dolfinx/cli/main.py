"""Runs a command so that one rank speaks, and all ranks end with the same status."""

import atexit
import codecs
import gc
import logging
import os
import sys
import traceback
from collections.abc import Sequence
from contextlib import nullcontext, redirect_stdout
from io import StringIO
from typing import TextIO

from mifem_dolfinx.cli.arguments import build_parser
from mifem_dolfinx.cli.commands import COMMANDS
from mifem_dolfinx.errors import InputError, SolverError
from mifem_dolfinx.parallel.launcher import is_first
from mifem_dolfinx.support.stack import MissingStackError


def main(argv: Sequence[str] | None = None) -> int:
    # The libraries import a great many objects that never die. Searching them for garbage, again
    # and again and once more at the exit, would take a good part of a short run.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it does well without a home
    speaks = is_first()
    try:
        with nullcontext() if speaks else redirect_stdout(StringIO()):  # --help, --version
            arguments = build_parser().parse_args(argv)
        with _reserve_stdout() as stdout:
            return COMMANDS[arguments.command](arguments, stdout if speaks else None)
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
    return {"±": "+/-", "ℓ": "l", "ν": "v", "ω": "w", "∝": "~"}.get(symbol, "?"), error.start + 1


def _end_all_ranks() -> int:
    """After a failure that the other ranks may not know of, and would wait on for ever."""
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(1)
    return 1
