"""How often the bars of the statistics hold, and the time to a quantile and to a rare event.

[mpirun -n 2] python -m benchmarks.statistics [--seeds 100] [--first 0] [CASE ...]
python -m benchmarks.statistics --speed
"""

from argparse import ArgumentParser
from collections import defaultdict
from collections.abc import Callable
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from mpi4py import MPI

import numpy as np
from scipy import stats
from scipy.optimize import brentq

import mifem_dolfinx as mifem
from benchmarks.tools import conclude, header, row, run
from mifem_dolfinx.problem.builtin import problem_path

LEAST_SHARE, LEAST_GAIN = 0.93, 20
T = (np.arange(200_000) + 0.5) / 200_000


class Case(NamedTuple):
    """The mean of u for −k u″ + c u = f between two held sides. It is f(q) times g(k)."""

    q: dict
    load: str
    f: Callable
    """The load as a function of t, for t uniform on [0, 1]."""
    f_exceeds: Callable
    """The probability that the load is above a number."""
    spread: float
    """The standard deviation of log k."""
    reaction: float
    quantiles: list
    exceeds: list

    def g(self, t):
        k = np.exp(self.spread * stats.norm.ppf(t))
        r = np.sqrt(self.reaction / k)
        return (1 - 2 * np.tanh(r / 2) / r) / self.reaction

    def problem(self):
        k = {"law": "lognormal", "mean": np.exp(self.spread**2 / 2)}
        k["std"] = k["mean"] * np.sqrt(np.expm1(self.spread**2))
        asked = {"std": True, "quantiles": self.quantiles, "exceeds": self.exceeds}
        return mifem.Problem(
            mesh=mifem.load_problem("square").mesh,
            random={"q": self.q, "k": k},
            coefficient=mifem.Coefficient(value="k"),
            reaction=self.reaction,
            load={"value": self.load},
            dirichlet={"left": 0, "right": 0},
            quantities={"G": {"average": "u", "sensitivity": True, **asked}},
        )

    def truth(self):
        """Returns the true value of each statistic, in the order of a result's."""
        f, g = self.f(T), self.g(T)
        z = np.linspace(-8, 8, 16_001)
        wide, weights = self.g(stats.norm.cdf(z)), stats.norm.pdf(z) / stats.norm.pdf(z).sum()

        def exceeds(x):
            return weights @ self.f_exceeds(x / wide)

        variance = np.mean(f**2) * np.mean(g**2) - (f.mean() * g.mean()) ** 2
        first = np.array([f.var() * g.mean() ** 2, g.var() * f.mean() ** 2]) / variance
        quantiles = [
            brentq(lambda x, p=p: 1 - exceeds(x) - p, -9, 9, xtol=1e-14) for p in self.quantiles
        ]
        indices = [first[0], 1 - first[1], first[1], 1 - first[0]]
        return [variance**0.5, *quantiles, *map(exceeds, self.exceeds), *indices]


NORMAL, UNIFORM = stats.norm(1, 0.2), {"law": "uniform", "range": [0, 2.5]}
BELL = {"law": "normal", "mean": 1, "std": 0.2}, "q", NORMAL.ppf, NORMAL.sf
CASES = {
    "nearly normal": Case(*BELL, 0.2, 30, [0.05, 0.5, 0.99], [0.025, 0.04]),
    "skewed": Case(*BELL, 0.9, 1, [0.05, 0.5, 0.95], [0.2, 0.8]),
    # The load is 1 with the probability 0.4, and the mesh moves that atom of G.
    "an atom": Case(
        UNIFORM, "max(q, 1)", lambda t: np.maximum(2.5 * t, 1),
        lambda x: np.where(x < 1, 1, (1 - x / 2.5).clip(0)), 0, 30, [0.2, 0.45, 0.9], [0.021, 0.0225, 0.05],
    ),
    "an atom at 0": Case(
        UNIFORM, "max(q - 1, 0)", lambda t: np.maximum(2.5 * t - 1, 0),
        lambda x: np.where(x < 0, 1, (0.6 - x / 2.5).clip(0)), 0.3, 30, [0.5, 0.95], [0, 0.03],
    ),
}  # fmt: skip


def trial(case, seed):
    """Yields the kind of each statistic, and its true error over the reported one."""
    result = mifem.estimate(case.problem(), seed=seed, comm=MPI.COMM_SELF)
    assert result.converged, result.warnings
    found = result.quantities["G"].statistics("G")
    for (symbol, statistic), true in zip(found, case.truth(), strict=True):
        error = abs(statistic.value - true)
        yield symbol, error / statistic.error if error > 1e-9 else 0


def coverage(names, seeds, world):
    work = [(name, seed) for name in names for seed in seeds][world.rank :: world.size]
    found = world.reduce([(n, *pair) for n, seed in work for pair in trial(CASES[n], seed)])
    if world.rank > 0:
        return
    bars, missed = defaultdict(list), []
    for name, symbol, ratio in found:
        bars[name, symbol].append(ratio)
    header("case", "statistic", "held", "median bars", "most bars", words=2)
    for (name, symbol), ratios in bars.items():
        held = int(np.sum(np.array(ratios) <= 1))
        row(name, symbol, held, f"{np.median(ratios):.2f}", f"{max(ratios):.2f}")
        if held < LEAST_SHARE * len(ratios):
            missed.append(f"{symbol} of {name}")
    conclude(missed)


def speed():
    """Compares with plain Monte Carlo on the coarsest level whose bias leaves half the tolerance.

    Its time is extrapolated from that of some samples, and its bias is that of the mean.
    """
    text, missed = problem_path("darcy").read_text().partition("[quantities.G]")[0], []
    header("statistic", "estimate", "seconds", "level", "plain samples", "their seconds", "ratio")
    with TemporaryDirectory() as folder:
        path = Path(folder, "darcy.toml")
        for asked, rtol in {"quantiles = [0.95]": 3e-3, "exceeds = [8]": 0.1}.items():
            path.write_text(f'{text}[quantities.G]\nflux = "right"\n{asked}\nrtol = {rtol}\n')
            run(f"{path} --level 0 --terms 1 --samples 2")  # compiles
            result, seconds = run(str(path))
            G, indices = result["quantities"]["G"], result["indices"]
            (found,) = G.get("quantiles") or G["exceeds"]
            # G is nearly lognormal, which turns the tolerance into one of G and one of P.
            p = 0.05 if "quantiles" in G else found["value"]
            sigma = np.sqrt(np.log1p(G["variance"] / G["mean"] ** 2))
            slope = stats.norm.pdf(stats.norm.ppf(p)) / sigma
            in_G = rtol if "quantiles" in G else rtol * p / slope
            biases = np.abs(np.cumsum([i["mean"]["G"] for i in indices]) / G["mean"] - 1)
            level = indices[int(np.argmax(np.append(biases[:-1], 0) < in_G / 2))]
            count = p * (1.96 / (slope * (in_G - biases[level["level"]]))) ** 2
            path.write_text(f'{text}[quantities.G]\nflux = "right"\n')
            line = f"{path} --level {level['level']} --terms {level['terms']} --samples 2048"
            plain = count * run(line)[0]["indices"][0]["seconds"] / 2048
            estimate = f"{found['value']:.4g} ± {found['error']:.2g}"
            figures = level["level"], f"{count:.2g}", f"{plain:.0f}", f"{plain / seconds:.0f}"
            row(f"`{asked}` to {rtol:g}", estimate, f"{seconds:.1f}", *figures)
            if plain < LEAST_GAIN * seconds:
                missed.append(asked)
    conclude(missed)


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), metavar="CASE")
    parser.add_argument("--seeds", type=int, default=100)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    if arguments.speed:
        return speed()
    seeds = range(arguments.first, arguments.first + arguments.seeds)
    return coverage(arguments.cases, seeds, MPI.COMM_WORLD)


if __name__ == "__main__":
    main()
