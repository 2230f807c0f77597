"""The textbook way to the mean outflow of a medium. It shares no code with the package.

python -m benchmarks.textbook MEDIUM RTOL [SEED]

Circulant embedding samples log A at the vertices of a uniform grid. Cell-centred finite volumes
with harmonic means give the outflow, by a banded Cholesky factorisation or by algebraic multigrid.
Multilevel Monte Carlo chooses its levels and samples as Giles does, for a root mean square error of
half the tolerance, which makes the tolerance about a 95 % bound.
"""

import json
import sys
from itertools import product
from math import ceil, gamma, log2, sqrt
from time import perf_counter

import numpy as np
from scipy.fft import fft, fftn
from scipy.linalg.lapack import dpbsv
from scipy.sparse import diags_array
from scipy.special import kv

from benchmarks.media import MEDIA

FIRST_SAMPLES, LATER_SAMPLES = (200, 50, 20), 10
WIDEST_BAND = 256  # beyond it multigrid is faster
DROPPED_VARIANCE = 1e-3  # the share that the negative eigenvalues of an embedding may have
NUMBERS_AT_ONCE = 1 << 16  # in a batch of fields, which then stays in cache


class Field:
    """Samples of log A at the vertices of a grid with n cells a side."""

    def __init__(self, medium, n):
        self._n, nu = n, medium.smoothness
        lengths = np.broadcast_to(medium.length, medium.dim)
        for size in (2 * n, 3 * n, 4 * n, 6 * n, 8 * n):
            # The covariance is even, so a corner of the torus has all of its values.
            half = np.arange(size // 2 + 1) / n
            squares = sum(np.ix_(*((half / length) ** 2 for length in lengths)))
            r = np.maximum(np.sqrt(2 * nu * squares), 1e-12)
            corner = 2 * medium.variance / gamma(nu) * (r / 2) ** nu * kv(nu, r)
            mirrored = size // 2 - np.abs(np.arange(size) - size // 2)
            eigenvalues = fftn(corner[np.ix_(*[mirrored] * medium.dim)], norm="forward").real
            if np.sum(eigenvalues, where=eigenvalues < 0) > -DROPPED_VARIANCE * medium.variance:
                break
        self._amplitudes = np.sqrt(np.maximum(eigenvalues, 0))

    def batch(self, generator, most):
        """Returns an even number of samples, of which each pair takes one complex transform."""
        shape = self._amplitudes.shape
        pairs = max(min(ceil(most / 2), NUMBERS_AT_ONCE // self._amplitudes.size), 1)
        waves = generator.normal(size=(pairs, *shape[:-1], 2 * shape[-1])).view(complex)
        waves *= self._amplitudes
        for axis in range(len(shape), 0, -1):
            waves = fft(waves, axis=axis).take(range(self._n + 1), axis)
        return np.concatenate([waves.real, waves.imag])


def outflows(log_A):
    """Returns the flux through the last face of the first axis. Layout: (sample, vertex, …)."""
    dim, n = log_A.ndim - 1, log_A.shape[1] - 1
    corners = product([slice(n), slice(1, None)], repeat=dim)
    resistance = np.exp(-sum(log_A[:, *corner] for corner in corners) / 2**dim)
    couplings = np.zeros((dim, *resistance.shape))  # of each cell with the next along an axis
    diagonal, load = np.zeros((2, *resistance.shape))
    for axis in range(1, dim + 1):
        r, coupling, d = (a.swapaxes(1, axis) for a in (resistance, couplings[axis - 1], diagonal))
        coupling[:, :-1] = -2 / (r[:, :-1] + r[:, 1:])
        d -= coupling
        d[:, 1:] -= coupling[:, :-1]
    load[:, 0], outlet = 2 / resistance[:, 0], 2 / resistance[:, -1]
    diagonal[:, 0] += load[:, 0]
    diagonal[:, -1] += outlet

    offsets = [0, *(n ** (dim - axis) for axis in range(1, dim + 1))]
    bands = np.stack([diagonal, *couplings], axis=1).reshape(len(log_A), dim + 1, -1)
    solve = by_cholesky if offsets[1] <= WIDEST_BAND else by_multigrid
    pressures = [solve(b, offsets, f.ravel()) for b, f in zip(bands, load, strict=True)]
    flows = outlet * np.reshape(pressures, load.shape)[:, -1]
    return flows.reshape(len(log_A), -1).sum(axis=1) * n ** (2.0 - dim)


def by_cholesky(bands, offsets, load):
    matrix = np.zeros((len(load), max(offsets) + 1)).T
    matrix[offsets] = bands
    return dpbsv(matrix, load, lower=True, overwrite_ab=True)[1]


def by_multigrid(bands, offsets, load):
    from pyamg import ruge_stuben_solver

    upper = [band[: len(load) - offset] for band, offset in zip(bands, offsets, strict=True)]
    signed = [*offsets, *(-offset for offset in offsets[1:])]
    matrix = diags_array([*upper, *upper[1:]], offsets=signed, format="csr")
    return ruge_stuben_solver(matrix).solve(load, tol=1e-8, accel="cg")


class Level:
    """The samples of the outflow on one grid, less those on the next coarser if it has one."""

    def __init__(self, medium, n, has_coarser):
        self.n, self.samples, self.seconds = n, [], 0.0
        self._field, self._has_coarser = Field(medium, n), has_coarser

    def extend(self, generator, count):
        start = perf_counter()
        while (missing := count - len(self.samples)) > 0:
            log_A = self._field.batch(generator, missing)
            values = outflows(log_A)
            if self._has_coarser:
                values -= outflows(log_A[:, *[slice(None, None, 2)] * (log_A.ndim - 1)])
            self.samples.extend(values)
        self.seconds += perf_counter() - start


def estimate(medium, rtol, seed):
    """Returns the mean outflow, and the levels that it took."""
    generator, counts, levels = np.random.default_rng(seed), list(FIRST_SAMPLES), []
    coarsest = max(4, 2 ** ceil(-log2(np.min(medium.length))))  # cells no wider than a length
    decay = 0.5 ** min(2 * medium.smoothness, 2)
    while True:
        for number in range(len(levels), len(counts)):
            levels.append(Level(medium, coarsest * 2**number, number > 0))
        for level, count in zip(levels, counts, strict=True):
            level.extend(generator, count)
        means = [np.mean(level.samples) for level in levels]
        deviations = np.array([np.std(level.samples) for level in levels])
        drawn = np.array([len(level.samples) for level in levels])
        root_costs = np.sqrt([level.seconds for level in levels] / drawn)
        each = rtol * sum(means) / 2 / sqrt(2)  # for the standard error, and for the bias
        counts = np.ceil(deviations / root_costs * (deviations @ root_costs) / each**2).tolist()
        if np.any(counts > 1.01 * drawn):
            continue
        if max(abs(means[-1]), decay * abs(means[-2])) * decay / (1 - decay) <= each:
            return sum(means), levels
        counts.append(LATER_SAMPLES)


if __name__ == "__main__":
    name, rtol, seed = [*sys.argv[1:], 0][:3]
    mean, levels = estimate(MEDIA[name], float(rtol), int(seed))
    print(json.dumps({"mean": mean, "samples": {level.n: len(level.samples) for level in levels}}))
