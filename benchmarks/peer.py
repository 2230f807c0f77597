"""The time to an answer, beside QMCPy's multilevel QMC with a plain DOLFINx solve. One core each.

python -m benchmarks.peer [--patience SECONDS]

The peer gets the best of three coarsest meshes, few first samples, a short expansion, and for
`darcy` the modes for free and one quantity only. It solves by GAMG, or also by Cholesky where that
is faster.
A rehearsal with this package's solver finds how many samples it draws on each level. If those
would take longer than the patience, its time is extrapolated from the plain solve's on each level.
"""

import subprocess
import sys
from argparse import ArgumentParser
from collections import Counter
from functools import cache
from pathlib import Path
from shutil import copytree, ignore_patterns
from tempfile import TemporaryDirectory
from time import perf_counter

import numpy as np
import qmcpy
from threadpoolctl import threadpool_limits

from benchmarks import baselines
from benchmarks.references import REFERENCES
from benchmarks.tools import conclude, header, in_turns, model_of, rounded, row, run, seconds_of
from mifem_dolfinx.support.cache import cache_directory

TARGET = 20
CASES = {"square": ("G", 16, (1e-4, 1e-5)), "darcy": ("outflow", 76, (3e-3, 1e-3))}
COARSEST = (1, 2, 3)  # 4, 8 or 16 cells per side
REPLICATIONS, FIRST_POINTS = 8, 2
DIRECT_UP_TO = {"GAMG": -1, "Cholesky": 6}  # levels


class Levels(qmcpy.AbstractIntegrand):
    """The values on a level and on the one below, where `solve` takes (level, points)."""

    def __init__(self, sampler, solve, cost, coarsest, step=None):
        self.sampler, self.true_measure = sampler, qmcpy.Uniform(sampler)
        self._solve, self._cost, self._coarsest = solve, cost, coarsest
        finest = coarsest + (step or 0)
        self._levels = range(max(finest - 1, coarsest), finest + 1)
        self.multilevel, self.cost = True, sum(map(cost, self._levels))
        shape = () if step is None else (2,)  # QMCPy samples only what it has spawned
        super().__init__(dimension_indv=shape, dimension_comb=shape, parallel=False)

    def g(self, t):
        values = np.zeros((2, *t.shape[:-1]))
        for number, level in enumerate(self._levels, 2 - len(self._levels)):
            values[number].flat = self._solve(level, t.reshape(-1, t.shape[-1]))
        return values

    def _spawn(self, level, sampler):
        return Levels(sampler, self._solve, self._cost, self._coarsest, level)


class Peer:
    def __init__(self, model, name, solver):
        self._model, self._name, self._solver = model, name, solver
        self._quantity, self._terms, _ = CASES[name]
        self.truth = REFERENCES[name][self._quantity].mean
        self._plain, self._cost = cache(self._make_plain), cache(self._time_plain)
        self._setups = {}

    def rehearse(self, rtol, coarsest):
        """The seconds that it would take, and its estimate."""
        solves, column = Counter(), self._model.quantities.index(self._quantity)

        def solve(level, points):
            solves[level] += len(points)
            return self._model.evaluate((level,), points)[:, column]

        mean = self._integrate(solve, rtol, coarsest)
        return sum(n * self._cost(level) + self._setups[level] for level, n in solves.items()), mean

    def perform(self, rtol, coarsest):
        """The seconds that it takes, and its estimate."""
        plain, start = cache(self._make_plain), perf_counter()

        def solve(level, points):
            return list(map(plain(level), self._model.inputs.own.law.psi(points)))

        mean = self._integrate(solve, rtol, coarsest)
        return perf_counter() - start, mean

    def _integrate(self, solve, rtol, coarsest):
        net = qmcpy.DigitalNetB2(self._terms, replications=REPLICATIONS, seed=0)
        levels, tolerance = Levels(net, solve, self._cost, coarsest), rtol * self.truth
        return qmcpy.CubMLQMC(levels, tolerance, n_init=FIRST_POINTS, alpha=0.05).integrate()[0]

    def _make_plain(self, level):
        options = baselines.CHOLESKY if level <= DIRECT_UP_TO[self._solver] else baselines.GAMG
        if self._name == "darcy":
            forms = self._model.levels[(level,)].discretisation
            mesh, modes = forms.mesh.triangulation, forms.coefficient.series.table(self._terms)
            cells = mesh.cells[forms.mesh.cells.numbers]
        start = perf_counter()
        if self._name == "darcy":
            sample = baselines.plain_darcy(
                mesh.points, cells, modes[:, 1 : self._terms + 1], options
            )
        else:
            sample = baselines.plain(2 << level, self._terms, options)
        self._setups[level] = perf_counter() - start
        return sample

    def _time_plain(self, level):
        self._make_plain(1)  # so that compiling does not count
        sample, factors = self._plain(level), np.full(self._terms, 0.1)
        return in_turns({level: lambda: sample(factors)}, rounds=1 if level > 7 else 3)[level]


def ours(name, rtol):
    """The whole command, imports included, and with no modes in the cache."""
    with TemporaryDirectory() as home:
        copy = Path(home, cache_directory().name)
        copytree(cache_directory(), copy, ignore=ignore_patterns("modes-*"))
        result, seconds = run(f"{name} --rtol {rtol}", XDG_CACHE_HOME=home)
    return seconds, result["quantities"][CASES[name][0]]["mean"]


def compare(model, name, patience, imports):
    """Prints a row for each tolerance. Returns the last ratio to the peer with GAMG."""
    peers = [Peer(model, name, solver) for solver in DIRECT_UP_TO]
    for rtol in CASES[name][2]:
        own_seconds, mean = ours(name, rtol)
        cells, ratios = [f"{own_seconds:.1f} ({abs(mean / peers[0].truth - 1):.0e})"], []
        for peer in peers:
            (seconds, mean), coarsest = min((peer.rehearse(rtol, c), c) for c in COARSEST)
            if performed := seconds <= patience:
                seconds, mean = peer.perform(rtol, coarsest)
            error, seconds = abs(mean / peer.truth - 1), seconds + imports
            cells.append(f"{rounded(seconds)}{'' if performed else '*'} ({error:.0e})")
            ratios.append(seconds / own_seconds)
        row(f"`{name} --rtol {rtol:.0e}`", *cells, *(f"{ratio:.1f}" for ratio in ratios))
    return ratios[0]


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--patience", type=float, default=60)
    patience, missed = parser.parse_args().patience, []
    line = [sys.executable, "-c", "from mpi4py import MPI; import dolfinx.fem.petsc, qmcpy"]
    imports = min(seconds_of(lambda: subprocess.run(line, check=True)) for _ in range(2))
    print("\nSeconds with imports (the true relative error reached). * is extrapolated.")
    header(
        "run", "mifem", *(f"QMCPy, {s}" for s in DIRECT_UP_TO), *(f"× {s}" for s in DIRECT_UP_TO)
    )
    for name, (_, _, tolerances) in CASES.items():
        run(f"{name} --rtol {tolerances[-1]}")  # compiles
        with model_of(name) as model:
            if (ratio := compare(model, name, patience, imports)) < TARGET:
                missed.append(f"{name} is {ratio:.1f} times faster than QMCPy")
    conclude(missed)


if __name__ == "__main__":
    with threadpool_limits(limits=1):
        main()
