"""Evaluates one chunk of samples of a difference."""

from time import perf_counter

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.errors import InputError, SampleError, SolverError
from mifem_dolfinx.estimator.differences import Difference
from mifem_dolfinx.estimator.model import Level, Model
from mifem_dolfinx.estimator.moments import Moments
from mifem_dolfinx.estimator.samplers import Sampler, reflected
from mifem_dolfinx.estimator.tally import Tally


def draw(
    model: Model, sampler: Sampler, seed: int, difference: Difference, samples: range
) -> Tally:
    start = perf_counter() - model.setup_seconds()
    stream = np.random.SeedSequence(seed, spawn_key=difference.index)
    points = sampler.points(stream, samples, difference.terms)
    try:
        values = evaluate(model, sampler, difference, points)
    except SampleError as error:
        twin, row = divmod(error.row, len(samples))
        raise SolverError(
            f"{'the twin of ' * twin}sample {samples[row]} of index {difference.index} "
            f"with seed {seed}: {error.cause}."
        ) from None
    pairs = values.mean(axis=0)
    rows = np.concatenate([signed_sum(difference, pairs)[None], pairs])
    stride = sampler.replicates
    replicates = [rows[..., (r - samples.start) % stride :: stride] for r in range(stride)]
    return Tally(
        Moments.of(rows),
        twin_spread=np.sum((values[0] - pairs) ** 2, axis=-1),
        replicate_sums=np.stack([part.sum(axis=-1) for part in replicates], axis=-1),
        replicate_counts=np.array([part.shape[-1] for part in replicates]),
        zeros=np.sum(rows[0] == 0, axis=-1),
        seconds=perf_counter() - model.setup_seconds() - start,
    )


def evaluate(model: Model, sampler: Sampler, difference: Difference, points: Floats) -> Floats:
    """The solves of a difference, as (sample or twin, solve, quantity, point)."""
    count, quantities = len(points), len(model.quantities)
    if sampler.has_twin(difference, difference.terms):
        points = np.vstack([points, reflected(points, difference.old_terms)])
    values = np.empty((len(points) // count, len(difference.solves), quantities, count))
    for number, (_, level, terms) in enumerate(difference.solves):
        batch = points[: count * (1 + sampler.has_twin(difference, terms)), :terms]
        batch.flags.writeable = False  # the next solve needs the same points
        result = _checked(model, level, batch)
        values[:, number] = result.reshape(-1, count, quantities).transpose(0, 2, 1)
    return values


def signed_sum(difference: Difference, solves: Floats) -> Floats:
    """The difference, from its solves along the first axis."""
    terms = (solve.sign * values for solve, values in zip(difference.solves, solves, strict=True))
    return np.asarray(sum(terms))


def _checked(model: Model, level: Level, points: Floats) -> Floats:
    values = np.asarray(model.evaluate(level, points), dtype=float)
    if values.ndim == 1:
        values = values[:, None]
    if values.shape != (shape := (len(points), len(model.quantities))):
        raise InputError(
            f"{model.name}: evaluate gave shape {values.shape}, not (samples, quantities) {shape}."
        )
    if not np.isfinite(values).all():
        raise SampleError(int(np.isfinite(values).all(axis=1).argmin()), "its value is not finite")
    return values
