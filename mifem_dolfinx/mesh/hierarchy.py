"""The meshes of all levels, each built when it is first asked for."""

from functools import cached_property
from itertools import count
from math import dist

import numpy as np
from scipy.sparse import csr_array, eye_array

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.geometry import Geometry
from mifem_dolfinx.mesh.grading import Grading
from mifem_dolfinx.mesh.refine import bisect, refine_uniformly
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats

_TYPICAL_CELLS = 2000
_UNEVEN = 1.1  # an allowance for levels that grow by uneven steps


class Hierarchy:
    """Nested levels. Each cell of level 0 shrinks by `shrink` a level, and more near a corner."""

    nested = True

    def __init__(self, geometry: Geometry, grading: Grading | None, shrink: float = 0.5) -> None:
        self.geometry, self.grading = geometry, grading
        self.shrink = shrink
        self._meshes = {0: geometry.coarsest}
        self._interpolations: list[csr_array] = []
        self._shares: dict[int, Floats] = {}

    def mesh(self, level: int) -> Triangulation:
        if level not in self._meshes:
            self._meshes[level] = self._build(level)
        return self._meshes[level]

    def interpolations(self, level: int) -> list[csr_array]:
        """The interpolations onto `level`, onto `level` − 1, and so on while they are nested."""
        self.mesh(level)
        return self._interpolations[:level][::-1]

    def shares(self, level: int) -> Floats:
        """Of each cell in the area of its ancestor on level 0, where that steers the bisection."""
        cells = len(self.mesh(level).cells)
        return self._shares.get(level, np.ones(cells))

    def expected_cells(self, level: int) -> float:
        """The size of a level without building it: exact if uniform, and else extrapolated."""
        known = min(level, self._typical_level)
        growth = self.shrink ** (self.mesh(0).dim * (known - level))
        return len(self.mesh(known).cells) * growth * (_UNEVEN if 0 < known < level else 1)

    @property
    def regular(self) -> bool:
        return self.grading is None and self.shrink == 0.5

    @cached_property
    def _typical_level(self) -> int:
        """The first that has its share of cells at the corners."""
        if self.regular:
            return 0
        return next(level for level in count(1) if len(self.mesh(level).cells) > _TYPICAL_CELLS)

    def _widths(self, mesh: Triangulation) -> Floats:
        """The factor that the grading puts on the size of each cell."""
        if self.grading is None:
            return np.ones(len(mesh.cells))
        return self._slack * self.grading.factors(mesh.points[mesh.cells])

    @cached_property
    def _slack(self) -> float:
        """Lets level 0 count as graded, by holding the far cells back for at most one bisection."""
        assert self.grading is not None
        coarsest = self.geometry.coarsest
        return min(2**0.5, 1 / float(self.grading.factors(coarsest.points[coarsest.cells]).min()))

    def _build(self, level: int) -> Triangulation:
        mesh = self.mesh(level - 1)
        if self.regular:
            mesh, interpolation, *_ = refine_uniformly(mesh)
        else:
            interpolation = eye_array(len(mesh.points), format="csr")
            shares = self.shares(level - 1)
            while len(marked := self.too_large(mesh, shares, level)):
                mesh, step, parents, parts = bisect(mesh, marked)
                interpolation, shares = step @ interpolation, shares[parents] * parts
            self._shares[level] = shares
        self._interpolations[level - 1 :] = [csr_array(interpolation)]
        return self.geometry.snapped(mesh)

    def too_large(self, mesh: Triangulation, shares: Floats, level: int) -> np.ndarray:
        """The cells that `level` has to bisect."""
        allowed = (self.shrink**level * self._widths(mesh)) ** 2
        (marked,) = np.nonzero(shares > allowed * (1 + 1e-9))
        vertices = mesh.points[mesh.cells[marked]]
        rounding = 1e-9 * np.abs(vertices).max(axis=(1, 2), initial=1e-3 * mesh.diameter)
        return marked[sx.edge_lengths(vertices).max(axis=1) > rounding]


class Remeshed(Hierarchy):
    """Gmsh meshes each level afresh, so the levels are not nested."""

    nested = False

    @property
    def regular(self) -> bool:
        return False

    def _build(self, level: int) -> Triangulation:
        coarsest, corners = self.mesh(0), []
        if grading := self.grading:
            places = coarsest.in_space(grading.corners).tolist()
            corners = list(zip(places, grading.exponents, grading.reaches, strict=True))

        def size(x: tuple[float, ...], coarse: float) -> float:
            h = graded = self.shrink**level * coarse
            for corner, exponent, reach in corners:
                # The innermost cell is as large as its distance from the corner.
                least = max((h / reach) ** (1 / (1 - exponent)), 1e-6)
                graded = min(graded, h * max(dist(x, corner) / reach, least) ** exponent)
            return graded

        mesh = self.geometry.remeshed(size)
        if len(mesh.cells) < len(coarsest.cells) * self.shrink ** (-coarsest.dim * level) / 4:
            raise InputError(
                f"mesh.refinement: Gmsh does not make level {level} finer, as happens with "
                'extruded layers. Use refinement = "nested".'
            )
        return mesh
