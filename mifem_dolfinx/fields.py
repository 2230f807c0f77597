"""The mean and the variance of u, by the multi-index sum over the samples of a finished run.

With c the solution for the mean coefficient, each level sums u − c and its square at its own nodes.
The sums of all levels are then evaluated on one mesh, and added.
"""

from collections import defaultdict
from functools import cache
from itertools import batched

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.estimator.draw import batches, sample_points
from mifem_dolfinx.estimator.model import Level
from mifem_dolfinx.estimator.sampling import Chunk, Sampling
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.mesh.refine import refine_uniformly
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.report.output import Fields
from mifem_dolfinx.solve.model import FiniteElementModel

_CHUNKS_PER_RANK = 4  # between two merges: each returns whole fields


def estimate_fields(
    model: FiniteElementModel, sampling: Sampling, summary: Summary, ranks: Ranks
) -> Fields | None:
    """Collective. Only the root gets them."""

    @cache
    def centre(level: Level) -> Floats:
        return next(model.level(level).solutions(np.empty((1, 0))))[0].copy()

    def draw(task: tuple[int, Chunk]) -> list[tuple[Level, Floats]]:
        """For each solve, its part of E[u − c] and E[(u − c)²] at the free unknowns."""
        number, (difference, samples) = task
        sampling.progress.advance(number / len(chunks))
        parts: list[tuple[Level, Floats]] = []
        points = sample_points(sampling.sampler, sampling.seed, difference, samples)
        for (sign, level, _), batch in batches(sampling.sampler, difference, points):
            c, sums = centre(level), np.zeros((2, len(centre(level))))
            for block in model.level(level).solutions(model.expansion.factors(batch)):
                sums += np.sum([block - c, (block - c) ** 2], axis=1)
            share = sign * len(samples) / summary.tallies[difference].count
            parts.append((level, share * sums / len(batch)))
        return parts

    sampling.progress.stage("fields")
    chunks = list(sampling.chunks({d: range(tally.count) for d, tally in summary.tallies.items()}))
    sums: dict[Level, Floats] = defaultdict(lambda: np.zeros((2, 1)))
    for tasks in batched(enumerate(chunks), _CHUNKS_PER_RANK * ranks.size):
        for level, part in (pair for parts in ranks.map(draw, tasks) for pair in parts):
            sums[level] = sums[level] + part

    found: list[Fields] = []
    finest = max(sums)
    ranks.on_root(lambda: found.append(_on_one_mesh(model, sums, finest, centre(finest))))
    return found[0] if found else None


def _on_one_mesh(
    model: FiniteElementModel, sums: dict[Level, Floats], finest: Level, centre: Floats
) -> Fields:
    """At the points of the finest level, and for higher degrees at the middles of its edges too."""
    mesh = model.hierarchy.mesh(*finest)
    if model.problem.degree > 1:
        mesh = refine_uniformly(mesh).fine
    total = np.zeros((len(mesh.points), 3))
    for level, moments in sorted(sums.items()):
        forms = model.level(level).forms
        nodal = np.zeros((forms.size, 3))
        nodal[forms.free, :2] = moments.T
        if level == finest:  # the centres of the other levels cancel in the sum
            nodal[:, 2] = forms.g.x.array
            nodal[forms.free, 2] = centre
        total += forms.evaluation(locate(forms.mesh.cells, mesh.points, near_enough=1)) @ nodal
    first, second, middle = total.T
    return Fields(mesh, middle + first, np.maximum(second - first**2, 0))
