"""The covariance functions."""

from collections.abc import Callable
from functools import cache
from itertools import product
from math import factorial, lgamma, log

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import kve

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.compiler import inlined, kernel
from mifem_dolfinx.problem.coefficient import Covariance

_PAIRS = 1 << 15  # of points at once in NumPy: their temporaries stay in cache
# Of the covariances p(r) · exp(−r): the coefficients of p, by smoothness.
_CLOSED_FORMS = {0.5: (1.0, 0.0, 0.0), 1.5: (1.0, 1.0, 0.0), 2.5: (1.0, 1.0, 1 / 3)}
_TAYLOR = tuple(1 / factorial(n) for n in range(13, -1, -1))


def covariances(covariance: Covariance, x: Floats, y: Floats) -> Floats:
    """Between each point of x and each of y. Layout: (point, coordinate)."""
    return averaged_covariances(covariance, x[:, None], np.ones(1), y)


def averaged_covariances(covariance: Covariance, x: Floats, weights: Floats, y: Floats) -> Floats:
    """Σ_q weights[q] · C(x[row, q], y[column]). Points have their coordinates last."""
    gaussian, nu = covariance.kind == "gaussian", covariance.smoothness or 0.5
    scale = (0.5 if gaussian else 2 * nu) ** 0.5 / covariance.length
    x, y = (
        np.pad(scale * (a - y[0]), [(0, 0)] * (a.ndim - 1) + [(0, 3 - y.shape[1])]) for a in (x, y)
    )
    out, weights = np.zeros((len(x), len(y))), covariance.variance * weights
    if gaussian or nu in _CLOSED_FORMS:
        polynomial = _CLOSED_FORMS[0.5 if gaussian else nu]
        _add_closed_form(polynomial, gaussian, np.ascontiguousarray(x), weights, y.T.copy(), out)
        return out
    step = max(1, _PAIRS // len(y))
    for first, q in product(range(0, len(x), step), range(len(weights))):
        rows = slice(first, first + step)
        out[rows] += weights[q] * _matern(nu)(cdist(x[rows, q], y))
    return out


@kernel
def _add_closed_form(
    p: tuple[float, float, float], squared: bool, x: Floats, weights: Floats, y: Floats, out: Floats
) -> None:
    """Layout: x (row, point, 3); y (3, column). r is the distance, or else its square."""
    for row in range(len(x)):
        for q in range(len(weights)):
            a, b, c, weight = x[row, q, 0], x[row, q, 1], x[row, q, 2], weights[q]
            for j in range(y.shape[1]):
                r = (y[0, j] - a) ** 2 + (y[1, j] - b) ** 2 + (y[2, j] - c) ** 2
                r = min(r if squared else np.sqrt(r), 600.0)
                out[row, j] += weight * (p[0] + r * (p[1] + r * p[2])) * _decay(r)


@inlined
def _decay(r: float) -> float:
    """exp(−r) = 2^(−n) · exp(n log 2 − r), in steps that vectorise where a library call cannot."""
    n = np.floor(r * (1 / np.log(2)) + 0.5)
    rest, series = n * np.log(2) - r, 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return series * np.int64((1023 - np.int32(n)) << 52).view(np.float64)


@cache
def _matern(nu: float) -> Callable[[Floats], Floats]:
    """r ↦ 2^(1−ν) / Γ(ν) · r^ν K_ν(r)"""
    from scipy.interpolate import CubicSpline

    # Bessel functions are twenty times slower than a spline in log r, which is as accurate.
    first, step, knots = -80.0, 2.0**-9, 87 << 9
    r = np.exp(first + step * np.arange(knots + 1))
    with np.errstate(all="ignore"):
        exact = np.exp((1 - nu) * log(2) - lgamma(nu) + nu * np.log(r) - r + np.log(kve(nu, r)))
    a, b, c, d = CubicSpline(np.arange(knots + 1), np.where(exact < 1, exact, 1)).c

    def spline(r: Floats) -> Floats:
        t = (np.log(r.clip(np.exp(first + step), 1000)) - first) / step
        knot = t.astype(np.intp)
        t -= knot
        return ((a[knot] * t + b[knot]) * t + c[knot]) * t + d[knot]

    return spline
