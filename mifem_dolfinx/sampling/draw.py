"""Evaluates one block of samples of a difference."""

from collections.abc import Iterator
from dataclasses import replace
from time import perf_counter

import numpy as np

from mifem_dolfinx.errors import InputError, SampleError, SolverError
from mifem_dolfinx.sampling.differences import Difference, Solve
from mifem_dolfinx.sampling.model import ExtendedModel, Level, Model
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.samplers import Sampler, antithetic
from mifem_dolfinx.sampling.tally import Block, Tally
from mifem_dolfinx.support.arrays import Floats


def sample_points(
    sampler: Sampler, seed: int, difference: Difference, samples: range
) -> tuple[Floats, Floats | None]:
    """Returns the points of some samples, and their weights if they have any.

    Each index has an independent stream of its own.
    """
    key = [entry % (1 << 32) for entry in difference.index]  # a level may be negative
    stream, terms = np.random.SeedSequence(seed, spawn_key=tuple(key)), difference.terms
    if sampler.stretch is None or terms == 0:
        return sampler.points(stream, samples, terms), None
    points = sampler.points(stream, samples, terms + 1)
    return sampler.stretch.applied(points[:, :-1], points[:, -1])


def draw(
    model: ExtendedModel,
    sampler: Sampler,
    seed: int,
    difference: Difference,
    samples: range,
    records: bool = False,
) -> Tally:
    """Returns the tally of the samples with these numbers, with their values if it `records`.

    Raises:
        SolverError: A sample failed. The message has what it takes to repeat it.
    """
    start = perf_counter() - model.setup_seconds()
    points, weights = sample_points(sampler, seed, difference, samples)
    try:
        values = evaluate(model, sampler, difference, points)
    except SampleError as error:
        partner = "the antithetic partner of " if error.row >= len(samples) else ""
        raise SolverError(
            f"{partner}sample {samples[error.row % len(samples)]} of index {difference.index} "
            f"with seed {seed}: {error.cause}."
        ) from None
    block, centre = Block(values, weights), sampler.stretch.centre if sampler.stretch else None
    return replace(
        tally_of(difference, block, centre, samples.start, sampler.replicates, model.continuous),
        seconds=perf_counter() - model.setup_seconds() - start,
        facts=model.facts(difference.level),
        blocks=(block,) if records else (),
        best_rate=sampler.best_rate,
    )


def tally_of(
    difference: Difference,
    block: Block,
    centre: Floats | None,
    first: int,
    stride: int,
    continuous: bool,
) -> Tally:
    """Returns the sums of a block from sample `first` on, for a rule with `stride` replicates.

    Weights apply to the distance of each quantity from its `centre`.
    """
    values, weights = block
    pair_means = values.mean(axis=0)
    hidden_squares = (values[0] - pair_means) ** 2
    rows = np.concatenate([signed_sum(difference, pair_means)[None], pair_means])
    zeros = np.sum(rows[0] == 0, axis=-1)
    if centre is not None and weights is not None:
        centres = np.zeros((len(rows), len(centre), 1))
        centres[:] = centre[:, None]
        centres[0] *= sum(solve.sign for solve in difference.solves)
        distances = rows - centres
        hidden_squares = weights * (hidden_squares + (1 - weights) * distances[1:] ** 2)
        rows = centres + weights * distances
    replicates = [rows[..., (r - first) % stride :: stride] for r in range(stride)]
    return Tally(
        Moments.of(rows),
        within_pair_squares=np.sum(hidden_squares, axis=-1),
        replicate_sums=np.stack([part.sum(axis=-1) for part in replicates], axis=-1),
        replicate_counts=np.array([part.shape[-1] for part in replicates]),
        zeros=zeros,
        seconds=0.0,
        continuous=continuous,
    )


def evaluate(model: Model, sampler: Sampler, difference: Difference, points: Floats) -> Floats:
    """Returns the solves of a difference, as (sample or its partner, solve, quantity, point)."""
    count, quantities = len(points), len(model.quantities)
    copies = sampler.copies(difference, difference.terms)
    values = np.empty((copies, len(difference.solves), quantities, count))
    for number, (solve, batch) in enumerate(batches(sampler, difference, points)):
        result = _checked_values(model, solve.level, batch)
        values[:, number] = result.reshape(-1, count, quantities).transpose(0, 2, 1)
    return values


def batches(
    sampler: Sampler, difference: Difference, points: Floats
) -> Iterator[tuple[Solve, Floats]]:
    """Yields each solve with its points, followed by their antithetic partners if it needs them."""
    count = len(points)
    if sampler.copies(difference, difference.terms) > 1:
        points = np.vstack([points, antithetic(points, difference.old_terms)])
    for solve in difference.solves:
        batch = points[: count * sampler.copies(difference, solve.terms), : solve.terms]
        batch.flags.writeable = False  # the next solve needs the same points
        yield solve, batch


def signed_sum(difference: Difference, solves: Floats) -> Floats:
    """Returns the difference, from the values of its solves along the first axis."""
    terms = (solve.sign * values for solve, values in zip(difference.solves, solves, strict=True))
    return np.asarray(sum(terms))


def _checked_values(model: Model, level: Level, points: Floats) -> Floats:
    values = np.asarray(model.evaluate(level, points), dtype=float)
    if values.ndim == 1:
        values = values[:, None]
    shape = len(points), len(model.quantities)
    if values.shape != shape:
        raise InputError(
            f"{model.name}: evaluate gave shape {values.shape}, not (samples, quantities) {shape}."
        )
    if not np.isfinite(values).all():
        raise SampleError(int(np.isfinite(values).all(axis=1).argmin()), "its value is not finite")
    return values
