"""Run by `test_traps.py` on two ranks: what a process has, before and after many runs."""

import ctypes
import gc
import json
import signal
import sys
import threading
from contextlib import suppress
from pathlib import Path

from mpi4py import MPI

import gmsh
import psutil
from helpers import SQUARE
from petsc4py import PETSc

import mifem_dolfinx as mifem

WORLD, LIBC = MPI.COMM_WORLD, ctypes.CDLL(None)
LIBC.getenv.restype = ctypes.c_char_p


def callers_state():
    actions = [ctypes.create_string_buffer(512) for _ in range(32)]
    for number, action in enumerate(actions):
        LIBC.sigaction(number, None, action)
    return {
        "native handlers": [action.raw[:8].hex() for action in actions],
        "handlers": [repr(signal.getsignal(number)) for number in range(1, 32)],
        "environment": [repr(LIBC.getenv(name)) for name in (b"PATH", b"PYTHONPATH")],
        "options": PETSc.Options().getAll(),
        "gmsh": gmsh.isInitialized(),
        "message": WORLD.iprobe(tag=0),
        "threads": threading.active_count(),
    }


def resources():
    gc.collect()
    spare = []
    with suppress(MPI.Exception):
        while len(spare) < 5000:
            spare.append(MPI.COMM_SELF.Dup())
    for comm in spare:
        comm.Free()
    files = psutil.Process().num_fds()
    return {"files": files, "objects": len(gc.get_objects()), "communicators": len(spare)}


def run(seed, solves):
    mifem.estimate(SQUARE, level=2, terms=2, samples=solves, solver="petsc", comm=WORLD)
    mifem.estimate(SQUARE, N=1, seed=seed, output=Path(sys.argv[1], str(seed)))


PETSc.Options()["mifem_ksp_max_it"] = 500
signal.signal(signal.SIGTERM, print)
if WORLD.rank == 1:
    WORLD.send("the caller's", 0, tag=0)
else:
    WORLD.probe(tag=0)
before = callers_state()
run(0, 10)
early = resources()
for seed, solves in enumerate([3000, 10, 10, 10], start=1):
    run(seed, solves)
found = [before, callers_state(), early, resources()]
if WORLD.rank == 0:
    print(json.dumps(found))
    WORLD.recv(tag=0)
