"""Where the sample points of a difference come from."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.differences import Difference


def random_points(stream: np.random.SeedSequence, samples: range, terms: int) -> Floats:
    """Independent uniform points. Sample i is the same however the samples are cut into chunks."""
    generator = np.random.Generator(np.random.PCG64(stream).advance(int(samples.start * terms)))
    return generator.random((len(samples), terms))


@dataclass(frozen=True)
class Sampler:
    name: str
    points: Callable[[np.random.SeedSequence, range, int], Floats]
    symmetrised: bool
    """Whether each sample is averaged with its twin, in which the new coordinates are reflected."""

    def has_twin(self, difference: Difference, terms: int) -> bool:
        """Whether a solve with `terms` terms is done again for the twin, or shared with it."""
        return self.symmetrised and terms > difference.old_terms


SAMPLERS = {
    sampler.name: sampler
    for sampler in (
        Sampler("plain", random_points, symmetrised=False),
        Sampler("symmetric", random_points, symmetrised=True),
    )
}


def reflected(points: Floats, old_terms: int) -> Floats:
    """t → 1 − t keeps the uniform law, so the twin is unbiased for any ψ."""
    twins = 1 - points
    twins[:, :old_terms] = points[:, :old_terms]
    return twins
