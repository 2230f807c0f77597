"""How time and memory grow, how near the kernels are to the memory's speed, and the start-up.

python -m benchmarks.scaling [start | sizes | bandwidth]
"""

import os
import subprocess
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from tempfile import TemporaryDirectory

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import baselines
from benchmarks.samples import TERMS
from benchmarks.tools import (
    command,
    conclude,
    header,
    in_turns,
    model_of,
    row,
    run_with_memory,
    seconds_of,
)
from mifem_dolfinx.solve.batched import conjugate
from mifem_dolfinx.solve.batched.lanes import LANES
from mifem_dolfinx.solve.batched.multigrid import MeanCycle

LEVELS = (7, 8, 9)
TARGET_LEVEL, MOST_PLAIN_SAMPLES, MOST_BYTES = 8, 1.5, 2000


def level_costs(level):
    """The unknowns, and the seconds of a sample, those of the set-up and the bytes of a level.

    They are the medians of three runs, less those of level 0, which stands for the start.
    """
    runs = []
    for _ in range(3):
        (small, base), (result, peak) = (
            run_with_memory(f"--level {n} --terms {TERMS} --samples 32") for n in (0, level)
        )
        (index,), setup = result["indices"], result["seconds"]["setup"] - small["seconds"]["setup"]
        runs.append([index["dofs"], index["seconds"] / 32, setup, peak - base])
    return np.median(runs, axis=0)


def plain_seconds(level):
    """The seconds of one sample of the plain script."""
    sample = baselines.plain(2 << level, TERMS)
    factors = np.random.default_rng(0).random((4, TERMS)) - 0.5
    with threadpool_limits(limits=1):
        return np.median([seconds_of(partial(sample, y)) for y in factors][1:])


def sizes():
    run_with_memory(f"--level {LEVELS[1]} --terms {TERMS} --samples 8")  # compiles
    figures = []
    header("unknowns", "ns a sample", "µs of set-up", "bytes", "set-up in plain samples", words=0)
    for level in LEVELS:
        unknowns, sample, setup, peak = level_costs(level)
        with ProcessPoolExecutor(1, get_context("spawn")) as apart:
            ratio = setup / apart.submit(plain_seconds, level).result()
        figures.append(np.array([1e9 * sample, 1e6 * setup, peak]) / unknowns)
        nanoseconds, microseconds, size = figures[-1]
        cells = f"{nanoseconds:.0f}", f"{microseconds:.1f}", f"{size:,.0f}", f"{ratio:.2f}"
        row(f"{unknowns:,.0f}", *cells)
        if level == TARGET_LEVEL and ratio > MOST_PLAIN_SAMPLES:
            yield "the set-up is slow"
        if level == TARGET_LEVEL and size > MOST_BYTES:
            yield "a level takes too much memory"
    if np.any(np.max(figures, axis=0) > 2 * np.min(figures, axis=0)):
        yield "the cost of an unknown varies by more than a factor of 2"
    few, many = (
        run_with_memory(f"--level 1 --terms {TERMS} --samples {samples}")[1]
        for samples in (10**5, 10**7)
    )
    print(f"\nPeak memory: {few / 1e6:.0f} MB for 10⁵ samples, and {many / 1e6:.0f} MB for 10⁷.")
    if many > 1.05 * few:
        yield "memory grows with the samples"


def cycle_bytes(cycle):
    """Each sweep reads and writes x, the restriction reads it, and the level above does both."""
    if not isinstance(cycle, MeanCycle):
        return 0
    matrices = cycle._lower, cycle._upper, cycle._restrict, cycle._correct
    own = 5 * cycle.x.nbytes + sum(array.nbytes for matrix in matrices for array in matrix)
    return own + 2 * cycle._coarse.x.nbytes + cycle_bytes(cycle._coarse)


def bandwidth():
    """Counts each array once for every pass that reads it, and once more if the pass writes it."""
    a, b, one = np.ones(1 << 25), np.ones(1 << 25), np.ones((1, LANES))
    with model_of("square") as model:
        model.evaluate((8,), np.full((LANES, 1), 0.3))
        solver = model.levels[(8,)].solver
        triangle, cycle, p = solver._triangle, solver._cycle, solver._direction
        r, q, u, z = solver._residual, solver._product, solver._scale, cycle.x
        lower = solver._entries[: len(triangle.column) - triangle.size]
        indices = triangle.start.nbytes + triangle.column.nbytes
        passes = {
            "NumPy's `a += b`": (lambda: np.add(a, b, out=a), 3 * a.nbytes),
            "the product K p": (
                lambda: conjugate.search(triangle, lower, 0 * one, z, p, q, one.copy()),
                lower.nbytes + indices + z.nbytes + 2 * p.nbytes + q.nbytes,
            ),
            "the update of u and r": (
                lambda: conjugate.advance(0 * one, p, q, u, r, z),
                p.nbytes + q.nbytes + 2 * u.nbytes + 2 * r.nbytes + z.nbytes,
            ),
            "the V-cycle": (
                lambda: (cycle.descend(one.copy()), cycle.ascend()),
                cycle_bytes(cycle),
            ),
        }
        r[:] = z[:] = 0  # so that repeating the cycle cannot overflow
        times = in_turns({name: call for name, (call, _) in passes.items()})
    header("pass", "GB/s", "of NumPy's")
    speeds = {name: size / times[name] for name, (_, size) in passes.items()}
    for name, speed in speeds.items():
        row(name, f"{speed / 1e9:.1f}", f"{speed / next(iter(speeds.values())):.0%}")
    return []


def start():
    with TemporaryDirectory() as home:

        def run(line):
            environment = os.environ | {"XDG_CACHE_HOME": home}
            said.append(
                subprocess.run(command(line), env=environment, capture_output=True, check=True)
            )

        said = []
        times = {"first run": seconds_of(lambda: run(""))}
        times |= in_turns({"default run": lambda: run(""), "`--help`": lambda: run("--help")})
    header("command", "seconds", "target")
    for (name, seconds), target in zip(times.items(), (60, 4, 0.5), strict=True):
        row(name, f"{seconds:.2f}", target)
        if seconds > target:
            yield f"the {name} is slow"
    if b"compiling" not in said[0].stderr:
        yield "the first run does not say that it compiles"


if __name__ == "__main__":
    tables = start, sizes, bandwidth
    chosen = [table for table in tables if table.__name__ in sys.argv[1:]]
    with threadpool_limits(limits=1):
        conclude([miss for table in chosen or tables for miss in table()])
