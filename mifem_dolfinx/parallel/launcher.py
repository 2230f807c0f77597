"""Notices a launcher from another MPI, whose processes each believe that they are alone."""

from __future__ import annotations

import os
import time
import warnings
from contextlib import suppress
from typing import TYPE_CHECKING

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.support.stack import LAUNCHERS, MissingStackError, require_stack

if TYPE_CHECKING:
    from mpi4py import MPI

# The launcher ends all copies as soon as one fails. The others therefore wait so many seconds, for
# the first to print the error.
_GRACE = 3.0


def world() -> MPI.Intracomm:
    """Returns `MPI.COMM_WORLD`, after checking that it has all the processes that were launched.

    If there are copies of this process that MPI does not know, it raises an `InputError`.
    """
    from mpi4py import MPI

    for launcher, (variable, rank) in LAUNCHERS.items():
        started = _environment_int(variable)
        if MPI.COMM_WORLD.size == 1 and started > 1:
            if _environment_int(rank):
                time.sleep(_GRACE)
            library = MPI.get_vendor()[0]
            raise InputError(
                f"{launcher} started {started} processes, but {library} sees only one, so each "
                f"would repeat the whole run. Use the mpirun of {library}, or the --mpi option of "
                f"srun that fits it. If separate runs are meant, unset {variable}."
            )
    return MPI.COMM_WORLD


def is_reporting_process() -> bool:
    """Tells whether this process prints for all, even under the wrong launcher or without MPI."""
    # Without MPI, --help still works, and a run reports it.
    with suppress(MissingStackError), warnings.catch_warnings():
        # mpi4py's own warning would come from every copy.
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")
        require_stack("mpi4py.MPI")
        from mpi4py import MPI

        if MPI.COMM_WORLD.size > 1:
            return MPI.COMM_WORLD.rank == 0
    return not any(
        _environment_int(size) > 1 and _environment_int(rank) for size, rank in LAUNCHERS.values()
    )


def _environment_int(variable: str) -> int:
    """Returns the value of an environment variable, or 0 if it is unset or not a whole number."""
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
