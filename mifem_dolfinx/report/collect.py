"""Turns the estimator's arrays into the records of a result."""

import platform
from collections.abc import Mapping, Sequence
from math import isfinite

from mpi4py import MPI

import dolfinx
import gmsh
import numba
import numpy
import scipy
from petsc4py import PETSc

from mifem_dolfinx.estimator.model import Level
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.report.result import IndexResult, QuantityResult
from mifem_dolfinx.solve.model import LevelFacts
from mifem_dolfinx.version import __version__


def quantity_results(summary: Summary, names: Sequence[str]) -> dict[str, QuantityResult]:
    noise = summary.noise
    columns = noise.variance**0.5, noise.half_width, summary.bias, summary.error, summary.variance
    return {
        name: QuantityResult(float(mean), *map(_known, rest))
        for name, mean, *rest in zip(names, summary.mean, *columns, strict=True)
    }


def index_results(
    summary: Summary, names: Sequence[str], levels: Mapping[Level, LevelFacts]
) -> list[IndexResult]:
    return [
        IndexResult(
            level=difference.level[0],
            truncation=difference.index[-1],
            terms=difference.terms,
            cells=levels[difference.level].cells,
            dofs=levels[difference.level].dofs,
            samples=tally.count,
            solver=levels[difference.level].solver,
            mean=dict(zip(names, map(float, tally.mean), strict=True)),
            variance=dict(zip(names, map(_known, tally.samples.variance), strict=True)),
            seconds=tally.seconds,
        )
        for difference, tally in sorted(summary.tallies.items(), key=lambda item: item[0].index)
    ]


def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        "mifem_dolfinx": __version__,
        "python": platform.python_version(),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        **{module.__name__: module.__version__ for module in (dolfinx, gmsh, numba, numpy, scipy)},
    }


def _known(value: float) -> float | None:
    return float(value) if isfinite(value) else None
