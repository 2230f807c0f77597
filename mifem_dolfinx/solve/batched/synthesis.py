"""Sums the waves of a field at the points of any mesh, without a table of points × terms.

The factors are scattered into the spectrum, a transform along each axis takes that to a regular
grid, and cubic B-splines take the grid to the points. This is the scheme of a non-uniform FFT. It
costs n + s log s for n points and s terms, and its memory grows like n + s.
"""

from math import ceil, floor, pi, prod
from typing import Any

import numpy as np

from mifem_dolfinx.inputs.frequencies import Frequencies
from mifem_dolfinx.inputs.waves import Waves, sines_and_cosines
from mifem_dolfinx.mesh.cells import Places
from mifem_dolfinx.solve.batched.lanes import LANES, broadcast, lane_array, load, store
from mifem_dolfinx.solve.batched.sparse import compressed, multiply
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.compiler import inlined, kernel

# The grid points on the shortest wave. The splines then add a ripple of 1.2 % of its amplitude, and
# of 0.04 % to a wave of twice the length, so the ripple vanishes as terms are added.
POINTS_PER_WAVELENGTH = 4
_FFT_FROM = 400  # wave numbers along an axis: for fewer, a matrix product is faster
# In grid steps: a cubic spline reaches one point below its cell and two above the cell's start.
# The rest allows for rounding.
_REACH_BELOW, _REACH_ABOVE = 1.001, 2.001
_LENGTH_SLACK = 1e-9  # keeps rounding from pushing an exact FFT length up to the next one


class Synthesis:
    """The sum of the first terms of a field of waves, at fixed points."""

    def __init__(self, waves: Waves, terms: int, points: Floats) -> None:
        """Plans the transforms for points (point, axis) in the coordinates of the waves' box."""
        spectrum = waves.spectrum(terms)
        self._matrix, self._shape = compressed(spectrum.matrix), spectrum.shape
        self._axes = [
            _Axis(frequencies, k, y.min(), y.max())
            for frequencies, k, y in zip(waves.axes, spectrum.wave_numbers, points.T, strict=True)
        ]
        self._points = points
        self._grid = np.array([(axis.first, 1 / axis.step, axis.count) for axis in self._axes])
        self._interpolate = _add_bicubic if len(self._axes) == 2 else _add_tricubic

    def add(self, factors: Floats, out: Floats) -> None:
        """Adds the field to `out`. Layout: factors (term, lane); out (point, lane)."""
        values = lane_array(prod(self._shape))
        multiply(self._matrix, factors, values)
        for number, axis in reversed(list(enumerate(self._axes))):
            values = axis.transform(values.reshape(prod(self._shape[:number]), axis.entries, -1))
        self._interpolate(values.reshape(-1, LANES), self._grid, self._points, out)


def sum_of_waves(waves: Waves, factors: Floats, places: Places) -> Floats:
    """Returns up to `LANES` samples of the field. Layout: (sample, term) → (sample, place)."""
    points = waves.box.coordinates_of(places)
    out = lane_array(len(points))
    out[:] = 0
    padded = np.resize(factors, (LANES, factors.shape[1])).T.copy()
    Synthesis(waves, len(padded), points).add(padded, out)
    return out[:, : len(factors)].T


class _Axis:
    """Takes the sines and cosines along one axis to spline coefficients on a grid.

    The grid has the points (first + i) · step. The step depends on the waves alone, so the pieces
    of a split level see the same field.
    """

    def __init__(self, frequencies: Frequencies, k: Floats, low: float, high: float) -> None:
        self._frequencies, self.entries = frequencies, 2 * len(k)
        self._period = _fast_length(POINTS_PER_WAVELENGTH * k[-1] / frequencies.spacing)
        self.step = 2 * pi / frequencies.spacing / self._period
        self.first = floor(low / self.step - _REACH_BELOW)
        self.count = floor(high / self.step + _REACH_ABOVE) + 1 - self.first
        self._numbers = self.first + np.arange(self.count)
        self._gains = np.sinc(k * self.step / (2 * pi)) ** -4  # undo the splines' smoothing
        self._dense = len(k) if len(k) < _FFT_FROM else min(frequencies.uneven, len(k))
        self._matrix = sines_and_cosines(self.step * self._numbers, k[: self._dense])
        self._matrix *= np.repeat(self._gains[: self._dense], 2)

    def transform(self, values: Floats) -> Floats:
        """Returns the spline coefficients of sines and cosines with these amplitudes.

        Layout: (before, entry, after) → (before, grid point, after).
        """
        result = self._matrix @ values[:, : 2 * self._dense]
        if 2 * self._dense < self.entries:
            result += self._by_fft(values[:, 2 * self._dense :])
        return result

    def _by_fft(self, values: Floats) -> Floats:
        """Sums the equally spaced waves, as Re Σⱼ (aⱼ − i bⱼ) exp(i (j + offset) Δ y)."""
        amplitudes = (values[:, ::2] - 1j * values[:, 1::2]) * self._gains[self._dense :, None]
        sums = np.fft.ifft(amplitudes, self._period, axis=1, norm="forward")
        sums = sums[:, self._numbers % self._period]
        offset = self._dense - self._frequencies.extra + 0.5
        sums *= np.exp(2j * pi * offset * self._numbers / self._period)[:, None]
        return sums.real


def _fast_length(least: float) -> int:
    """Returns the next number from `least` on that is 4, 5, 6 or 7 times a power of two."""
    unit = 1 << max(ceil(least).bit_length() - 3, 0)
    return unit * max(ceil(least / unit - _LENGTH_SLACK), 1)


@inlined
def _spline(grid: Floats, axis: int, y: float) -> tuple[int, tuple[float, float, float, float]]:
    """Returns the first of the four grid points whose B-splines reach y, and their values."""
    position = y * grid[axis, 1] - grid[axis, 0]
    cell = np.int64(position)
    t = position - cell
    s = 1 - t
    inner = 2 / 3 - t * t * (1 - 0.5 * t), 2 / 3 - s * s * (1 - 0.5 * s)
    return int(cell) - 1, (s * s * s * (1 / 6), inner[0], inner[1], t * t * t * (1 / 6))


@inlined
def _along_a_row(values: Floats, start: Any, w: tuple[float, float, float, float]) -> Any:
    """Returns the sum of the four rows of `values` from `start` on, with the weights w."""
    first = w[0] * load(values, start) + w[1] * load(values, start + 1)
    return first + (w[2] * load(values, start + 2) + w[3] * load(values, start + 3))


@kernel
def _add_bicubic(values: Floats, grid: Floats, points: Floats, out: Floats) -> None:
    """Adds to `out` the values at the points of the bicubic spline with these coefficients.

    Layout: values (grid point, lane); grid (axis, [first, 1 / step, count]); points (point, axis);
    out (point, lane).
    """
    columns = np.int64(grid[1, 2])
    for p in range(len(points)):
        i, u = _spline(grid, 0, points[p, 0])
        j, v = _spline(grid, 1, points[p, 1])
        total = load(out, p)
        for a in range(4):
            total += u[a] * _along_a_row(values, (i + a) * columns + j, v)
        store(out, p, total)


@kernel
def _add_tricubic(values: Floats, grid: Floats, points: Floats, out: Floats) -> None:
    """Adds a tricubic spline to `out`. Layout: as in `_add_bicubic`."""
    rows, columns = np.int64(grid[1, 2]), np.int64(grid[2, 2])
    for p in range(len(points)):
        i, u = _spline(grid, 0, points[p, 0])
        j, v = _spline(grid, 1, points[p, 1])
        k, w = _spline(grid, 2, points[p, 2])
        total = load(out, p)
        for a in range(4):
            plane = broadcast(0, out)
            for b in range(4):
                plane += v[b] * _along_a_row(values, ((i + a) * rows + j + b) * columns + k, w)
            total += u[a] * plane
        store(out, p, total)
