"""Where the sample points of a difference come from. An entry in `SAMPLERS` adds a sampler."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from math import inf
from typing import TYPE_CHECKING

import numpy as np

from mifem_dolfinx.sampling.differences import Difference
from mifem_dolfinx.sampling.lattice import lattice_points, vector_for
from mifem_dolfinx.sampling.model import Choices, Model
from mifem_dolfinx.sampling.sobol import (
    MOST_SAMPLES,
    NET_RATE,
    REPLICATES,
    interlaced_points,
    sobol_points,
)
from mifem_dolfinx.support.arrays import Floats

if TYPE_CHECKING:  # It would load SciPy, which doubles the time of `mifem --help`.
    from mifem_dolfinx.sampling.importance import Stretch

type Points = Callable[[np.random.SeedSequence, range, int], Floats]
"""Takes a difference's stream, the numbers of some samples, and the number of terms, and returns
points of the unit cube as (sample, term). Each point must be uniformly distributed, and must be the
same however the samples are cut into chunks. The error bar takes the samples to be independent,
unless the sampler has `replicates`. A difference always asks for the same number of terms.
"""

# Of a field's waves, only these leading ones matter enough singly to repay the dearer points.
_SOBOL_WAVES = 256
# The variance of a folded lattice falls like n⁻⁴ for smooth integrands. That of an interlaced net
# can reach n⁻⁵, but a floor so low fails where all replicates miss a thin boundary layer.
_SECOND_ORDER_RATE = 4


def random_points(stream: np.random.SeedSequence, samples: range, terms: int) -> Floats:
    """Returns independent uniform points."""
    generator = np.random.Generator(np.random.PCG64(stream).advance(int(samples.start * terms)))
    return generator.random((len(samples), terms))


def padded_points(
    net: Points, stream: np.random.SeedSequence, samples: range, terms: int
) -> Floats:
    """Returns a net's points in the leading coordinates, and independent ones in the others."""
    if terms <= _SOBOL_WAVES:
        return net(stream, samples, terms)
    padding = np.random.SeedSequence(stream.entropy, spawn_key=(*stream.spawn_key, 0))
    points = random_points(padding, samples, terms)
    points[:, :_SOBOL_WAVES] = net(stream, samples, _SOBOL_WAVES)
    return points


def weighted_lattice(model: Model, choices: Choices) -> Points:
    """Returns the lattice for a model's weights. A resumed run finds its vector in `choices`."""
    if "generating vector" not in choices:
        choices["generating vector"] = vector_for(model).tolist()
    return partial(lattice_points, vector=np.array(choices["generating vector"], dtype=int))


@dataclass(frozen=True)
class Sampler:
    """A source of points, and the rule by which they are paired with antithetic ones."""

    name: str
    """The value of `--sampler`."""
    points: Points
    antithetic_from: float = inf
    """From this truncation on, each sample is averaged with its antithetic partner."""
    replicates: int = 1
    """If more than 1, sample i belongs to replicate i % replicates of a randomised rule, and only
    the replicates are independent. It has to be a power of two, as the counts then are too.
    """
    most_samples: float = inf
    """The number of points that the rule has."""
    points_for_many_terms: Points | None = None
    """Cheaper points, for a model with very many terms of which each matters little."""
    stretch: "Stretch | None" = None
    """The law to which the points are moved, if a run samples by importance."""
    best_rate: int = NET_RATE
    """The variance of a replicate of n points is never taken to fall faster than n^(−best_rate)."""
    points_for_model: Callable[[Model, Choices], Points] | None = None
    """Constructs points that suit a model, or takes them from the choices of an earlier run."""

    @property
    def symmetrised(self) -> bool:
        """Whether any truncation has antithetic samples, as the paper's symmetrised rule does."""
        return self.antithetic_from < inf

    def for_many_terms(self) -> "Sampler":
        """Returns the sampler with its cheaper points, if it has any."""
        return replace(self, points=self.points_for_many_terms or self.points)

    def copies(self, difference: Difference, terms: int) -> int:
        """Returns how often one sample of a difference does its solves that have `terms` terms.

        The antithetic partner repeats only those that see the reflected coordinates.
        """
        antithetic = difference.index[-1] >= self.antithetic_from
        return 2 if antithetic and terms > difference.old_terms else 1


SAMPLERS = {
    sampler.name: sampler
    for sampler in (
        Sampler("plain", random_points),
        Sampler("symmetric", random_points, antithetic_from=0),
        Sampler(
            "sobol",
            sobol_points,
            # At ν = 0 a partner doubles the cost, to cancel what these points integrate well.
            antithetic_from=1,
            replicates=REPLICATES,
            most_samples=MOST_SAMPLES,
            points_for_many_terms=partial(padded_points, sobol_points),
        ),
        Sampler(
            "lattice",
            lattice_points,
            antithetic_from=1,
            replicates=REPLICATES,
            most_samples=MOST_SAMPLES,
            best_rate=_SECOND_ORDER_RATE,
            points_for_model=weighted_lattice,
        ),
        Sampler(
            "interlaced",
            interlaced_points,
            antithetic_from=1,
            replicates=REPLICATES,
            most_samples=MOST_SAMPLES,
            points_for_many_terms=partial(padded_points, interlaced_points),
            best_rate=_SECOND_ORDER_RATE,
        ),
    )
}


def antithetic(points: Floats, old_terms: int) -> Floats:
    """Returns the points with t replaced by 1 − t after the first `old_terms` coordinates.

    That keeps the uniform law, so the partner is unbiased for any ψ.
    """
    partners = 1 - points
    partners[:, :old_terms] = points[:, :old_terms]
    return partners
