"""What the benchmarks share: clocks, models, fresh processes and tables."""

import json
import os
import subprocess
import sys
from contextlib import closing
from dataclasses import replace
from pathlib import Path
from statistics import median
from time import perf_counter

from mpi4py import MPI

import numpy as np

import mifem_dolfinx as mifem
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.parallel.ranks import Ranks


def model_of(name, degree=1, solver="auto", waves=False):
    """Returns a model for a `with` block. A covariance has its Karhunen–Loève modes.

    The peers take a few of those as a table, and so solve the same problem as the package.
    """
    problem = replace(mifem.load_problem(name), degree=degree)
    with Ranks(MPI.COMM_SELF) as ranks:
        hierarchy = build_hierarchy(problem, read_geometry(problem, ranks))
    return closing(FiniteElementModel(problem, hierarchy, solver, waves=waves))


def seconds_of(call):
    start = perf_counter()
    call()
    return perf_counter() - start


def in_turns(calls, rounds=5, seconds=0.1):
    """The median time of each call. They take turns, so a drift of the machine hits all alike."""
    times = {name: [] for name in calls}
    for _ in range(rounds):
        for name, call in calls.items():
            turn = [seconds_of(call)]
            while sum(turn) < seconds:
                turn.append(seconds_of(call))
            times[name].append(np.mean(turn))
    return {name: median(turns) for name, turns in times.items()}


def command(line, ranks=1):
    """`mifem run` with these arguments."""
    mpirun = Path(sys.executable).with_name("mpirun")
    launcher = [mpirun if mpirun.exists() else "mpirun", "-n", str(ranks)] if ranks > 1 else []
    return [*launcher, sys.executable, "-m", "mifem_dolfinx.run", *line.split()]


def run(line, ranks=1, **environment):
    """The result and the wall time of a whole command."""
    start = perf_counter()
    process = subprocess.run(
        command(f"{line} --json", ranks),
        env=os.environ | environment,
        capture_output=True,
        check=True,
    )
    return json.loads(process.stdout), perf_counter() - start


def run_with_memory(line):
    """The result of a command on one rank, and the peak of its resident memory in bytes.

    Linux counts the peak of this process too, so the caller has to stay small.
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command(f"{line} --json"), **pipes) as process:
        result = json.load(process.stdout)
        return result, 1024 * os.wait4(process.pid, 0)[2].ru_maxrss


def sampling_seconds(result):
    """Returns the seconds that a run's samples took, summed over its ranks."""
    return sum(index["seconds"] for index in result["indices"])


def drift(first, second):
    """Returns how much longer the same samples took in the second run, as a percentage."""
    return f"{sampling_seconds(second) / sampling_seconds(first) - 1:+.0%}"


def header(*titles, words=1):
    """Of a Markdown table, whose first columns hold words and the others numbers."""
    print()
    row(*titles)
    row(*["---"] * words, *["---:"] * (len(titles) - words))


def row(*cells):
    print(f"| {' | '.join(map(str, cells))} |", flush=True)


def rounded(number):
    """To three digits."""
    return f"{float(f'{number:.3g}'):,.10g}"


def conclude(missed):
    if missed:
        sys.exit(f"Missed: {'; '.join(missed)}.")
