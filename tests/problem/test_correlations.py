"""The spectrum of every entry of `KINDS` is the Fourier transform of its correlation."""

import numpy as np
import pytest

from mifem_dolfinx.problem.correlations import KINDS


@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.parametrize("kind", KINDS)
def test_a_correlation_and_its_spectrum_satisfy_parsevals_identity(kind, dim):
    # For any width w, ∫ C(r) exp(−r²/2w²) dr = (√(2π) w)^d ∫ S(k) exp(−w²k²/2) dk.
    # Both integrands are even along each axis, so one orthant is enough.
    correlation = KINDS[kind](1.5)
    nodes, weights = np.polynomial.legendre.leggauss(40)
    z = np.stack(np.meshgrid(*[3 * (nodes + 1)] * dim), axis=-1).reshape(-1, dim)
    rule = np.prod(np.meshgrid(*[3 * weights] * dim), axis=0).ravel() * np.exp(-np.sum(z**2, 1) / 2)
    for w in (0.3, 1):
        in_space = w**dim * rule @ correlation.at(w * z)
        in_frequency = (2 * np.pi) ** (dim / 2) * rule @ correlation.spectrum(z / w)
        assert in_space == pytest.approx(in_frequency, rel=1e-3)
