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

_GRACE = 3.0  # seconds


def world() -> MPI.Intracomm:
    """All ranks, unless there are copies of this process that MPI does not know."""
    from mpi4py import MPI

    for launcher, (variable, rank) in LAUNCHERS.items():
        if MPI.COMM_WORLD.size == 1 < (started := _number(variable)):
            if _number(rank):  # the launcher ends all copies with one, and the first has to speak
                time.sleep(_GRACE)
            library = MPI.get_vendor()[0]
            raise InputError(
                f"{launcher} started {started} processes, but {library} sees only one, so each "
                f"would repeat the whole run. Use the mpirun of {library}, or the --mpi option of "
                f"srun that fits it. If separate runs are meant, unset {variable}."
            )
    return MPI.COMM_WORLD


def is_first() -> bool:
    """Whether this process speaks for all, even under the wrong launcher or without MPI."""
    # Without MPI, --help still works, and a run reports it.
    with suppress(MissingStackError), warnings.catch_warnings():
        # mpi4py's own warning would come from every copy.
        warnings.filterwarnings("ignore", "suspicious MPI execution environment")
        require_stack("mpi4py.MPI")
        from mpi4py import MPI

        if MPI.COMM_WORLD.size > 1:
            return MPI.COMM_WORLD.rank == 0
    return not any(_number(size) > 1 and _number(rank) for size, rank in LAUNCHERS.values())


def _number(variable: str) -> int:
    text = os.environ.get(variable, "")
    return int(text) if text.isdecimal() else 0
