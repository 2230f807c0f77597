"""What each method and sampler spends to reach a tolerance, on one core.

python -m benchmarks.work [--seeds 3] [PROBLEM ...]
"""

import sys
from argparse import ArgumentParser
from itertools import product

from mpi4py import MPI

import numpy as np

import mifem_dolfinx as mifem
from benchmarks.references import REFERENCES
from mifem_dolfinx.options import METHODS, SAMPLERS

TOLERANCES = {"square": (1e-2, 1e-3, 1e-4, 1e-5), "lshape": (1e-2, 1e-3, 1e-4)}
DEFAULT = ("mimc", "sobol")
SLACK = 1.2  # the default may cost this much more than the cheapest
PATIENCE = 30  # seconds: a run that is expected to take longer is not made
GROWTH = {"mimc": 10, "mlmc": 10, "mc": 100}  # at least, for a tenth of the tolerance


def measure(name, rtol, method, sampler, seeds):
    """Medians of the wall time, the modelled time and C_N."""
    rows = []
    for seed in range(seeds):
        options = {"rtol": rtol, "method": method, "sampler": sampler, "seed": seed}
        result = mifem.estimate(mifem.load_problem(name), **options, comm=MPI.COMM_SELF)
        G = result.quantities["G"]
        if not result.converged or abs(G.mean - REFERENCES[name]["G"].mean) > 2 * G.error:
            raise RuntimeError(f"{name} with {options} is wrong: {result}")
        rows.append((result.seconds["total"], result.modelled_seconds, result.work))
    return np.median(rows, axis=0)


def table(name, seeds):
    """Prints it, and returns the tolerances at which the default is not among the cheapest."""
    tolerances, modelled = TOLERANCES[name], {}
    print(f"\n| {name} | {' | '.join(f'rtol {rtol:.0e}' for rtol in tolerances)} |")
    print("| --- |" + " ---: |" * len(tolerances))
    for method, sampler in product(METHODS, reversed(SAMPLERS)):
        cells, expected = [], 0
        for rtol in tolerances:
            if expected > PATIENCE:
                cells.append("not run")
                continue
            seconds, modelled[rtol, method, sampler], work = measure(
                name, rtol, method, sampler, seeds
            )
            cells.append(f"{seconds:.2f} ({modelled[rtol, method, sampler]:.2f}), {work:.1e}")
            expected = seconds * GROWTH[method] * (3 if sampler == "plain" else 1)
        print(f"| {method}, {sampler} | {' | '.join(cells)} |", flush=True)
    cheapest = {t: min(s for key, s in modelled.items() if key[0] == t) for t in tolerances}
    return [f"{name} at {t}" for t in tolerances if modelled[t, *DEFAULT] > SLACK * cheapest[t]]


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(TOLERANCES))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    measure("square", 1e-3, *DEFAULT, seeds=1)  # loads what the first row would pay for
    print("Seconds (modelled seconds), C_N.")
    missed = [miss for name in arguments.problems for miss in table(name, arguments.seeds)]
    if missed:
        sys.exit(f"The default is over {SLACK} times the cheapest for {', '.join(missed)}.")


if __name__ == "__main__":
    main()
