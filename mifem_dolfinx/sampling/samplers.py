"""Where the sample points of a difference come from."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from math import inf

import numpy as np

from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.sobol import REPLICATES, sobol_points
from mifem_dolfinx.support.arrays import Floats

# Of a field's waves, only these leading ones matter enough singly to repay the dearer points.
_SOBOL_WAVES = 256


def random_points(stream: np.random.SeedSequence, samples: range, terms: int) -> Floats:
    """Independent uniform points. Sample i is the same however the samples are cut into chunks."""
    generator = np.random.Generator(np.random.PCG64(stream).advance(int(samples.start * terms)))
    return generator.random((len(samples), terms))


def padded_sobol_points(stream: np.random.SeedSequence, samples: range, terms: int) -> Floats:
    """Returns Sobol points in the leading coordinates, and independent ones in the others."""
    if terms <= _SOBOL_WAVES:
        return sobol_points(stream, samples, terms)
    padding = np.random.SeedSequence(stream.entropy, spawn_key=(*stream.spawn_key, 0))
    points = random_points(padding, samples, terms)
    points[:, :_SOBOL_WAVES] = sobol_points(stream, samples, _SOBOL_WAVES)
    return points


@dataclass(frozen=True)
class Sampler:
    name: str
    points: Callable[[np.random.SeedSequence, range, int], Floats]
    symmetrised_from: float
    """From this truncation on, a sample is averaged with its twin: new coordinates reflected."""
    replicates: int = 1
    """If more than 1, sample i is independent only of those in other classes modulo this."""

    @property
    def symmetrised(self) -> bool:
        return self.symmetrised_from < inf

    def padded(self) -> "Sampler":
        """Returns the version for a model with very many terms, each of which matters little."""
        return replace(self, points=padded_sobol_points) if self.points is sobol_points else self

    def is_antithetic(self, difference: Difference, terms: int) -> bool:
        """Whether a solve with `terms` terms is done again for the twin, or shared with it."""
        return difference.index[-1] >= self.symmetrised_from and terms > difference.old_terms


SAMPLERS = {
    sampler.name: sampler
    for sampler in (
        Sampler("plain", random_points, symmetrised_from=inf),
        Sampler("symmetric", random_points, symmetrised_from=0),
        # At ν = 0 a twin doubles the cost, to cancel what Sobol points integrate well anyway.
        Sampler("sobol", sobol_points, symmetrised_from=1, replicates=REPLICATES),
    )
}


def reflected(points: Floats, old_terms: int) -> Floats:
    """t → 1 − t keeps the uniform law, so the twin is unbiased for any ψ."""
    twins = 1 - points
    twins[:, :old_terms] = points[:, :old_terms]
    return twins
