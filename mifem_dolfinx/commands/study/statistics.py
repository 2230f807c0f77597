"""Turns the errors of repeated runs into a convergence curve, with its band and its slope."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mifem_dolfinx.support.arrays import Floats

FITTED_POINTS = 5  # a fit takes the last points of a curve: the first are not asymptotic yet


def curve(work: Sequence[float], errors: Floats) -> dict[str, Any]:
    """Returns the statistics of the errors for each N, and their slopes against the work.

    The band runs from the 5 % to the 95 % quantile of the absolute errors. Layout: errors (run, N),
    relative and with their signs.
    """
    low, high = np.quantile(np.abs(errors), [0.05, 0.95], axis=0)
    columns = {
        "work": np.array(work),
        "error": _mean_absolute(errors),
        "low": low,
        "high": high,
        "bias": errors.mean(axis=0),
        "scatter": _scatter(errors),
    }
    return {
        "points": [
            {"N": N} | {name: float(column[N]) for name, column in columns.items()}
            for N in range(len(work))
        ],
        "slope": slope(work, errors, _mean_absolute),
        "scatter_slope": slope(work, errors, _scatter),
        "errors": errors.tolist(),
    }


def slope(
    work: Sequence[float], errors: Floats, statistic: Callable[[Floats], Floats]
) -> dict[str, float]:
    """Returns the log-log slope of a statistic against the work, with a 95 % half-width.

    The values of one run share their samples, so the noise is estimated by the jackknife, which
    leaves out one run at a time. The misfit of the straight line is added to it in quadrature.
    """
    x, errors, runs = np.log(work)[-FITTED_POINTS:], errors[:, -FITTED_POINTS:], len(errors)
    x -= x.mean()
    y = np.log(statistic(errors))
    fitted = x @ y / (x @ x)
    jackknife = [x @ np.log(statistic(np.delete(errors, run, 0))) / (x @ x) for run in range(runs)]
    noise = np.sqrt((runs - 1) * np.var(jackknife))
    misfit = np.sqrt(np.sum((y - y.mean() - fitted * x) ** 2) / (len(x) - 2) / (x @ x))
    width = np.hypot(stdtrit(runs - 1, 0.975) * noise, stdtrit(len(x) - 2, 0.975) * misfit)
    return {"value": float(fitted), "half_width": float(width), "from_N": len(work) - len(x)}


def _mean_absolute(errors: Floats) -> Floats:
    return np.abs(errors).mean(axis=0)


def _scatter(errors: Floats) -> Floats:
    return errors.std(axis=0, ddof=1)
