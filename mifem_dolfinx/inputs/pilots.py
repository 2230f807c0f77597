"""A few fixed samples of the inputs, on which the mesh error is measured."""

from math import log

import numpy as np
from scipy.special import ndtr

from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.inputs.realisations import Realisations
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.variation import logarithms
from mifem_dolfinx.support.arrays import Floats

_QUANTILE = 0.9  # Each factor is at this quantile of its law, or at the opposite one.
_POINTS = 1024  # at which the samples are compared
_ALIKE = log(2)  # Samples whose ratio varies by less than this factor need the same mesh.


def pilot_waves(inputs: Inputs, terms: int) -> Floats:
    """Returns the factors of one antithetic pair for very many waves, as (sample, term).

    A normal one is ±1, so that every wave has just its own variance.
    """
    signs = np.where(np.random.default_rng(0).random(terms) < 0.5, -1.0, 1.0)
    return inputs.factors(ndtr(np.array([signs, -signs])))


def pilot_factors(inputs: Inputs, terms: int, scales: bool) -> Floats:
    """Returns the factors of up to two antithetic pairs, as (sample, term).

    The mean coefficient would not do, since an interface may exist only in the samples. If the
    problem `scales` with A, samples that are multiples of each other count as alike.
    """
    signs = np.where(np.random.default_rng(0).random((2, terms)) < 0.5, -1, 1)
    signs[:, :2] = np.array([[1, -1], [1, 1]])[:, :terms]
    points = 0.5 + (_QUANTILE - 0.5) * np.stack([signs, -signs], axis=1).reshape(4, terms)
    factors = inputs.factors(points)
    if inputs.names:  # they may differ in their loads too
        return factors
    cells, barycentric, _ = scatter(inputs.mesh, _POINTS)
    logs = logarithms(inputs.own, Realisations.of(inputs, factors).series(cells.at(barycentric)))

    def alike(a: int, b: int) -> bool:
        ratios = logs[a] - logs[b]
        return bool((np.ptp(ratios) if scales else np.abs(ratios).max()) < _ALIKE)

    kept = [0]
    for sample in range(1, len(factors)):
        if not any(alike(sample, other) for other in kept):
            kept.append(sample)
    return factors[kept]
