"""The mean and the variance of u with their standard errors, by the multi-index sum of a run.

With c the solution for the mean coefficient, each solve that gives the quantities also adds u − c
and its square to sums at the nodes of its level. In the end, the sums of all levels are evaluated
on one mesh, and added. A level that is split does this for each sample, on the finest mesh that is
not.
"""

from collections.abc import Callable, Mapping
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
from mifem_dolfinx.sampling.differences import Difference, Plan, Solve
from mifem_dolfinx.sampling.field_sums import FieldRecord, FieldSums, LevelSums, group_sizes
from mifem_dolfinx.sampling.ledger import Ledger
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support.arrays import Floats, Ints, quotient

# For each cell of the output: to take one level's sums to its points, and to write and draw it.
_SECONDS_OF_A_LEVEL, _SECONDS_OF_THE_FILES = 1e-6, 7e-6

type Groups = list[tuple[int, LevelSums]]
"""The number of samples and the sums of each group of one difference."""


class Fields:
    """Sums u over the samples that a run draws from now on, and makes the fields of the sums."""

    def __init__(
        self,
        model: FiniteElementModel,
        sampling: Sampling,
        pool: Pool,
        ledger_for: Callable[[str], Ledger[FieldSums]],
        eager: bool = False,
    ) -> None:
        """`ledger_for` takes a name for the layout of the values, and returns their ledger.

        `FieldRecord` says what `eager` means.
        """
        self._model, self._sampling, self._pool = model, sampling, pool
        # Locating the output points on each level is slow, and serves until the finest changes.
        self._nodal_values = lru_cache(maxsize=1)(partial(_NodalValues, model, pool))
        # DOLFINx numbers the nodes in the order of the cells. The weights depend on the purpose.
        split = ", with split levels" if model.splits.group else ""
        numbering = f"DOLFINx {dolfinx.__version__}, breadth first"
        ledger = ledger_for(f"{numbering}, in groups{split}{sampling.purpose}")
        solver = partial(_solve_and_sum, model, self._nodal_values)
        self._record = sampling.fields = FieldRecord(
            solver, ledger, eager, partial(_closing_seconds, model)
        )

    def of(self, counts: Plan, hurried: bool = False) -> Grid | None:
        """Solves what the ledger lacks, and returns the fields on the root. It is collective.

        After a signal they are `hurried`, and only get its few seconds of grace. A run whose ranks
        form groups then has none.

        Raises:
            StoppedError: A signal has come, and samples are lacking or the grace is over.
        """
        model, pool, found = self._model, self._pool, list[Grid]()
        finest = max(difference.level[0] for difference in counts)
        levels = self._nodal_values(model.splits.finest_whole(finest))
        self._sampling.progress.stage("fields")
        self._sampling.complete_fields(counts)

        def add_up() -> None:
            if pool.rank < pool.group.size:
                middle = pool.group.gather(lambda: levels.middle(finest))[0]
            if pool.rank == 0:
                groups = {d: self._groups(d, count) for d, count in counts.items()}
                values = _statistics(groups, middle, levels.at_points)
                found.append(grid_of(levels.mesh())._replace(at_points=values))

        def within_the_grace() -> None:
            if pool.rank == 0:
                with pool.stoppable(patient=True):
                    add_up()

        if not hurried:
            pool.gather(add_up)
        elif pool.group.size == 1:  # a rank could not leave its group alone in time
            pool.gather(within_the_grace)
        return found[0] if found else None

    def _groups(self, difference: Difference, count: int) -> Groups:
        sums = self._record.ledger[difference].reached[count].groups
        sizes = group_sizes(count, self._sampling.sampler.replicates)
        return [(size, sums.get(group, LevelSums({}))) for group, size in sizes]


def _closing_seconds(model: FiniteElementModel, finest: int) -> float:
    """Returns the modelled time that the fields take after the last sample."""
    cells = model.expected_cells((model.splits.finest_whole(finest),))
    if model.problem.degree > 1:
        cells *= 2 ** model.hierarchy.mesh(0).dim
    return cells * (_SECONDS_OF_A_LEVEL * (finest + 1) + _SECONDS_OF_THE_FILES)


def _solve_and_sum(
    model: FiniteElementModel,
    nodal_values: Callable[[int], "_NodalValues"],
    solve: Solve,
    points: Floats,
    groups: Ints,
    weights: Floats,
) -> tuple[Floats, FieldSums]:
    """Returns the quantities, and each group's weighted sums of u − c and of its square.

    Their layout is (random unknown, 2), or (point, 2) for a level that is split.
    """
    if solve.terms == 0:  # u is c
        return model.evaluate(solve.level, points), FieldSums({})
    (level,), met = solve.level, np.flatnonzero(np.bincount(groups))
    c, shares = model.centre(level), np.where(groups == met[:, None], weights, 0)
    sums, first = np.zeros((2, len(met), len(c))), 0

    def add_block(u: Floats) -> None:
        nonlocal first
        own, first = shares[:, first : first + len(u)], first + len(u)
        distances = u - c
        sums[0] += own @ distances
        sums[1] += own @ np.square(distances, out=distances)

    values = model.evaluate(solve.level, points, add_block)
    parts: list[Floats] = [sums[:, number].T.copy() for number in range(len(met))]
    if model.is_split(solve.level):
        output = nodal_values(model.splits.finest_whole(level))
        parts = [output.evaluated(level, part) for part in parts]
    pairs = zip(met.tolist(), parts, strict=True)
    return values, FieldSums({group: LevelSums({level: part}) for group, part in pairs})


def _statistics(
    differences: Mapping[Difference, Groups],
    middle: Floats,
    at_points: Callable[[LevelSums], Floats],
) -> dict[str, Floats]:
    """Returns the arrays of the output, given c of the finest level as the `middle`.

    To first order, the variance E[(u − c)²] − E[u − c]² errs as a mean of (u − c)² − 2 (u − c) ·
    E[u − c] does. The differences are independent, so their squared errors add up.
    """
    means = {d: _mean(groups) for d, groups in differences.items()}
    first, second = at_points(reduce(add, means.values())).T
    squared_errors = np.zeros((2, len(first)))
    for difference, groups in differences.items():
        count, mean = sum(size for size, _ in groups), means[difference]
        for size, sums in groups if mean.levels else ():
            # A lone sample shows no scatter. Its mean square is at least its variance.
            of_u, of_square = at_points(sums / size - mean if count > 1 else sums).T
            share = size / count / max(len(groups) - 1, 1)
            squared_errors[0] += share * of_u**2
            squared_errors[1] += share * (of_square - 2 * first * of_u) ** 2
    of_mean, of_variance = np.sqrt(squared_errors)
    variance = np.maximum(second - first**2, 0)
    std = np.sqrt(variance)
    # The first order fails where the variance is lost in its noise, but |√a − √b| ≤ √|a − b|.
    of_std = quotient(of_variance, np.maximum(2 * std, np.sqrt(of_variance)), 0)
    return {
        "mean": middle + first,
        "variance": variance,
        "std": std,
        "mean_standard_error": of_mean,
        "std_standard_error": of_std,
    }


def _mean(groups: Groups) -> LevelSums:
    return reduce(add, (sums for _, sums in groups)) / sum(size for size, _ in groups)


class _NodalValues:
    """Takes functions on any level to the points of the output mesh.

    Those are the vertices of level `whole`, and for higher degrees also the middles of its edges.
    """

    def __init__(self, model: FiniteElementModel, pool: Pool, whole: int) -> None:
        self._model, self._group, self._whole = model, pool.group, whole
        self.mesh, self._evaluation = cache(self._mesh), cache(self._locate)

    def at_points(self, sums: LevelSums) -> Floats:
        """Adds the levels up, as (point, 2). Those that are split are at the points already."""
        total = np.zeros((len(self.mesh().points), 2))
        for level, part in sorted(sums.levels.items()):
            total += part if self._model.is_split((level,)) else self.evaluated(level, part)
        return total

    def middle(self, level: int) -> Floats:
        """Returns c of the finest level at the points. Those of the others cancel in the sum."""
        return self.evaluated(level, self._model.centre(level)[:, None], lifted=True)[:, 0]

    def evaluated(self, level: int, free: Floats, lifted: bool = False) -> Floats:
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

    def _locate(self, level: int) -> csr_array:
        return self._model.levels[level,].discretisation.evaluation(
            self.mesh().points, near_enough=1
        )
