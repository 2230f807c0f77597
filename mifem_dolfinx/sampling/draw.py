"""Evaluates one chunk of samples of a difference."""

from collections.abc import Iterator
from time import perf_counter

import numpy as np

from mifem_dolfinx.errors import InputError, SampleError, SolverError
from mifem_dolfinx.sampling.differences import Difference, Solve
from mifem_dolfinx.sampling.model import ExtendedModel, Level, Model
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.samplers import Sampler, reflected
from mifem_dolfinx.sampling.tally import Tally
from mifem_dolfinx.support.arrays import Floats


def sample_points(sampler: Sampler, seed: int, difference: Difference, samples: range) -> Floats:
    stream = np.random.SeedSequence(seed, spawn_key=difference.index)
    return sampler.points(stream, samples, difference.terms)


def draw(
    model: Model, sampler: Sampler, seed: int, difference: Difference, samples: range
) -> Tally:
    start = perf_counter() - model.setup_seconds()
    points = sample_points(sampler, seed, difference, samples)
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
        within_pair_squares=np.sum((values[0] - pairs) ** 2, axis=-1),
        replicate_sums=np.stack([part.sum(axis=-1) for part in replicates], axis=-1),
        replicate_counts=np.array([part.shape[-1] for part in replicates]),
        zeros=np.sum(rows[0] == 0, axis=-1),
        seconds=perf_counter() - model.setup_seconds() - start,
        continuous=model.continuous,
        facts=model.facts(difference.level) if isinstance(model, ExtendedModel) else None,
    )


def evaluate(model: Model, sampler: Sampler, difference: Difference, points: Floats) -> Floats:
    """The solves of a difference, as (sample or twin, solve, quantity, point)."""
    count, quantities = len(points), len(model.quantities)
    copies = 1 + sampler.is_antithetic(difference, difference.terms)
    values = np.empty((copies, len(difference.solves), quantities, count))
    for number, (solve, batch) in enumerate(batches(sampler, difference, points)):
        result = _checked(model, solve.level, batch)
        values[:, number] = result.reshape(-1, count, quantities).transpose(0, 2, 1)
    return values


def batches(
    sampler: Sampler, difference: Difference, points: Floats
) -> Iterator[tuple[Solve, Floats]]:
    """Each solve with its points, which their twins follow where it has any."""
    count = len(points)
    if sampler.is_antithetic(difference, difference.terms):
        points = np.vstack([points, reflected(points, difference.old_terms)])
    for solve in difference.solves:
        batch = points[
            : count * (1 + sampler.is_antithetic(difference, solve.terms)), : solve.terms
        ]
        batch.flags.writeable = False  # the next solve needs the same points
        yield solve, batch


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
