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

from mifem_dolfinx.estimator.goal import Limit
from mifem_dolfinx.estimator.model import Level
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.report.result import IndexResult, QuantityResult
from mifem_dolfinx.solve.model import LevelFacts
from mifem_dolfinx.version import __version__


def quantity_results(summary: Summary, names: Sequence[str]) -> dict[str, QuantityResult]:
    added = numpy.broadcast_to(summary.extrapolated, len(names))
    return {
        name: QuantityResult(
            mean=float(summary.mean[number]),
            standard_error=known(summary.noise.variance[number] ** 0.5),
            half_width=known(summary.noise.half_width[number]),
            bias=known(summary.bias[number]),
            error=known(summary.error[number]),
            variance=known(summary.variance[number]),
            extrapolated=float(added[number]) or None,
        )
        for number, name in enumerate(names)
    }


def index_results(
    summary: Summary, names: Sequence[str], levels: Mapping[Level, LevelFacts]
) -> list[IndexResult]:
    results = []
    for difference, tally in sorted(summary.tallies.items(), key=lambda item: item[0].index):
        level, facts = difference.level, levels.get(difference.level)
        results.append(
            IndexResult(
                level=level[0] if len(level) == 1 else list(level),
                truncation=difference.index[-1],
                terms=difference.terms,
                cells=facts.cells if facts else None,
                dofs=facts.dofs if facts else None,
                samples=tally.count,
                solver=facts.solver if facts else None,
                mean=dict(zip(names, map(float, tally.mean), strict=True)),
                variance=dict(zip(names, map(known, tally.samples.variance), strict=True)),
                seconds=tally.seconds,
            )
        )
    return results


def limit_warnings(limit: Limit | None, quantities: Mapping[str, QuantityResult]) -> list[str]:
    if limit is None:
        return []
    zeros = ", ".join(
        f"E[{name}]" for name, q in quantities.items() if abs(q.mean) <= (q.error or 0)
    )
    hint = f"{zeros} cannot be told from zero, where only --atol can be met, and --rtol cannot."
    causes = {
        "budget": "the budget ran out before the tolerance was met.",
        "memory": "the tolerance needs a finer level or more terms than fit in the memory.",
        "precision": "the tolerance is below the accuracy of the solves.",
        "zero_mean": hint,
    }
    return [causes[limit], hint] if zeros and limit != "zero_mean" else [causes[limit]]


def versions() -> dict[str, str]:
    vendor, release = MPI.get_vendor()
    return {
        "mifem_dolfinx": __version__,
        "python": platform.python_version(),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        **{module.__name__: module.__version__ for module in (dolfinx, gmsh, numba, numpy, scipy)},
    }


def known(value: float) -> float | None:
    return float(value) if isfinite(value) else None
