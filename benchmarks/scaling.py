"""How time and memory grow, how near the kernels are to the memory's speed, and the start-up.

python -m benchmarks.scaling
"""

import json
import os
import subprocess
from tempfile import TemporaryDirectory, TemporaryFile

import numpy as np

from benchmarks.tools import command, conclude, header, in_turns, model_of, row, seconds_of
from mifem_dolfinx.solve.batched import conjugate
from mifem_dolfinx.solve.batched.lanes import LANES
from mifem_dolfinx.solve.batched.multigrid import MeanCycle


def measured(level, samples):
    """The result, and the peak of the resident memory in bytes."""
    line = command(f"--level {level} --terms 32 --samples {samples} --json")
    with TemporaryFile() as output:
        process = subprocess.Popen(line, stdout=output, stderr=subprocess.DEVNULL)
        _, process.returncode, usage = os.wait4(process.pid, 0)
        output.seek(0)
        return json.load(output), 1024 * usage.ru_maxrss


def sizes():
    measured(6, 8)  # compiles
    (small, base), figures = measured(0, 8), []
    header("unknowns", "ns a sample", "µs of set-up", "bytes", words=0)
    for level in (7, 8, 9):
        result, peak = measured(level, 32)
        (index,), setup = result["indices"], result["seconds"]["setup"] - small["seconds"]["setup"]
        figures.append(
            np.array([1e9 * index["seconds"] / 32, 1e6 * setup, peak - base]) / index["dofs"]
        )
        row(f"{index['dofs']:,}", *(f"{figure:,.0f}" for figure in figures[-1]))
    if np.any(np.max(figures, axis=0) > 2 * np.min(figures, axis=0)):
        yield "the cost of an unknown varies by more than a factor of 2"
    few, many = (measured(1, samples)[1] for samples in (10**5, 10**7))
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
    conclude([miss for table in (start, sizes, bandwidth) for miss in table()])
