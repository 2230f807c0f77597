"""Matrices of covariances between points, which the Karhunen–Loève modes are made from."""

from itertools import product
from math import factorial

import numpy as np

from mifem_dolfinx.problem.correlations import Correlation, Gaussian, Matern
from mifem_dolfinx.problem.covariance import Covariance
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import inlined, kernel

_PAIRS_PER_BATCH = 1 << 15  # NumPy's temporaries for so many pairs of points stay in cache.
_CLOSED_FORMS: dict[Correlation, tuple[float, tuple[float, float, float], bool]] = {
    Matern(0.5): (1.0, (1.0, 0.0, 0.0), False),
    Matern(1.5): (3**0.5, (1.0, 1.0, 0.0), False),
    Matern(2.5): (5**0.5, (1.0, 1.0, 1 / 3), False),
    Gaussian(): (0.5**0.5, (1.0, 0.0, 0.0), True),
}
"""The correlations of the form p(r) · exp(−r), for which a compiled kernel is a shortcut.

Each has a scale a, the coefficients of p, and a flag that is true if r = (aρ)² and false if r = aρ.
A kind that is not listed is evaluated by its own `at`.
"""
_TAYLOR = tuple(1 / factorial(n) for n in range(13, -1, -1))
_LARGEST_EXPONENT = 600.0  # Up to here, the power of 2 in `_exp_of_minus` is a normal double.


def covariances(covariance: Covariance, x: Floats, y: Floats) -> Floats:
    """Returns the matrix of covariances C(x[i], y[j]). x and y are (point, coordinate)."""
    return averaged_covariances(covariance, x[:, None], np.ones(1), y)


def averaged_covariances(covariance: Covariance, x: Floats, weights: Floats, y: Floats) -> Floats:
    """Returns the matrix Σ_q weights[q] · C(x[row, q], y[column]).

    Layout: x (row, point, coordinate); y (column, coordinate).
    """
    correlation, metric = covariance.correlation, covariance.metric(y.shape[1])
    x, y = (x - y[0]) @ metric.T, (y - y[0]) @ metric.T
    out, weights = np.zeros((len(x), len(y))), covariance.variance * weights
    if correlation in _CLOSED_FORMS:
        scale, polynomial, squared = _CLOSED_FORMS[correlation]
        x, y = (np.pad(scale * a, [(0, 0)] * (a.ndim - 1) + [(0, 3 - y.shape[1])]) for a in (x, y))
        _add_closed_form(polynomial, squared, np.ascontiguousarray(x), weights, y.T.copy(), out)
        return out
    step = max(1, _PAIRS_PER_BATCH // len(y))
    for first, q in product(range(0, len(x), step), range(len(weights))):
        rows = slice(first, first + step)
        out[rows] += weights[q] * correlation.at(x[rows, q, None] - y)
    return out


@kernel
def _add_closed_form(
    p: tuple[float, float, float], squared: bool, x: Floats, weights: Floats, y: Floats, out: Floats
) -> None:
    """Adds Σ_q weights[q] · p(r) · exp(−r) to `out`, where r is the distance or its square.

    Layout: x (row, point, 3); y (3, column); out (row, column).
    """
    for row in range(len(x)):
        for q in range(len(weights)):
            a, b, c, weight = x[row, q, 0], x[row, q, 1], x[row, q, 2], weights[q]
            for j in range(y.shape[1]):
                r = (y[0, j] - a) ** 2 + (y[1, j] - b) ** 2 + (y[2, j] - c) ** 2
                r = min(r if squared else np.sqrt(r), _LARGEST_EXPONENT)
                out[row, j] += weight * (p[0] + r * (p[1] + r * p[2])) * _exp_of_minus(r)


@inlined
def _exp_of_minus(r: float) -> float:
    """Returns exp(−r) = 2^(−n) · exp(n log 2 − r), in steps that vectorise, unlike `np.exp`."""
    n = np.floor(r * (1 / np.log(2)) + 0.5)
    rest, series = n * np.log(2) - r, 0.0
    for coefficient in _TAYLOR:
        series = series * rest + coefficient
    return series * np.int64((1023 - np.int32(n)) << 52).view(np.float64)
