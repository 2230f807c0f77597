"""Seconds per sample of `square` with 32 terms, beside two baselines, on one core.

python -m benchmarks.samples [CELLS_PER_SIDE ...]
"""

import sys
from contextlib import closing
from statistics import median
from time import perf_counter

from mpi4py import MPI

import numpy as np
from threadpoolctl import threadpool_limits

import mifem_dolfinx as mifem
from benchmarks import baselines
from mifem_dolfinx.mesh.geometry import load_geometry
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.solve.model import FiniteElementModel

TERMS = 32
TARGET = 4  # times careful PETSc
SQUARE = mifem.load_problem("square")


def time_baseline(sample, expected, points):
    """The median over a second of samples, once the baseline has shown that it solves for G."""
    if not np.isclose(found := sample(points - 0.5), expected, rtol=1e-4, atol=0):
        raise RuntimeError(f"a baseline gives {found}, and the package {expected}")
    generator, times = np.random.default_rng(1), []
    while len(times) < 3 or sum(times) < 1:
        factors = generator.random(TERMS) - 0.5
        start = perf_counter()
        sample(factors)
        times.append(perf_counter() - start)
    return median(times)


def time_package(level, samples, solver):
    """All that `estimate` does per sample, random numbers and moments included."""
    options = {"level": level, "terms": TERMS, "samples": samples, "solver": solver}
    return mifem.estimate(SQUARE, **options, comm=MPI.COMM_SELF).indices[0].seconds / samples


def measure(n):
    level, points = n.bit_length() - 2, np.random.default_rng(0).random(TERMS)
    hierarchy = Hierarchy(load_geometry(SQUARE.mesh), None)
    with closing(FiniteElementModel(SQUARE, hierarchy)) as model:
        expected = model.evaluate((level,), points[None]).item()
        samples = 8 * max(3, round(1 / model.cost((level,), TERMS) / 8))
    methods = ["gamg", "cholesky"] if n <= 256 else ["gamg"]
    return (
        time_baseline(baselines.plain(n, TERMS), expected, points),
        min(time_baseline(baselines.careful(n, TERMS, m), expected, points) for m in methods),
        time_package(level, max(3, samples // 200), "petsc"),
        time_package(level, samples, "auto"),
    )


def main(sizes):
    print("Microseconds per sample, and how many times faster the default path is.\n")
    print("| cells per side | plain | careful | `--solver petsc` | default | × plain | × careful |")
    print("| ---: " * 7 + "|")
    missed = []
    for n in sizes:
        plain, careful, _, default = times = measure(n)
        cells = [f"{float(f'{1e6 * seconds:.3g}'):,.10g}" for seconds in times]
        ratios = f"{plain / default:.0f} | {careful / default:.1f}"
        print(f"| {n} | {' | '.join(cells)} | {ratios} |", flush=True)
        if careful / default < TARGET:
            missed.append(n)
    if missed:
        sys.exit(f"Less than {TARGET} times faster than careful PETSc at {missed}.")


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        main([int(argument) for argument in sys.argv[1:]] or [8, 16, 32, 64, 128, 256])
