"""Evaluates one block of samples of a difference."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from time import perf_counter

import numpy as np

from mifem_dolfinx.errors import InputError, SampleError, SolverError
from mifem_dolfinx.sampling.differences import Difference, Solve
from mifem_dolfinx.sampling.field_sums import FieldSolver, FieldSums, groups_of
from mifem_dolfinx.sampling.model import ExtendedModel, Model
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.samplers import Sampler, antithetic
from mifem_dolfinx.sampling.tally import Block, Tally
from mifem_dolfinx.support.arrays import Floats

type Solver = Callable[[Solve, Floats], Floats]
"""Does one solve at some points in place of `Model.evaluate`, and returns what that would."""


@dataclass(frozen=True)
class Drawn:
    """All that is kept of some samples."""

    tally: Tally
    fields: FieldSums

    def __add__(self, other: "Drawn") -> "Drawn":
        return Drawn(self.tally + other.tally, self.fields + other.fields)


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
    field_solver: FieldSolver | None = None,
) -> Drawn:
    """Returns the tally of the samples with these numbers, with their values if it `records`.

    With a `field_solver`, the same solves give the sums for the fields too.

    Raises:
        SolverError: A sample failed. The message has what it takes to repeat it.
    """
    start, fields = perf_counter() - model.setup_seconds(), FieldSums({})
    points, weights = sample_points(sampler, seed, difference, samples)

    def solve_and_sum(solve: Solve, batch: Floats) -> Floats:
        nonlocal fields
        assert field_solver is not None
        copies = len(batch) // len(samples)  # the partners follow, and share the weights
        shares = solve.sign / copies * (np.ones(len(samples)) if weights is None else weights)
        groups = groups_of(samples, sampler.replicates)
        values, sums = field_solver(solve, batch, np.tile(groups, copies), np.tile(shares, copies))
        fields += sums
        return values

    try:
        values = evaluate(model, sampler, difference, points, field_solver and solve_and_sum)
    except SampleError as error:
        partner = "the antithetic partner of " if error.row >= len(samples) else ""
        raise SolverError(
            f"{partner}sample {samples[error.row % len(samples)]} of index {difference.index} "
            f"with seed {seed}: {error.cause}."
        ) from None
    block, centre = Block(values, weights), sampler.stretch.centre if sampler.stretch else None
    tally = replace(
        tally_of(difference, block, centre, samples.start, sampler.replicates, model.continuous),
        seconds=perf_counter() - model.setup_seconds() - start,
        facts=model.facts(difference.level),
        blocks=(block,) if records else (),
        best_rate=sampler.best_rate,
    )
    return Drawn(tally, fields)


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


def evaluate(
    model: Model,
    sampler: Sampler,
    difference: Difference,
    points: Floats,
    solver: Solver | None = None,
) -> Floats:
    """Returns the solves of a difference, as (sample or its partner, solve, quantity, point)."""
    count, quantities = len(points), len(model.quantities)
    copies = sampler.copies(difference, difference.terms)
    values = np.empty((copies, len(difference.solves), quantities, count))
    for number, (solve, batch) in enumerate(batches(sampler, difference, points)):
        found = solver(solve, batch) if solver else model.evaluate(solve.level, batch)
        result = _checked_values(model, found, len(batch))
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


def _checked_values(model: Model, found: Floats, samples: int) -> Floats:
    values = np.asarray(found, dtype=float)
    if values.ndim == 1:
        values = values[:, None]
    shape = samples, len(model.quantities)
    if values.shape != shape:
        raise InputError(
            f"{model.name}: evaluate gave shape {values.shape}, not (samples, quantities) {shape}."
        )
    if not np.isfinite(values).all():
        raise SampleError(int(np.isfinite(values).all(axis=1).argmin()), "its value is not finite")
    return values
