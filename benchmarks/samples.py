"""Microseconds per sample with 32 terms, beside FEniCSx and PETSc baselines, on one core.

python -m benchmarks.samples [square | others]
"""

import sys
from itertools import cycle

import numpy as np
from threadpoolctl import threadpool_limits

from benchmarks import baselines
from benchmarks.tools import conclude, header, in_turns, model_of, rounded, row, seconds_of
from benchmarks.tuned_petsc import Samples
from mifem_dolfinx.sampling.differences import single_solve
from mifem_dolfinx.sampling.draw import draw
from mifem_dolfinx.sampling.samplers import SAMPLERS

TERMS = 32
TARGETS = {"plain": 40, "careful": 10, "others": 5}
SQUARE_LEVELS = range(2, 9)
OTHERS = {
    ("darcy", 1): (3, 5, 7),
    ("cube", 1): (1, 3, 4),
    ("cube", 2): (1, 2, 3),
    ("square", 2): (2, 4, 6),
}
POINTS = np.random.default_rng(0).random((16, TERMS))


def package(model, level):
    """A chunk as `estimate` draws it, with random numbers and moments, and its samples."""
    samples = range(8 * max(1, round(0.03 / model.cost((level,), TERMS) / 8)))

    def chunk():
        draw(model, SAMPLERS["plain"], 0, single_solve((level,), TERMS), samples)

    chunk()
    return chunk, len(samples)


def varied(model, sample):
    factors = cycle(model.inputs.factors(POINTS))
    return lambda: sample(next(factors))


def square():
    header("cells per side", "plain", "careful", "mifem", "× plain", "× careful", words=0)
    for level in SQUARE_LEVELS:
        n = 2 << level
        peers = {"plain": baselines.plain(n, TERMS)}
        peers |= {m: baselines.careful(n, TERMS, m) for m in ("gamg", "cholesky")[: 1 + (n <= 256)]}
        with model_of("square") as model:
            expected = model.evaluate((level,), POINTS[:1]).item()
            for name, sample in peers.items():
                if not np.isclose(found := sample(POINTS[0] - 0.5), expected, rtol=1e-4, atol=0):
                    raise RuntimeError(f"{name} gives {found}, and the package {expected}")
            chunk, samples = package(model, level)
            times = in_turns({name: varied(model, s) for name, s in peers.items()} | {"own": chunk})
        own, plain = times.pop("own") / samples, times.pop("plain")
        ratios = {"plain": plain / own, "careful": min(times.values()) / own}
        seconds = plain, min(times.values()), own
        row(n, *(rounded(1e6 * s) for s in seconds), *(f"{r:.1f}" for r in ratios.values()))
        yield from (f"{name} at {n}" for name, ratio in ratios.items() if ratio < TARGETS[name])


def fastest_setups(model, level):
    """The two that are fastest in a first trial, of those that reach the package's solution."""
    factors, trials = model.inputs.factors(POINTS[:3]), []
    expected = next(model.levels[(level,)].solutions(factors[:1]))[0].copy()
    for name, sample in Samples(model, level, TERMS).setups():
        if np.abs(sample(factors[0]) - expected).max() < 1e-6 * np.abs(expected).max():
            seconds = min(seconds_of(lambda y=y, s=sample: s(y)) for y in factors[1:])
            trials = sorted([*trials, (seconds, name, sample)])[:2]
    return {name: varied(model, sample) for _, name, sample in trials}


def others():
    header("problem", "fastest in PETSc", "unknowns", "PETSc", "mifem", "× PETSc", words=2)
    for (name, degree), levels in OTHERS.items():
        for level in levels:
            with model_of(name, degree) as model:
                chunk, samples = package(model, level)
                times = in_turns(fastest_setups(model, level) | {"own": chunk})
                unknowns = model.facts((level,)).dofs
            own, best = times.pop("own") / samples, min(times, key=times.get)
            figures = rounded(1e6 * times[best]), rounded(1e6 * own), f"{times[best] / own:.1f}"
            row(f"`{name}`, degree {degree}", best, f"{unknowns:,}", *figures)
            if times[best] / own < TARGETS["others"]:
                yield f"{name} of degree {degree} on level {level}"


if __name__ == "__main__":
    tables = [table for table in (square, others) if table.__name__ in sys.argv[1:]]
    with threadpool_limits(limits=1):
        conclude([miss for table in tables or (square, others) for miss in table()])
