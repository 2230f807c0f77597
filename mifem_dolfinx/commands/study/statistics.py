"""From the errors of repeated runs to a curve, its band and its slope."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from mifem_dolfinx.support.arrays import Floats

FITTED = 5  # the last values of N: the first are not asymptotic yet


def curve(work: Sequence[float], errors: Floats) -> dict[str, Any]:
    """Layout: errors (run, N), relative and with their signs."""
    low, high = np.quantile(np.abs(errors), [0.05, 0.95], axis=0)
    columns = {
        "work": np.array(work),
        "error": _mean_size(errors),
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
        "slope": slope(work, errors, _mean_size),
        "scatter_slope": slope(work, errors, _scatter),
        "errors": errors.tolist(),
    }


def slope(
    work: Sequence[float], errors: Floats, statistic: Callable[[Floats], Floats]
) -> dict[str, float]:
    """Of the statistic against the work, with the half-width of a 95 % interval.

    The values of one run share their samples, so the noise comes from leaving out one run at a
    time. The misfit of the straight line is added to it.
    """
    x, errors, runs = np.log(work)[-FITTED:], errors[:, -FITTED:], len(errors)
    x -= x.mean()
    y = np.log(statistic(errors))
    fitted = x @ y / (x @ x)
    without = [x @ np.log(statistic(np.delete(errors, run, 0))) / (x @ x) for run in range(runs)]
    noise = np.sqrt((runs - 1) * np.var(without))
    misfit = np.sqrt(np.sum((y - y.mean() - fitted * x) ** 2) / (len(x) - 2) / (x @ x))
    width = np.hypot(stdtrit(runs - 1, 0.975) * noise, stdtrit(len(x) - 2, 0.975) * misfit)
    return {"value": float(fitted), "half_width": float(width), "from_N": len(work) - len(x)}


def _mean_size(errors: Floats) -> Floats:
    return np.abs(errors).mean(axis=0)


def _scatter(errors: Floats) -> Floats:
    return errors.std(axis=0, ddof=1)
