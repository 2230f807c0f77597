"""Sobol points, lattices and interlaced nets: their standard errors, and their work to a tolerance.

python -m benchmarks.rules [--seeds 5] [--only errors|work] [PROBLEM ...]

No figure comes from a clock, so a busy machine gives the same tables.
"""

from argparse import ArgumentParser
from pathlib import Path
from statistics import geometric_mean
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np

import mifem_dolfinx as mifem
from benchmarks import inputs
from benchmarks.tools import header, model_of, row
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sobol import REPLICATES

RULES = ("sobol", "lattice", "interlaced")
COUNTS = (256, 16384)


class Case(NamedTuple):
    terms: int
    """The truncation at which the standard errors are measured."""
    rtol: float
    waves: bool = False


CASES = {
    "square": Case(13, 3e-6),
    "cookies": Case(8, 3e-4),
    "wall": Case(5, 1e-5),
    "darcy": Case(22, 1e-3, waves=True),
    "flowcell": Case(64, 3e-3, waves=True),
}


def standard_errors(model, rule, terms, seeds):
    """Returns the relative standard error of the last quantity on level 0, for each count.

    It is the scatter of the replicates of all seeds, with no floor and no importance sampling.
    """
    sampler = SAMPLERS[rule]
    points = sampler.points_for_model(model, {}) if sampler.points_for_model else sampler.points
    samples = range(max(COUNTS))
    values = np.hstack([
        model.evaluate((0,), points(stream, samples, terms))[:, -1].reshape(-1, REPLICATES)
        for stream in np.random.SeedSequence(0).spawn(seeds)
    ])  # fmt: skip
    spreads = [values[: count // REPLICATES].mean(axis=0).std(ddof=1) for count in COUNTS]
    return np.array(spreads) / REPLICATES**0.5 / abs(values.mean())


def modelled_seconds(problem, rule, rtol, seeds):
    """Returns the geometric mean of the modelled seconds over the seeds, and their range."""
    results = [mifem.estimate(problem, rtol=rtol, sampler=rule, seed=seed) for seed in range(seeds)]
    assert all(result.converged for result in results)
    seconds = [result.modelled_seconds for result in results]
    return f"{geometric_mean(seconds):.2f} ({min(seconds):.2f}–{max(seconds):.2f})"


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(CASES))
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--only", choices=("errors", "work"))
    arguments = parser.parse_args()
    cases = {name: CASES[name] for name in arguments.problems}
    with TemporaryDirectory() as folder:
        inputs.write(Path(folder))
        paths = {name: Path(folder, "wall.toml") if name == "wall" else name for name in cases}
        if arguments.only != "work":
            header("problem", "terms", "samples", *RULES)
            for name, (terms, _, waves) in cases.items():
                with model_of(paths[name], waves=waves) as model:
                    errors = [standard_errors(model, r, terms, arguments.seeds) for r in RULES]
                for count, found in zip(COUNTS, np.transpose(errors), strict=True):
                    row(f"`{name}`", terms, f"{count:,}", *(f"{error:.1e}" for error in found))
        if arguments.only != "errors":
            header("problem", "`--rtol`", *RULES)
            for name, (_, rtol, _) in cases.items():
                problem = mifem.load_problem(paths[name])
                cells = (modelled_seconds(problem, rule, rtol, arguments.seeds) for rule in RULES)
                row(f"`{name}`", f"{rtol:.0e}", *cells)


if __name__ == "__main__":
    main()
