"""Evaluates a chunk of samples of one difference, and keeps what the estimator needs of them."""

from dataclasses import dataclass
from time import perf_counter

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.errors import SampleError, SolverError
from mifem_dolfinx.estimator.differences import Difference
from mifem_dolfinx.estimator.model import Model
from mifem_dolfinx.estimator.moments import Moments
from mifem_dolfinx.estimator.samplers import Sampler, reflected


@dataclass(frozen=True)
class Tally:
    """Every array ends with the quantity's axis. A sample and its twin count as one."""

    samples: Moments
    """Of the difference."""
    solves: Moments
    """Of each of its solves, as (solve, quantity)."""
    twin_spread: Floats
    """The variance between samples and their twins, as (solve, quantity), summed over samples."""
    seconds: float

    def __add__(self, other: "Tally") -> "Tally":
        return Tally(
            self.samples + other.samples,
            self.solves + other.solves,
            self.twin_spread + other.twin_spread,
            self.seconds + other.seconds,
        )

    @property
    def count(self) -> int:
        return self.samples.count

    @property
    def mean(self) -> Floats:
        return self.samples.mean

    @property
    def size(self) -> Floats:
        """The root mean square of the samples."""
        return np.hypot(self.mean, np.sqrt(self.samples.m2 / self.count))

    @property
    def squared_error(self) -> Floats:
        """The variance of `mean`, and NaN for a single sample."""
        return self.samples.variance / self.count

    @property
    def freedom(self) -> Floats:
        """The degrees of freedom of `squared_error`: fewer if a few samples dominate it."""
        return (self.count - 1) * 2 / (np.fmax(self.samples.kurtosis, 3) - 1)

    def variance_share(self, difference: Difference) -> Floats:
        """The mixed difference of Var[G(u)]. Each solve is centred on its own mean."""
        signs = np.array([solve.sign for solve in difference.solves])
        return signs @ (self.solves.variance + self.twin_spread / self.count)


def draw(
    model: Model, sampler: Sampler, seed: int, difference: Difference, samples: range
) -> Tally:
    start = perf_counter() - model.setup_seconds()
    stream = np.random.SeedSequence(seed, spawn_key=difference.index)
    try:
        values = evaluate(
            model, sampler, difference, sampler.points(stream, samples, difference.terms)
        )
    except SampleError as error:
        twin, row = divmod(error.row, len(samples))
        raise SolverError(
            f"{'the twin of ' * twin}sample {samples[row]} of index {difference.index} "
            f"with seed {seed}: {error.cause}."
        ) from None
    pairs = values.mean(axis=0)
    signed = sum(solve.sign * pair for solve, pair in zip(difference.solves, pairs, strict=True))
    spread = np.sum((values[0] - pairs) ** 2, axis=-1)
    moments = Moments.of(np.asarray(signed)), Moments.of(pairs)
    return Tally(*moments, spread, perf_counter() - model.setup_seconds() - start)


def evaluate(model: Model, sampler: Sampler, difference: Difference, points: Floats) -> Floats:
    """The solves of a difference, as (sample or twin, solve, quantity, point)."""
    count, quantities = len(points), len(model.quantities)
    if sampler.has_twin(difference, difference.terms):
        points = np.vstack([points, reflected(points, difference.old_terms)])
    values = np.empty((len(points) // count, len(difference.solves), quantities, count))
    for number, (_, level, terms) in enumerate(difference.solves):
        batch = points[: count * (1 + sampler.has_twin(difference, terms)), :terms]
        result = model.evaluate(level, batch)
        values[:, number] = result.reshape(-1, count, quantities).transpose(0, 2, 1)
    return values
