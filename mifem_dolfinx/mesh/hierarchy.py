"""The meshes of all levels, each built when it is first asked for."""

from functools import cached_property
from itertools import count

import numpy as np
from scipy.sparse import csr_array, eye_array

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.geometry import Geometry
from mifem_dolfinx.mesh.grading import Grading
from mifem_dolfinx.mesh.mesher.meshing import Sizes
from mifem_dolfinx.mesh.refine import bisect, refine_uniformly
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats

DEEPEST = 50
"""No finer level fits any machine, and its size may overflow."""

# A level with more cells than this is taken to have its share of cells at the corners, so that the
# sizes of finer levels can be extrapolated from it.
_TYPICAL_CELLS = 2000
# An extrapolated size is raised by this factor, as an allowance for levels that grow unevenly.
_UNEVEN_GROWTH = 1.1
# A cell may exceed its allowed area by this fraction, so that rounding does not cause a bisection.
_AREA_TOLERANCE = 1e-9
# A cell is not bisected once its edges are down to this fraction of its coordinates, as rounding
# would spoil its shape. Near the origin, the coordinates count as a fraction of the diameter.
_SHORTEST_EDGE = 1e-9
_LEAST_COORDINATE = 1e-3
# A remeshed level with less than this fraction of the expected cells shows that Gmsh has ignored
# the sizes.
_LEAST_CELL_FRACTION = 0.25


class Hierarchy:
    """A hierarchy of nested meshes.

    The cells shrink by the factor `shrink` from each level to the next, and more near a corner.
    """

    nested = True

    def __init__(self, geometry: Geometry, grading: Grading | None, shrink: float = 0.5) -> None:
        self.geometry, self.grading = geometry, grading
        self.shrink = shrink
        self._meshes = {0: geometry.coarsest}
        self._interpolations: list[csr_array] = []
        self._shares: dict[int, Floats] = {}

    def mesh(self, level: int) -> Triangulation:
        """Returns the mesh of a level, which is built on the first call."""
        if level not in self._meshes:
            self._meshes[level] = self._build(level)
        return self._meshes[level]

    def interpolations(self, level: int) -> list[csr_array]:
        """Returns the interpolations onto `level`, onto `level` − 1, and so on down to level 1.

        Each starts from the next coarser level. The list is empty if the levels are not nested.
        """
        self.mesh(level)
        return self._interpolations[:level][::-1]

    def shares(self, level: int) -> Floats:
        """Returns each cell's area as a fraction of the area of its ancestor on level 0.

        The fractions steer the bisection. On a level that is not built by bisection they are all 1.
        """
        cells = len(self.mesh(level).cells)
        return self._shares.get(level, np.ones(cells))

    def expected_cells(self, level: int) -> float:
        """Returns the number of cells of a level, building no level beyond `_typical_level`.

        The number is exact under uniform refinement, and is otherwise extrapolated.
        """
        known = min(level, self._typical_level)
        growth = self.shrink ** (self.mesh(0).dim * (known - level))
        return len(self.mesh(known).cells) * growth * (_UNEVEN_GROWTH if 0 < known < level else 1)

    def is_adapted(self, level: int) -> bool:
        """Tells whether a level has been refined locally, and follows no rule."""
        return False

    @property
    def regular(self) -> bool:
        """Whether each level is the uniform refinement of the one before."""
        return self.grading is None and self.shrink == 0.5

    @cached_property
    def _typical_level(self) -> int:
        """The first level that has its share of cells at the corners."""
        if self.regular:
            return 0
        return next(level for level in count(1) if len(self.mesh(level).cells) > _TYPICAL_CELLS)

    def _size_factors(self, mesh: Triangulation) -> Floats:
        """Returns the factor that the grading puts on the size of each cell."""
        if self.grading is None:
            return np.ones(len(mesh.cells))
        return self._slack * self.grading.factors(mesh.points[mesh.cells])

    @cached_property
    def _slack(self) -> float:
        """The factor on all graded sizes that lets level 0 count as graded.

        It holds the cells far from the corners back for at most one bisection.
        """
        assert self.grading is not None
        coarsest = self.geometry.coarsest
        return min(2**0.5, 1 / float(self.grading.factors(coarsest.points[coarsest.cells]).min()))

    def _build(self, level: int) -> Triangulation:
        """Refines the level before, and records the interpolation from it."""
        mesh = self.mesh(level - 1)
        if self.regular:
            mesh, interpolation, *_ = refine_uniformly(mesh)
        else:
            interpolation = eye_array(len(mesh.points), format="csr")
            shares = self.shares(level - 1)
            marked = self.too_large(mesh, shares, level)
            while len(marked):
                mesh, step, parents, parts = bisect(mesh, marked)
                interpolation, shares = step @ interpolation, shares[parents] * parts
                marked = self.too_large(mesh, shares, level)
            self._shares[level] = shares
        self._interpolations[level - 1 :] = [csr_array(interpolation)]
        return self.geometry.snapped(mesh)

    def too_large(self, mesh: Triangulation, shares: Floats, level: int) -> np.ndarray:
        """Returns the numbers of the cells that must be bisected to reach the sizes of `level`."""
        allowed = (self.shrink**level * self._size_factors(mesh)) ** 2
        (marked,) = np.nonzero(shares > allowed * (1 + _AREA_TOLERANCE))
        vertices = mesh.points[mesh.cells[marked]]
        magnitude = np.abs(vertices).max(axis=(1, 2), initial=_LEAST_COORDINATE * mesh.diameter)
        rounding = _SHORTEST_EDGE * magnitude
        return marked[sx.edge_lengths(vertices).max(axis=1) > rounding]


class Remeshed(Hierarchy):
    """A hierarchy in which Gmsh meshes each level afresh, so that the levels are not nested."""

    nested = False

    @property
    def regular(self) -> bool:
        """False, because no level is a refinement of another."""
        return False

    def _build(self, level: int) -> Triangulation:
        """Has Gmsh mesh the geometry with the cell sizes of this level."""
        coarsest, corners = self.mesh(0), []
        if grading := self.grading:
            places = coarsest.in_space(grading.corners).tolist()
            corners = list(zip(places, grading.exponents, grading.reaches, strict=True))

        mesh = self.geometry.remeshed(Sizes(self.shrink**level, corners))
        expected = len(coarsest.cells) * self.shrink ** (-coarsest.dim * level)
        if len(mesh.cells) < _LEAST_CELL_FRACTION * expected:
            raise InputError(
                f"mesh.refinement: Gmsh does not make level {level} finer, as happens with "
                'extruded layers. Use refinement = "nested".'
            )
        return mesh
