"""The kinds of covariance, each with unit variance and unit lengths.

A kind is a correlation function C and its spectral density S, with C(r) = ∫ S(k) cos(k·r) dk.
Below, ρ is the length of the offset r. To add a kind, write a frozen dataclass that implements
`Correlation`, and enter it in `KINDS`.

SciPy is imported where it is used, because it is slow to load and `--help` does without it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from math import exp, inf, lgamma, log, pi
from typing import Protocol

import numpy as np

from mifem_dolfinx.support.arrays import Floats

# From this wave number on, the asymptotic series in `_spherical_in_a_plane` has nine digits.
_ASYMPTOTIC_FROM = 60


class Correlation(Protocol):
    """A kind of covariance. Offsets and wave vectors have the layout (…, axis), in lengths.

    C has to fall at least exponentially, so that S is smooth at k = 0. With an algebraic tail, the
    waves miss the covariance at long distances by more than they claim, about 1e-4 of the variance.
    """

    @property
    def smoothness(self) -> float:
        """The ν for which the variance above the wave number k falls like k^(−2ν), or infinity."""

    @property
    def radial(self) -> bool:
        """Tells whether C depends on the distance alone, so that the axes may be rotated."""

    @property
    def bandwidth(self) -> float | None:
        """The distance from k = 0 to the nearest complex singularity of S, and at most 1.

        The wave numbers crowd towards 0 on this scale. It is None if C ends at a finite distance,
        so that S oscillates and they have to be equally spaced.
        """

    def at(self, offsets: Floats) -> Floats:
        """Returns C at the offsets."""

    def spectrum(self, wave_vectors: Floats) -> Floats:
        """Returns S at wave vectors with two or three components, none of which is zero."""

    def reach(self, accuracy: float) -> float:
        """Returns a distance beyond which C is at most `accuracy`, which is 1e-12 or more."""


@dataclass(frozen=True)
class Matern:
    """The Matérn correlation C = 2^(1−ν) / Γ(ν) · r^ν K_ν(r), with r = √(2ν) ρ.

    For ν = 1/2 this is exp(−ρ).
    """

    smoothness: float
    radial = True

    @property
    def bandwidth(self) -> float:
        return min((2 * self.smoothness) ** 0.5, Gaussian.bandwidth)

    def at(self, offsets: Floats) -> Floats:
        distances = np.sqrt(2 * self.smoothness * _squared_norms(offsets))
        return _matern_spline(self.smoothness)(distances)

    def spectrum(self, wave_vectors: Floats) -> Floats:
        nu, half = self.smoothness, wave_vectors.shape[-1] / 2
        at_zero = exp(lgamma(nu + half) - lgamma(nu)) / (2 * nu * pi) ** half
        return at_zero * (1 + _squared_norms(wave_vectors) / (2 * nu)) ** -(nu + half)

    def reach(self, accuracy: float) -> float:
        r = np.arange(1, 1600) / 8
        below = _matern(self.smoothness, r) <= accuracy
        return float(r[below.argmax()] / (2 * self.smoothness) ** 0.5)


@dataclass(frozen=True)
class Gaussian:
    """The Gaussian correlation C = exp(−ρ² / 2), the limit of the Matérn kind for large ν."""

    smoothness = inf
    radial = True
    bandwidth = 1.0

    def at(self, offsets: Floats) -> Floats:
        return np.exp(-_squared_norms(offsets) / 2)

    def spectrum(self, wave_vectors: Floats) -> Floats:
        return self.at(wave_vectors) / (2 * pi) ** (wave_vectors.shape[-1] / 2)

    def reach(self, accuracy: float) -> float:
        return float((-2 * log(accuracy)) ** 0.5)


@dataclass(frozen=True)
class Separable:
    """The product C = exp(−Σ |rᵢ|) of exponential correlations along the axes."""

    smoothness = 0.5
    radial = False
    bandwidth = 1.0

    def at(self, offsets: Floats) -> Floats:
        return np.exp(-np.abs(offsets).sum(axis=-1))

    def spectrum(self, wave_vectors: Floats) -> Floats:
        return np.prod(1 / (pi * (1 + wave_vectors**2)), axis=-1)

    def reach(self, accuracy: float) -> float:
        return -log(accuracy)


@dataclass(frozen=True)
class Spherical:
    """The spherical correlation C = 1 − 1.5 ρ + 0.5 ρ³ up to ρ = 1, and 0 beyond.

    It is the relative overlap of two balls of diameter 1 whose centres are ρ apart.
    """

    smoothness = 0.5
    radial = True
    bandwidth = None

    def at(self, offsets: Floats) -> Floats:
        rho = np.sqrt(_squared_norms(offsets)).clip(max=1)
        return 1 - 1.5 * rho + 0.5 * rho**3

    def spectrum(self, wave_vectors: Floats) -> Floats:
        from scipy.special import spherical_jn

        k = np.sqrt(_squared_norms(wave_vectors))
        if wave_vectors.shape[-1] == 2:
            return _spherical_in_a_plane(k)
        return (3 * spherical_jn(1, k / 2) / (k / 2)) ** 2 / (48 * pi**2)

    def reach(self, accuracy: float) -> float:
        return 1.0


KINDS: dict[str, Callable[[float], Correlation]] = {
    "matern": Matern,
    "exponential": lambda _: Matern(0.5),
    "gaussian": lambda _: Gaussian(),
    "spherical": lambda _: Spherical(),
    "separable": lambda _: Separable(),
}
"""Maps the name of each kind to a function that builds it from the stated smoothness."""
KINDS_WITH_SMOOTHNESS = ("matern",)
"""The kinds for which the user must state a smoothness. The others refuse one."""


def _squared_norms(vectors: Floats) -> Floats:
    return np.einsum("...i,...i", vectors, vectors)


def _spherical_in_a_plane(k: Floats) -> Floats:
    """Returns the Hankel transform ∫ C(ρ) J₀(kρ) ρ dρ / 2π.

    With Iₙ = ∫₀¹ ρⁿ J₀(kρ) dρ, the integral is 1.5 (I₀ − 3 I₂) / k². That cancels for small k, and
    I₀ has no closed form. So a Gauss rule serves up to where the asymptotic series of I₀ has
    nine digits.
    """
    from scipy.special import j0, j1

    x, J0, J1 = np.maximum(k, _ASYMPTOTIC_FROM), j0(k), j1(k)
    I0 = (1 + J1 * (1 - 1 / x**2 + 9 / x**4) - J0 * (1 - 3 / x**2 + 45 / x**4) / x) / x
    I2 = J1 / x + (J0 - I0) / x**2
    integral = 1.5 * (I0 - 3 * I2) / x**2

    nodes, weights = np.polynomial.legendre.leggauss(32)
    small, rho = k < _ASYMPTOTIC_FROM, (nodes + 1) / 2
    weights = weights / 2 * rho * Spherical().at(rho[:, None])
    integral[small] = sum(w * j0(k[small] * r) for r, w in zip(rho, weights, strict=True))
    return integral / (2 * pi)


def _matern(nu: float, r: Floats) -> Floats:
    """Returns 2^(1−ν) / Γ(ν) · r^ν K_ν(r), and 1 where K_ν overflows."""
    from scipy.special import kve

    with np.errstate(all="ignore"):
        values = np.exp((1 - nu) * log(2) - lgamma(nu) + nu * np.log(r) - r + np.log(kve(nu, r)))
    return np.where(values < 1, values, 1)


@cache
def _matern_spline(nu: float) -> Callable[[Floats], Floats]:
    """Returns a spline in log r, which is as accurate as `_matern` and twenty times faster."""
    from scipy.interpolate import CubicSpline

    first, step, knots = -80.0, 2.0**-9, 87 << 9
    exact = _matern(nu, np.exp(first + step * np.arange(knots + 1)))
    a, b, c, d = CubicSpline(np.arange(knots + 1), exact).c

    def spline(r: Floats) -> Floats:
        t = (np.log(r.clip(np.exp(first + step), 1000)) - first) / step
        knot = t.astype(np.intp)
        t -= knot
        return ((a[knot] * t + b[knot]) * t + c[knot]) * t + d[knot]

    return spline
