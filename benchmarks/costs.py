"""The work model, the choice of solver and the progress, beside measurements on one core.

python -m benchmarks.costs
"""

from functools import partial
from time import perf_counter

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.samples import TERMS, package
from benchmarks.tools import conclude, header, in_turns, model_of, row, seconds_of
from mifem_dolfinx.estimator.fixed import paper_plan, run_plan
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling

CASES = {
    ("square", 1): (1, 3, 5, 7, 8),
    ("square", 2): (3, 5),
    ("darcy", 1): (1, 4, 6),
    ("cube", 1): (2, 4),
    ("cube", 2): (1, 3),
}
SLACK = 3
MOST_LAG = 0.2  # of the whole time, between the progress and the clock


def work_model():
    header("problem", "cells", "a sample: measured / modelled", "set-up: measured / modelled")
    for (name, degree), levels in CASES.items():
        with model_of(name, degree) as model:
            for level in (min(levels), max(levels)):  # loads the kernels of both methods
                package(model, level)
        for level in levels:
            with model_of(name, degree) as model:
                chunk, samples = package(model, level)
                setup = model.setup_seconds() / model.setup_cost((level,), TERMS)
                sample = in_turns({0: chunk})[0] / samples / model.cost((level,), TERMS)
                cells = model.facts((level,)).cells
            row(f"`{name}`, degree {degree}", f"{cells:,}", f"{sample:.1f}", f"{setup:.1f}")
            if np.abs(np.log([sample, setup])).max() > np.log(SLACK):
                yield f"the model of {name} on level {level}"


def solver_choice():
    """The seconds of a single solve with its set-up, in which `auto` has least to gain."""
    header("problem", "cells", "PETSc", "batched")
    for name, level in ("square", 5), ("square", 7), ("square", 8), ("darcy", 7), ("cube", 4):
        times = {"petsc": [], "batched": []}
        for solver in [*times] * 3:
            with model_of(name, 1, solver) as model:
                solve = partial(model.evaluate, (level,), np.full((1, 1), 0.3))
                times[solver].append(seconds_of(solve))
                cells = model.facts((level,)).cells
        petsc, batched = map(np.median, times.values())
        row(f"`{name}`", f"{cells:,}", f"{petsc:.2f}", f"{batched:.2f}")
        if batched > 1.1 * petsc:
            yield f"`auto` on level {level} of {name}"


class Recorder(list):
    """A `Progress` that keeps each fraction with its time."""

    def stage(self, text):
        pass

    def advance(self, fraction):
        self.append((fraction, perf_counter()))


def progress():
    """How far the progress of the paper's estimator strays from the share of the time gone by."""
    header("run", "seconds", "share of set-up", "largest lag or lead")
    for name, N, solver in ("square", 9, "auto"), ("lshape", 8, "auto"), ("square", 5, "petsc"):
        with model_of(name, 1, solver) as model, Pool(MPI.COMM_SELF) as pool:
            shown, start = Recorder(), perf_counter()
            sampling = Sampling(model, SAMPLERS["symmetric"], 0, pool, shown)
            run_plan(sampling, paper_plan(model, model.schedule(symmetrised=True), N))
            seconds, (fractions, times) = perf_counter() - start, np.transpose(shown)
            lag = np.abs(fractions - (times - start) / seconds).max()
            setup = model.setup_seconds() / seconds
        row(f"`{name} -N {N} --solver {solver}`", f"{seconds:.1f}", f"{setup:.0%}", f"{lag:.0%}")
        if lag > MOST_LAG:
            yield f"the progress of {name} with {solver}"


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        conclude([miss for table in (work_model, solver_choice, progress) for miss in table()])
