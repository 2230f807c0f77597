"""The speed of `forward`, as a share of that of the batched solver in the same run.

python -m benchmarks.forward
"""

from contextlib import closing
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import mifem_dolfinx as mifem
from benchmarks.inputs import write
from benchmarks.tools import conclude, header, in_turns, rounded, row
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.parallel.ranks import Ranks

CASES = [
    ("square", 0, 4096),
    ("square", 3, 1),
    ("square", 3, 256),
    ("darcy", 3, 256),
    ("wall", 1, 1024),
]
"""The problem, the level and the points of a call."""
TERMS, LEAST_SHARE = 64, 0.8


def seconds_a_point(problem, level, count):
    """Returns the times of `forward` and of a model of its own, and the level's unknowns."""
    with Ranks(MPI.COMM_SELF) as ranks:
        hierarchy = build_hierarchy(problem, read_geometry(problem, ranks))
    with (
        mifem.forward(problem, level, TERMS) as f,
        closing(FiniteElementModel(problem, hierarchy, "batched", f.dimension)) as model,
    ):
        # Two sets of points take turns, since an expansion remembers the factors of the last.
        sets = np.random.default_rng(0).random((2, count, f.dimension))
        sets.flags.writeable = False
        solvers = {"forward": f, "model": partial(model.evaluate, (level,))}
        calls = {name: lambda g=g: [g(points) for points in sets] for name, g in solvers.items()}
        for call in calls.values():
            call()
        times = in_turns(calls, rounds=9)
        return [times[name] / (2 * count) for name in calls], model.facts((level,)).dofs


def main():
    missed = []
    header("problem", "unknowns", "points a call", "µs by `forward`", "µs by the solver", "share")
    with TemporaryDirectory() as scratch, threadpool_limits(limits=1):
        write(Path(scratch))
        for name, level, count in CASES:
            problem = mifem.load_problem(f"{scratch}/wall.toml" if name == "wall" else name)
            (ours, bare), dofs = seconds_a_point(problem, level, count)
            times = rounded(1e6 * ours), rounded(1e6 * bare)
            row(name, f"{dofs:,}", f"{count:,}", *times, f"{bare / ours:.2f}")
            if bare / ours < LEAST_SHARE:
                missed.append(f"{name} on level {level}, with {count} points a call")
    conclude(missed)


if __name__ == "__main__":
    main()
