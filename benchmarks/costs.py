"""The work model and the choice of solver, beside measurements on one core.

python -m benchmarks.costs
"""

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks.samples import TERMS, package
from benchmarks.tools import conclude, header, in_turns, model_of, row, seconds_of
from mifem_dolfinx.fem.costs import automatic_solver

CASES = {
    ("square", 1): (1, 3, 5, 7),
    ("square", 2): (3, 5),
    ("darcy", 1): (1, 4, 6),
    ("cube", 1): (2, 4),
    ("cube", 2): (1, 3),
}
SLACK = 3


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
    """The number of solves from which the batched solver is faster, set-up included."""
    header("problem", "cells", "PETSc: first, further", "batched: first eight", "even at", "`auto`")
    for name, level in ("square", 5), ("square", 7), ("square", 8), ("darcy", 7), ("cube", 4):
        times = {}
        for solver in ("petsc", "batched"):
            with model_of(name, 1, solver) as model:
                for key in ((1,), (level,), (level,)):
                    seconds = seconds_of(lambda m=model, k=key: m.evaluate(k, np.full((1, 1), 0.3)))
                    times.setdefault(solver, []).append(seconds)
                cells = model.facts((level,)).cells
        (_, first, further), batched = times["petsc"], times["batched"][1]
        chosen = next(n for n in range(1, 99) if automatic_solver(cells, n) == "batched")
        even = max(1, 1 + (batched - first) / further)
        row(
            f"`{name}`",
            f"{cells:,}",
            f"{first:.2f}, {further:.2f}",
            f"{batched:.2f}",
            f"{even:.1f}",
            chosen,
        )
    return []


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        conclude([miss for table in (work_model, solver_choice) for miss in table()])
