"""Turns the estimator's arrays into the records of a result."""

import platform
from collections.abc import Mapping, Sequence
from dataclasses import replace
from math import isfinite
from typing import Any

from mpi4py import MPI

import dolfinx
import gmsh
import numba
import numpy
import scipy
from petsc4py import PETSc

from mifem_dolfinx.estimator.goal import Limit, Outcome
from mifem_dolfinx.estimator.sensitivity import Indices
from mifem_dolfinx.estimator.statistics import Statistics
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.options import Options
from mifem_dolfinx.report.result import (
    Distribution,
    Exceedance,
    IndexResult,
    Quantile,
    QuantityResult,
    Result,
    Sensitivity,
    Statistic,
)
from mifem_dolfinx.sampling.differences import most_terms
from mifem_dolfinx.sampling.requests import Request, Target
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.solve.petsc import loose_tolerances
from mifem_dolfinx.version import __version__

# Fewer samples cannot show how far a law reaches: two, for one, are equally far from their mean.
_LEAST_SAMPLES_OF_A_LAW = 8


def make_result(
    sampling: Sampling,
    outcome: Outcome,
    options: Options,
    setup: float,
    total: float,
    sobol: Mapping[int, Indices],
    requests: Sequence[Request],
) -> Result:
    """Returns the result of a run that took `total` seconds, of which `setup` were set-up."""
    model, (everything, limit, _) = sampling.model, outcome
    summary = everything.of_means if isinstance(everything, Statistics) else everything
    quantities = {
        name: replace(
            G,
            rtol=requests[number].rtol,
            atol=requests[number].atol,
            **_further_results(number, sampling.statistics, outcome, sobol.get(number)),
        )
        for number, (name, G) in enumerate(_quantity_results(summary, model.quantities).items())
    }
    indices, work = _index_results(summary, model.quantities), None
    notes = model.warnings(*max(most_terms(summary.tallies).items()))
    if all(index.cells for index in indices):
        work = float(sum(i.samples * (i.cells or 0) * i.terms for i in indices))
    loose = loose_tolerances() if any(index.solver == "petsc" for index in indices) else []
    return Result(
        problem=model.name,
        converged=limit is None,
        limit=limit,
        seed=options.seed,
        ranks=sampling.workers.size,
        work=work,
        modelled_seconds=sampling.modelled_seconds(),
        settings=options.settings,
        quantities=quantities,
        indices=indices,
        warnings=notes
        + _limit_warnings(limit, quantities, options)
        + [f"{option} adds a solver error that the error bar leaves out." for option in loose],
        seconds={"setup": setup, "sampling": total - setup, "total": total},
        versions=versions(),
        reused=sampling.reused,
    )


def _quantity_results(summary: Summary, names: Sequence[str]) -> dict[str, QuantityResult]:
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
            truncation_bias=known(summary.truncation_bias[number]),
        )
        for number, name in enumerate(names)
    }


def _further_results(
    quantity: int, targets: Sequence[Target], outcome: Outcome, indices: Indices | None
) -> dict[str, Any]:
    """Returns the fields of a quantity's result that hold its statistics."""
    found: dict[str, Any] = {}
    summary = outcome.summary
    samples = max(tally.count for tally in summary.tallies.values())
    too_few = samples < _LEAST_SAMPLES_OF_A_LAW and summary.noise.half_width[quantity] != 0
    for number, target in enumerate(targets, start=len(summary.bias) - len(targets)):
        if target.quantity != quantity:
            continue
        stated = {
            "value": known(summary.mean[number]),
            "error": None if too_few else known(summary.error[number]),
            "half_width": None if too_few else known(summary.noise.half_width[number]),
        }
        if target.kind == "std":
            found["std"] = Statistic(**stated)
        elif target.kind == "quantile":
            found.setdefault("quantiles", []).append(
                Quantile(**stated, probability=target.argument)
            )
        else:
            found.setdefault("exceeds", []).append(Exceedance(**stated, threshold=target.argument))
    if quantity in outcome.distributions:
        found["distribution"] = Distribution(*outcome.distributions[quantity].tolist())
    if indices:
        pairs = zip(indices.values.T.ravel(), indices.errors.T.ravel(), strict=True)
        shares = [Statistic(value=known(float(x)), error=known(float(e))) for x, e in pairs]
        both = map(Sensitivity, shares[::2], shares[1::2])
        found["sensitivity"] = dict(zip(indices.inputs, both, strict=True))
    return found


def _index_results(summary: Summary, names: Sequence[str]) -> list[IndexResult]:
    results = []
    for difference, tally in sorted(summary.tallies.items(), key=lambda item: item[0].index):
        level, facts = difference.level, tally.facts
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


def _limit_warnings(
    limit: Limit | None, quantities: Mapping[str, QuantityResult], options: Options
) -> list[str]:
    """Returns the sentences that say why a run ended early, and what would help."""
    if limit is None:
        return []
    if limit == "signal":
        resume = "The same command resumes it." if options.output else "--output would keep them."
        return [f"a signal stopped the run, and this is from the samples so far. {resume}"]
    estimates = [(f"E[{name}]", G.mean, G.error) for name, G in quantities.items()]
    for name, G in quantities.items():
        further = replace(G, sensitivity=None).statistics(name)
        estimates += [(symbol, s.value or 0, s.error) for symbol, s in further]
    zeros = ", ".join(symbol for symbol, value, error in estimates if abs(value) <= (error or 0))
    hint = f"{zeros} cannot be told from zero, where only --atol can be met, and --rtol cannot."
    causes = {
        "budget": "the budget ran out before the tolerance was met.",
        "memory": "the tolerance needs a finer level or more terms than fit in the memory.",
        "precision": "the tolerance is below the accuracy of the solves.",
        "zero_mean": hint,
    }
    return [causes[limit], hint] if zeros and limit != "zero_mean" else [causes[limit]]


def versions() -> dict[str, str]:
    """Returns the versions of the package and of the libraries that its numbers depend on."""
    vendor, release = MPI.get_vendor()
    return {
        "mifem_dolfinx": __version__,
        "python": platform.python_version(),
        "mpi": f"{vendor} {'.'.join(map(str, release))}",
        "petsc": ".".join(map(str, PETSc.Sys.getVersion())),
        **{module.__name__: module.__version__ for module in (dolfinx, gmsh, numba, numpy, scipy)},
    }


def known(value: float) -> float | None:
    """Returns a finite number as a float, and any other as None."""
    return float(value) if isfinite(value) else None
