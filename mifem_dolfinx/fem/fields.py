"""The mean and the variance of u, by the multi-index sum over the samples of a finished run.

With c the solution for the mean coefficient, each level sums u − c and its square at its own nodes.
The sums of all levels are then evaluated on one mesh, and added. A level that is split does this
for each sample, on the finest mesh that is not.
"""

from collections.abc import Callable
from functools import cache, lru_cache, partial, reduce
from operator import add

import dolfinx
import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.mesh.grids import Grid, grid_of
from mifem_dolfinx.mesh.refine import refine_uniformly
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.sampling.chunks import Chunk
from mifem_dolfinx.sampling.differences import Plan
from mifem_dolfinx.sampling.draw import batches, sample_points
from mifem_dolfinx.sampling.ledger import Ledger
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.tally import LevelSums
from mifem_dolfinx.support.arrays import Floats


class Fields:
    """Solves the samples of a run again, for the mean and the variance of u."""

    def __init__(
        self,
        model: FiniteElementModel,
        sampling: Sampling,
        pool: Pool,
        ledger_for: Callable[[str], Ledger[LevelSums]],
    ) -> None:
        """`ledger_for` takes a name for the layout of the values, and returns their ledger."""
        self._model, self._sampling, self._pool = model, sampling, pool
        self._ledger_for = ledger_for
        # Locating the output points on each level is slow, and serves until the finest changes.
        self._nodal_values = lru_cache(maxsize=1)(partial(_NodalValues, model, pool))

    def of(self, counts: Plan) -> Grid | None:
        """Solves what the ledger lacks, and returns the fields on the root. It is collective."""
        model, sampling = self._model, self._sampling
        finest = max(difference.level[0] for difference in counts)
        whole = model.splits.finest_whole(finest)
        split = f", split after level {whole}" if model.is_split((finest,)) else ""
        # DOLFINx numbers the nodes, and the weights depend on the purpose.
        ledger = self._ledger_for(f"DOLFINx {dolfinx.__version__}{split}{sampling.purpose}")
        levels = self._nodal_values(whole)

        def sums(chunk: Chunk) -> LevelSums:
            difference, samples = chunk
            points, weights = sample_points(sampling.sampler, sampling.seed, difference, samples)
            parts = (
                LevelSums({level: sign * len(samples) * levels.moments(level, batch, weights)})
                for (sign, (level,), _), batch in batches(sampling.sampler, difference, points)
            )
            return reduce(add, parts)

        sampling.progress.stage("fields")
        sampling.fill(ledger, counts, sums)
        return _added_up(levels, counts, self._pool, ledger)


def _added_up(
    levels: "_NodalValues", counts: Plan, pool: Pool, ledger: Ledger[LevelSums]
) -> Grid | None:
    """Returns on the root the mesh with the mean and the variance at its points."""
    finest = max(difference.level[0] for difference in counts)
    found: list[Grid] = []

    def add_up() -> None:
        if pool.rank < pool.group.size:
            middle = pool.group.gather(lambda: levels.middle(finest))[0]
        if pool.rank == 0:
            means = reduce(add, (ledger[d].reached[n] / n for d, n in counts.items()))
            parts = (levels.at_points(*pair) for pair in sorted(means.levels.items()))
            first, second = reduce(add, parts).T
            values = {"mean": middle + first, "variance": np.maximum(second - first**2, 0)}
            found.append(grid_of(levels.mesh())._replace(at_points=values))

    pool.gather(add_up)
    return found[0] if found else None


class _NodalValues:
    """Takes functions on any level to the points of the output mesh.

    Those are the vertices of level `whole`, and for higher degrees also the middles of its edges.
    """

    def __init__(self, model: FiniteElementModel, pool: Pool, whole: int) -> None:
        self._model, self._group, self._whole = model, pool.group, whole
        self.mesh, self._centre = cache(self._mesh), cache(self._solve_for_centre)
        self._evaluation = cache(self._locate)

    def moments(self, level: int, points: Floats, weights: Floats | None) -> Floats:
        """Returns the means of u − c and of its square over some samples.

        The layout is (random unknown, 2), or (point, 2) for a level that is split.
        """
        c, factors = self._centre(level), self._model.inputs.factors(points)
        blocks = self._model.levels.evaluator((level,)).solutions(factors)
        weights = np.resize(1.0 if weights is None else weights, len(points))  # partners follow
        sums, first = np.zeros((2, len(c))), 0
        for u in blocks:
            own, first = weights[first : first + len(u), None], first + len(u)
            sums += np.sum([own * (u - c), own * (u - c) ** 2], axis=1)
        means = sums.T / len(points)
        return self._evaluated(level, means) if self._model.is_split((level,)) else means

    def at_points(self, level: int, moments: Floats) -> Floats:
        """Takes a sum of `moments` to the output points, unless it is there already."""
        return moments if self._model.is_split((level,)) else self._evaluated(level, moments)

    def middle(self, level: int) -> Floats:
        """Returns c of the finest level at the points. Those of the others cancel in the sum."""
        return self._evaluated(level, self._centre(level)[:, None], lifted=True)[:, 0]

    def _evaluated(self, level: int, free: Floats, lifted: bool = False) -> Floats:
        """Returns functions at the points, with the fixed Dirichlet values if `lifted`."""
        if level < 0:  # the squares are interpolated too, alike in both differences of the level
            free, level = self._model.levels.below[level].on_level_0(free), 0
        forms = self._model.levels[level,].discretisation
        nodal = np.zeros((forms.size, free.shape[1]))
        if lifted:
            nodal[:] = forms.g0[:, None]
        nodal[forms.free] = free[: len(forms.free)]
        nodal[forms.varying] += free[len(forms.free) :]
        values = self._evaluation(level) @ nodal
        return np.sum(self._group.share(values), axis=0) if forms.mesh.piece else values

    def _mesh(self) -> Triangulation:
        mesh = self._model.hierarchy.mesh(self._whole)
        return refine_uniformly(mesh).fine if self._model.problem.degree > 1 else mesh

    def _solve_for_centre(self, level: int) -> Floats:
        return next(self._model.levels.evaluator((level,)).solutions(np.empty((1, 0))))[0].copy()

    def _locate(self, level: int) -> csr_array:
        return self._model.levels[level,].discretisation.evaluation(
            self.mesh().points, near_enough=1
        )
