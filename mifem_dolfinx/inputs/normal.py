"""The quantile function of the normal law, fast enough for a million factors a sample.

It is a polynomial on each of 32 parts of each octave of min(t, 1 − t), and the bits of that
number tell the part.
"""

from functools import cache

import numpy as np
from scipy.special import ndtri

from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import kernel

_PART_BITS = 5
_DEGREE = 4  # Polynomials of this degree leave an error below 1e-11.
_LEAST = 2.0**-53  # an antithetic partner of t = 0 is t = 1, and neither may be infinite
_LOW_BITS = 52 - _PART_BITS  # These bits of a double give its place within a part.
_FIRST_PART = int(np.float64(_LEAST).view(np.int64)) >> _LOW_BITS


def normal_quantiles(points: Floats) -> Floats:
    """Returns Φ⁻¹ of each number in [0, 1]. Layout: (sample, term)."""
    out = np.empty(points.shape)
    _evaluate(_polynomials(), points, out)
    return out


@cache
def _polynomials() -> Floats:
    """Returns the interpolants in Chebyshev points as (part, power), for a variable in [0, 1]."""
    parts = _FIRST_PART + np.arange((52 << _PART_BITS) + 2, dtype=np.int64)
    ends = (parts << _LOW_BITS).view(np.float64)
    nodes = (1 + np.polynomial.chebyshev.chebpts2(_DEGREE + 1)) / 2
    values = ndtri(ends[:-1] + np.outer(nodes, np.diff(ends)))
    return np.linalg.solve(np.vander(nodes, increasing=True), values).T.copy()


@kernel
def _evaluate(polynomials: Floats, points: Floats, out: Floats) -> None:
    """Writes Φ⁻¹ of the points to `out`, using the symmetry of Φ⁻¹ about t = 1/2.

    Layout: polynomials (part, power); points and out (sample, term).
    """
    for i in range(points.shape[0]):
        for j in range(points.shape[1]):
            t = points[i, j]
            bits = np.float64(min(max(min(t, 1 - t), _LEAST), 0.5)).view(np.int64)
            part = np.uint64((bits >> _LOW_BITS) - _FIRST_PART)
            x = (bits & ((1 << _LOW_BITS) - 1)) * 2.0**-_LOW_BITS
            value = polynomials[part, _DEGREE]
            for power in range(_DEGREE - 1, -1, -1):
                value = value * x + polynomials[part, power]
            out[i, j] = np.copysign(value, t - 0.5)
