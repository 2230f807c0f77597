"""The covariance functions."""

from collections.abc import Callable
from functools import cache
from math import lgamma, log

import numpy as np
from scipy.spatial.distance import cdist
from scipy.special import kve

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.problem.coefficient import Covariance


def covariances(covariance: Covariance, x: Floats, y: Floats) -> Floats:
    """Between each point of x and each of y. Layout: (point, coordinate)."""
    r = cdist(x, y)
    if covariance.kind == "gaussian":
        return covariance.variance * np.exp(r * r / (-2 * covariance.length**2))
    nu = covariance.smoothness or 0.5
    r *= -((2 * nu) ** 0.5) / covariance.length
    values = _matern(nu)(r)
    values *= covariance.variance
    return values


@cache
def _matern(nu: float) -> Callable[[Floats], Floats]:
    """−r ↦ 2^(1−ν) / Γ(ν) · r^ν K_ν(r), which may overwrite its argument."""
    if nu == 0.5:
        return lambda s: np.exp(s, out=s)
    if nu == 1.5:
        return lambda s: np.multiply(1 - s, np.exp(s, out=s), out=s)
    if nu == 2.5:
        return lambda s: np.multiply(1 + s * (s / 3 - 1), np.exp(s, out=s), out=s)
    from scipy.interpolate import CubicSpline

    # Bessel functions are twenty times slower than a spline in log r, which is as accurate.
    first, step, knots = -80.0, 2.0**-9, 87 << 9
    r = np.exp(first + step * np.arange(knots + 1))
    with np.errstate(all="ignore"):
        exact = np.exp((1 - nu) * log(2) - lgamma(nu) + nu * np.log(r) - r + np.log(kve(nu, r)))
    a, b, c, d = CubicSpline(np.arange(knots + 1), np.where(exact < 1, exact, 1)).c

    def spline(s: Floats) -> Floats:
        t = (np.log((-s).clip(np.exp(first + step), 1000)) - first) / step
        knot = t.astype(np.intp)
        t -= knot
        return ((a[knot] * t + b[knot]) * t + c[knot]) * t + d[knot]

    return spline
