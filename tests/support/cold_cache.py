"""Fills cold caches with a form, a kernel, an array and Gmsh's overlay, and reports on them.

Usage: cold_cache.py FOLDER CASE... Each case has its own cache in the folder. The root prints, as
JSON, what each rank has built and found in each case.
"""

import errno
import fcntl
import json
import os
import signal
import sys
from contextlib import nullcontext
from pathlib import Path

from mpi4py import MPI

import ffcx.compiler
import numba
import numpy as np
import ufl
from dolfinx import fem, mesh
from numba.extending import intrinsic

from mifem_dolfinx.mesh.mesher import launch
from mifem_dolfinx.solve.forms import compile_form
from mifem_dolfinx.support import cache
from mifem_dolfinx.support.compiler import kernel

WORLD = MPI.COMM_WORLD
FLOCK_ERRORS = {
    "ENOLCK": errno.ENOLCK,
    "ENOSYS": errno.ENOSYS,
    "ENOTSUPP": 524,  # Linux's internal number, which Cray's DVS passes on
    "held": errno.EAGAIN,  # by a rank that was killed on another node
}
IS_GENERIC = numba.config.CPU_NAME == "generic"
built, during = [], {}


def building(what):
    """Records a build, and runs what the case wants to happen in the middle of it."""
    built.append(what)
    during.get(what, list)()


def flock(descriptor, operation):
    """Fails as the case says. Otherwise it succeeds, as if each rank had a node of its own."""
    if number := FLOCK_ERRORS.get(case):
        raise OSError(number, os.strerror(number))


def generate_code(*arguments, generate=ffcx.compiler.compile_ufl_objects, **keywords):
    building("form")
    return generate(*arguments, **keywords)


@intrinsic
def compiled_as_generic(typing_context):
    """Becomes a constant that tells for which of the two processors the kernel was compiled."""

    def emit(context, builder, signature, arguments):
        building("kernel")
        return context.get_constant(numba.boolean, IS_GENERIC)

    return numba.boolean(), emit


def double(x):
    return 2 * x, compiled_as_generic()


def length():
    interval = mesh.create_interval(MPI.COMM_SELF, 2, [0, 3])
    return fem.assemble_scalar(compile_form(1 * ufl.dx(interval)))


def rank_of_builder():
    building("array")
    return [np.array(WORLD.rank)]


def together(task):
    WORLD.Barrier()
    return task()


def report():
    built.clear()
    compiled = kernel(double)
    # Neighbours start on different signatures, so that both are compiled at the same time.
    arguments = [3, 0.25] if WORLD.rank % 2 else [0.25, 3]
    together(lambda: [compiled(x) for x in arguments])
    reloaded = kernel(double)
    return {
        "kernel": together(lambda: [reloaded(3), reloaded(0.25)]),
        "length": together(length),
        "array": together(lambda: int(cache.stored("rank", rank_of_builder)[0])),
        "overlay": str(together(launch._overlay_library)),
        "built": list(built),
    }


fcntl.flock, ffcx.compiler.compile_ufl_objects = flock, generate_code
found = {}
for case in sys.argv[2:]:
    os.environ["XDG_CACHE_HOME"] = str(Path(sys.argv[1], case))
    if case == "killed" and WORLD.size == 1:
        during["array"], during["kernel"] = lambda: kernel(double)(3), length
        during["form"] = lambda: os.kill(os.getpid(), signal.SIGKILL)
        cache.stored("rank", rank_of_builder)
    if case == "unclaimed":  # No rank finishes a build before all have begun it.
        cache.claimed = lambda *_: nullcontext()
        during["array"] = during["form"] = WORLD.Barrier
    found[case] = WORLD.gather(report())
if WORLD.rank == 0:
    print(json.dumps(found))
