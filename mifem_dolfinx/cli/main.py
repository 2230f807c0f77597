"""Runs a command so that only one rank prints, and all ranks end with the same status."""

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
from mifem_dolfinx.mesh.mesher import launch
from mifem_dolfinx.parallel.launcher import is_reporting_process
from mifem_dolfinx.support.stack import MissingStackError

# The libraries import a great many objects that never die. Searching them for garbage, again and
# again and once more at the exit, would take a good part of a short run.
_GC_THRESHOLD = 100_000
_MESHING = ("run", "rates", "mesh", "study", "serve")


def main(argv: Sequence[str] | None = None) -> int:
    """Runs `mifem`, and returns its exit status. An input error gives 2, and other failures 1."""
    gc.set_threshold(_GC_THRESHOLD)
    atexit.register(gc.freeze)  # spares the last collection
    logging.getLogger("matplotlib").setLevel(logging.ERROR)  # it needs no home directory
    prints = is_reporting_process()
    try:
        with nullcontext() if prints else redirect_stdout(StringIO()):  # --help, --version
            arguments = build_parser().parse_args(argv)
        if prints and arguments.command in _MESHING:
            launch.start()  # Gmsh loads in its own process, while this one loads DOLFINx.
        with _reserve_stdout() as stdout:
            return COMMANDS[arguments.command](arguments, stdout if prints else None)
    except (InputError, SolverError, MissingStackError) as error:
        if prints:
            print(f"mifem: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except BrokenPipeError:  # the reader, such as `head`, has seen enough
        return 1
    except KeyboardInterrupt:
        if prints:
            print("mifem: interrupted", file=sys.stderr)
        return _end_all_ranks()
    except Exception:
        traceback.print_exc()
        return _end_all_ranks()


def _reserve_stdout() -> TextIO:
    """Returns standard output for the result alone, and sends all other output to stderr."""
    sys.stdout.flush()
    codecs.register_error("spell", _transliterate)
    stdout = os.fdopen(os.dup(1), "w", encoding=sys.stdout.encoding, errors="spell")
    os.dup2(2, 1)  # never undone: PETSc prints its logs when the process ends
    return stdout


def _transliterate(error: UnicodeError) -> tuple[str, int]:
    """Returns an ASCII stand-in for a symbol that the stream's encoding lacks."""
    assert isinstance(error, UnicodeEncodeError)
    symbol = error.object[error.start]
    return {"±": "+/-", "ℓ": "l", "ν": "v", "ω": "w", "∝": "~"}.get(symbol, "?"), error.start + 1


def _end_all_ranks() -> int:
    """Aborts all ranks, or returns the status 1 if there is only one.

    It follows a failure that the other ranks may not know of, so they would wait for ever.
    """
    mpi = sys.modules.get("mpi4py.MPI")
    if mpi and mpi.COMM_WORLD.size > 1:
        sys.stderr.flush()
        mpi.COMM_WORLD.Abort(1)
    return 1
