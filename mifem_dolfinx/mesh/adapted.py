"""A hierarchy whose finer levels are refined locally, in steps that someone else chooses."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array, diags_array, vstack

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.bisection import bisect_in_order, edges_to_halve
from mifem_dolfinx.mesh.geometry import Geometry
from mifem_dolfinx.mesh.grading import Grading
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

# No cell is bisected once its edges are down to this fraction of its coordinates. Rounding then
# moves its vertices by a thousandth of its size.
_SHORTEST_EDGE = 1e-13
# A grid of the V-cycle has at most this share of the points of the one above it, where it can.
_COARSENING = 0.4

type Steps = Sequence[Ints]
"""The keys of the edges that are halved on the way to a level, in their order, for each step."""


def divisible(mesh: Triangulation) -> np.ndarray:
    """Tells for each cell whether it is still much larger than the rounding of its vertices."""
    return mesh.cell_diameters > _SHORTEST_EDGE * np.abs(mesh.points).max()


class Stage(NamedTuple):
    """A mesh on its way from one level to the next."""

    mesh: Triangulation
    depths: Floats
    """For each cell, how often the volume of its ancestor on level 0 has been halved."""
    steps: tuple[Ints, ...] = ()
    """The steps since the last level."""

    def after(self, ordered: Ints, geometry: Geometry) -> tuple["Stage", Ints]:
        """Returns the stage after one more step, and the parent of each of its cells."""
        fine, _, parents, shares = bisect_in_order(self.mesh, ordered)
        depths = self.depths[parents] - np.round(np.log2(shares))
        # Each step snaps, or the next would put its points on a parabola and not on the geometry.
        return Stage(geometry.snapped(fine), depths, (*self.steps, ordered)), parents

    def deepened(self, wanted: Floats, geometry: Geometry, metric: Floats | None = None) -> "Stage":
        """Returns the stage in which each cell's descendants have the depth `wanted` at least.

        Cells tend to become round in the `metric`.
        """
        stage, wanted = self, np.where(divisible(self.mesh), wanted, 0)
        while (missing := wanted - stage.depths).max() >= 1:
            ordered = edges_to_halve(stage.mesh, missing >= 1, missing >= stage.mesh.dim, metric)
            stage, parents = stage.after(ordered, geometry)
            wanted = wanted[parents]
        return stage

    def halved(self, geometry: Geometry, metric: Floats | None = None) -> "Stage":
        """Returns the stage with every cell halved in every direction."""
        return self.deepened(self.depths + self.mesh.dim, geometry, metric)


class Adapted(Hierarchy):
    """Nested meshes that are those of a `Hierarchy` up to some level, and are adapted after it."""

    def __init__(self, geometry: Geometry, grading: Grading | None, shrink: float = 0.5) -> None:
        super().__init__(geometry, grading, shrink)
        self._steps: dict[int, Steps] = {}
        self._stages: dict[int, Stage] = {}

    def adapt(self, level: int, steps: Steps, built: Stage | None = None) -> None:
        """Adds the level that these steps lead to. If it is `built`, they are not repeated."""
        self._steps[level] = steps
        if built:
            self._stages[level] = built._replace(steps=())

    def is_adapted(self, level: int) -> bool:
        return any(level >= first for first in self._steps)

    def stage(self, level: int) -> Stage:
        """Returns a level with the depths of its cells. Beyond the last, every cell is halved."""
        if not self.is_adapted(level):
            mesh = super().mesh(level)
            uniform = np.full(len(mesh.cells), float(mesh.dim * level))
            return Stage(mesh, uniform if self.regular else -np.round(np.log2(self.shares(level))))
        if level not in self._steps:
            return self.stage(level - 1).halved(self.geometry)._replace(steps=())
        if level not in self._stages:
            stage = self.stage(level - 1)
            for ordered in self._steps[level]:
                stage, _ = stage.after(ordered, self.geometry)
            self._stages[level] = stage._replace(steps=())
        return self._stages[level]

    def mesh(self, level: int) -> Triangulation:
        return self.stage(level).mesh if self.is_adapted(level) else super().mesh(level)

    def expected_cells(self, level: int) -> float:
        if not self.is_adapted(level):
            return super().expected_cells(level)
        known = min(level, max(self._steps))
        return len(self.mesh(known).cells) * self.shrink ** (self.mesh(0).dim * (known - level))

    def interpolations(self, level: int) -> list[csr_array]:
        """Returns interpolations that coarsen everywhere alike, as square matrices on all points.

        The levels themselves would not do for a V-cycle, since one may halve a cell many times. But
        a point lies between its parents, so any set of points that holds the parents of its members
        spans a subspace. Each grid drops the points that are nobody's parent any more.
        """
        if not self.is_adapted(level):
            return super().interpolations(level)
        parents = self._parents(level)
        kept, found = np.ones(parents.shape[0], dtype=bool), list[csr_array]()
        has_parents = np.diff(parents.indptr) > 0
        while True:
            size, step = kept.sum(), diags_array(kept.astype(float), format="csr")
            for _ in range(self.mesh(0).dim):
                childless = kept & has_parents & (parents.T @ kept == 0)
                kept = kept & ~childless
                step = step @ (diags_array(kept * 1.0) + diags_array(childless * 1.0) @ parents)
                if kept.sum() <= _COARSENING * size:
                    break
            if kept.sum() == size:
                return found
            step.eliminate_zeros()
            found.append(csr_array(step))

    def _parents(self, level: int) -> csr_array:
        """Returns the matrix that interpolates each point from those between which it arose."""
        size, first = len(self.mesh(level).points), min(self._steps)
        blocks = [csr_array((len(self.mesh(0).points), size))]
        for step in super().interpolations(first - 1)[::-1]:
            new = step[step.shape[1] :]
            blocks.append(csr_array((new.data, new.indices, new.indptr), (new.shape[0], size)))
        for ordered in (step for n in range(first, level + 1) for step in self._steps[n]):
            ends = np.column_stack(sx.edge_ends(np.sort(ordered))).ravel()
            rows = np.full(len(ends), 0.5), ends, np.arange(0, len(ends) + 1, 2)
            blocks.append(csr_array(rows, (len(ordered), size)))
        return csr_array(vstack(blocks))
