"""How often the error bar holds on generated problems. They are shared out among MPI ranks.

[mpirun -n 2] python -m benchmarks.traps [--seeds 40] [--first 0] [KIND ...]
"""

import os
import signal
from argparse import ArgumentParser
from tempfile import TemporaryDirectory
from threading import Timer
from typing import NamedTuple

from mpi4py import MPI

import numpy as np

import mifem_dolfinx as mifem
from benchmarks.problems import KINDS, generate
from benchmarks.tools import conclude, header, row

LEAST_SHARE, MOST_BARS = 0.93, 3
PATIENCE = 30  # seconds, after which a signal ends a run. Its error bar has to hold all the same.


class Trial(NamedTuple):
    seed: int
    bars: float
    """The true error over the reported one."""
    converged: bool
    seconds: float


def trial(kind, seed):
    with TemporaryDirectory() as folder:
        problem, options, mean = generate(kind, seed, folder)
        result = mifem.estimate(problem, **options, seed=seed, comm=MPI.COMM_SELF)
    G = result.quantities["G"]
    return Trial(seed, abs(G.mean - mean) / G.error, result.converged, result.seconds["total"])


def limited_trial(kind, seed):
    """Returns a trial that is stopped if it takes too long. A failure counts as a miss."""
    timer = Timer(PATIENCE, os.kill, (os.getpid(), signal.SIGUSR1))
    timer.start()
    try:
        return trial(kind, seed)
    except (mifem.InputError, mifem.SolverError) as error:
        print(f"{kind}, seed {seed}: {error}", flush=True)
        return Trial(seed, np.inf, False, 0)
    finally:
        timer.cancel()


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("kinds", nargs="*", default=list(KINDS), metavar="KIND")
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--first", type=int, default=0)
    arguments, world, missed = parser.parse_args(), MPI.COMM_WORLD, []
    signal.signal(signal.SIGUSR1, lambda *_: None)  # `estimate` passes the signal on

    seeds = range(arguments.first, arguments.first + arguments.seeds)
    work = [(kind, seed) for kind in arguments.kinds for seed in seeds][world.rank :: world.size]
    found = world.reduce([(kind, limited_trial(kind, seed)) for kind, seed in work])
    if world.rank > 0:
        return
    header("kind", "held", "median bars", "most bars", "converged", "median s", "seeds missed")
    for kind in arguments.kinds:
        seeds, bars, converged, seconds = np.transpose([t for k, t in found if k == kind])
        held, wrong = np.sum(bars <= 1), " ".join(f"{s:.0f}" for s in sorted(seeds[bars > 1]))
        sizes = f"{np.median(bars):.2f}", f"{bars.max():.2f}"
        row(kind, held, *sizes, f"{converged.sum():.0f}", f"{np.median(seconds):.1f}", wrong)
        if held < LEAST_SHARE * len(bars) or bars.max() > MOST_BARS:
            missed.append(kind)
    conclude(missed)


if __name__ == "__main__":
    main()
