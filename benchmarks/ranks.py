"""What more ranks gain in time, what splitting a level gains in memory, and what leaks.

python -m benchmarks.ranks [speed | split | leaks]
"""

import ctypes
import gc
import json
import subprocess
import sys
from contextlib import suppress
from tempfile import TemporaryFile
from time import perf_counter, sleep

import psutil

import mifem_dolfinx as mifem
from benchmarks.tools import command, conclude, drift, header, row, run

RUNS = [
    "square --level 5 --terms 32 --samples 250000",
    "square --rtol 8e-6 --sampler plain",
    "darcy --rtol 2e-4 --sampler symmetric",
]
LARGE = "square --level 10 --terms 4 --samples 2"


def speed():
    header("run", "1 rank", "2 ranks", "8 ranks", "1 over 2", "8 over 2", "drift")
    for line in RUNS:
        run(f"{line.split()[0]} -N 6" if "square" in line else "darcy")  # fills the caches
        (alone, one), (shared, two), (_, eight) = (run(line, ranks) for ranks in (1, 2, 8))
        row(
            f"`{line}`",
            *(f"{x:.1f}" for x in (one, two, eight)),
            f"{one / two:.2f}",
            f"{eight / two:.2f}",
            drift(alone, shared),
        )
        if one / two < 1.7 or eight / two > 1.5:
            yield line


def watched(line, ranks):
    """The result, the seconds, and the most bytes that any rank has held."""
    start, peak = perf_counter(), 0
    with TemporaryFile() as output:
        process = psutil.Popen(command(line, ranks), stdout=output, stderr=subprocess.DEVNULL)
        while process.poll() is None:
            with suppress(psutil.Error):
                family = [process, *process.children(recursive=True)]
                peak = max(peak, *(member.memory_info().rss for member in family))
            sleep(0.05)
        output.seek(0)
        return json.load(output), perf_counter() - start, peak


def split():
    header("ranks per solve", "unknowns", "G", "seconds", "GB a rank", words=0)
    means, peaks = [], []
    for size in (1, 2, 4):
        result, seconds, peak = watched(f"{LARGE} --ranks-per-solve {size} --json", size)
        means.append(result["quantities"]["G"]["mean"])
        peaks.append(peak)
        unknowns = result["indices"][0]["dofs"]
        row(size, f"{unknowns:,}", f"{means[-1]:.12f}", f"{seconds:.0f}", f"{peak / 1e9:.2f}")
    if peaks[1] > 0.6 * peaks[0] or max(means) - min(means) > 1e-9 * means[0]:
        yield "a split level"


def megabytes_in_use():
    """Without what the allocator keeps for later, which swings by some per cent."""
    gc.collect()
    with suppress(AttributeError):  # only glibc has it
        ctypes.CDLL(None).malloc_trim(0)
    return psutil.Process().memory_info().rss / 1e6


def leaks():
    square = mifem.load_problem("square")
    work = {
        "100 calls of `estimate`": lambda: [mifem.estimate(square, N=2).work for _ in range(100)],
        "20,000 solves by PETSc": lambda: mifem.estimate(
            square, level=3, terms=2, samples=20_000, solver="petsc"
        ),
    }
    header("work", "MB after it", "after it again")
    for name, call in work.items():
        first, second = (call() and megabytes_in_use() for _ in range(2))
        row(name, f"{first:.0f}", f"{second:.0f}")
        if second > 1.03 * first:
            yield f"{name} leak"


if __name__ == "__main__":
    tables = [table for table in (speed, split, leaks) if table.__name__ in sys.argv[1:]]
    conclude([miss for table in tables or (speed, split, leaks) for miss in table()])
