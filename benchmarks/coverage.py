"""How often the error bar holds the true value. Seeds are shared out among MPI ranks.

[mpirun -n 2] python -m benchmarks.coverage [--seeds 100] [--sampler NAME ...] [CASE ...]
"""

import sys
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

from mpi4py import MPI

import numpy as np

import mifem_dolfinx as mifem
from benchmarks.media import MEDIA
from benchmarks.models import CASES
from benchmarks.references import REFERENCES

TARGET = 0.93
BUILTIN_RTOL = {"square": 3e-4, "lshape": 2e-3}
ON_REQUEST_RTOL = {"eigel": 3e-3, "cookies": 3e-3, "cube": 3e-3}
FLOWS, FLOW_RTOL = ("darcy", "rough", "short"), 1e-2


def case(name):
    """Returns what to estimate, to which tolerance, and a quantity with its true mean."""
    if name in CASES:
        return *CASES[name], "G", CASES[name].model.mean
    if name in MEDIA:
        with TemporaryDirectory() as folder:
            problem = mifem.load_problem(MEDIA[name].write(Path(folder, "medium.toml")))
        return problem, {"rtol": FLOW_RTOL}, "outflow", MEDIA[name].outflow
    quantity = "outflow" if name in FLOWS else "G"
    rtol = (BUILTIN_RTOL | ON_REQUEST_RTOL).get(name, FLOW_RTOL)
    return mifem.load_problem(name), {"rtol": rtol}, quantity, REFERENCES[name][quantity].mean


def trials(name, seeds, **options):
    """For each seed: the true error, the reported one, and the tolerance."""
    problem, tolerance, quantity, mean = case(name)
    rows = []
    for seed in seeds:
        result = mifem.estimate(problem, **tolerance, **options, seed=seed, comm=MPI.COMM_SELF)
        G = result.quantities[quantity]
        allowed = max(tolerance.get("atol", 0), tolerance.get("rtol", 0) * abs(G.mean))
        rows.append((abs(G.mean - mean), G.error, allowed))
    return rows


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*BUILTIN_RTOL, *FLOWS, *CASES])
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--sampler", nargs="+", default=["sobol"])
    parser.add_argument("--method")
    arguments, world, missed = parser.parse_args(), MPI.COMM_WORLD, []
    say = print if world.rank == 0 else lambda *_, **__: None

    say(f"Of {arguments.seeds} seeds: true error ≤ error ≤ tolerance (mean error / true error).\n")
    say(f"| case | {' | '.join(arguments.sampler)} |\n| --- |{' ---: |' * len(arguments.sampler)}")
    for name in arguments.cases:
        cells = []
        for sampler in arguments.sampler:
            seeds = range(world.rank, arguments.seeds, world.size)
            rows = world.allreduce(trials(name, seeds, sampler=sampler, method=arguments.method))
            true, error, allowed = np.transpose(rows)
            held = np.sum((true <= error) & (error <= allowed))
            cells.append(f"{held} ({error.mean() / true.mean():.1f})" if true.any() else str(held))
            if held < TARGET * arguments.seeds:
                missed.append(f"{name} with {sampler}")
        say(f"| {name} | {' | '.join(cells)} |", flush=True)
    if missed and world.rank == 0:
        sys.exit(f"Below {TARGET:.0%}: {', '.join(missed)}.")


if __name__ == "__main__":
    main()
