"""A mesh as plain arrays, which can be refined, and sent between ranks."""

from collections.abc import Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.mesh.groups import Group, find_groups, missing_group
from mifem_dolfinx.mesh.simplices import edge_lengths
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.files import folded

_CHUNK = 4096  # So many cells are measured at once, so that the temporaries stay in cache.


@dataclass(frozen=True, eq=False)
class Triangulation:
    """A mesh of triangles or tetrahedra.

    The points of triangles in a plane z = `height` have two coordinates, and all others have three.
    """

    points: Floats
    cells: Ints
    boundary: Ints
    """The facets that have only one cell, as a row of points for each."""
    groups: tuple[Group, ...] = ()
    """The physical groups, which may overlap."""
    height: float = 0.0
    bulges: Floats | None = None
    """The vector from the midpoint of each edge's chord to its arc, as (cell, edge, coordinate).

    It is None if the mesh is straight.
    """
    patches: tuple[Group, ...] = ()
    """The simplices on each curved entity of a `.geo` script, numbered as the entity."""
    notes: tuple[str, ...] = ()
    """Remarks for the user on how the mesh was read."""

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.cells.shape[1] - 1

    @cached_property
    def diameter(self) -> float:
        """The diameter of the bounding box."""
        return float(np.linalg.norm([np.ptp(axis) for axis in self.points.T]))

    @cached_property
    def cell_diameters(self) -> Floats:
        """The length of the longest edge of each cell, taken as straight."""
        parts = np.array_split(self.cells, 1 + len(self.cells) // _CHUNK)
        return np.concatenate([edge_lengths(self.points[part]).max(axis=1) for part in parts])

    def group(self, name: str | int, dims: Collection[int]) -> Group:
        """Returns the group of this name or number in one of `dims`, or raises an `InputError`.

        Unless a group has that name, "domain" means all cells, "boundary" means the whole boundary,
        and "all" means the first of these two that `dims` allows.
        """
        if found := find_groups(self.groups, name, dims):
            group = found[0]._replace(members=np.concatenate([part.members for part in found]))
            if len(group.members) == 0:
                self._refuse_empty(name, group)
            elif group.dim < self.dim and group.members.min() < 0:
                raise InputError(
                    f"the group {quoted(name)} does not lie on the sides of the cells. Embed it "
                    "in the geometry, as with Curve{…} In Surface{…}."
                )
            return group
        if self.dim in dims and folded(str(name)) in ("all", "domain"):
            return Group(self.dim, 0, "all", np.arange(len(self.cells)))
        if self.dim - 1 in dims and folded(str(name)) in ("all", "boundary"):
            return Group(self.dim - 1, 0, "boundary", self.boundary)
        raise missing_group(self.groups, name, dims)

    def inside(self, name: str | int) -> np.ndarray:
        """Tells for each cell whether it belongs to the named region."""
        if name not in self._regions:
            self._regions[name] = self.mask(self.group(name, [self.dim]))
        return self._regions[name]

    def mask(self, group: Group) -> np.ndarray:
        """Tells for each cell whether it belongs to a group of cells."""
        inside = np.zeros(len(self.cells), dtype=bool)
        inside[group.members] = True
        return inside

    def components(self) -> Ints:
        """Returns for each point the number of the connected component that it belongs to."""
        first, others = np.repeat(self.cells[:, 0], self.dim), self.cells[:, 1:].ravel()
        links = coo_array((np.ones(len(first)), (first, others)), shape=(len(self.points),) * 2)
        return connected_components(links, directed=False)[1]

    def in_space(self, points: Floats) -> Floats:
        """Returns points of this mesh with three coordinates, adding z = `height` if needed."""
        return np.pad(points, [(0, 0), (0, 3 - points.shape[1])], constant_values=self.height)

    def _refuse_empty(self, name: str | int, group: Group) -> None:
        """Raises the error for a group without members. A `Piece` may have such groups."""
        raise InputError(f"the group {quoted(name)} holds no part of the mesh.")

    @cached_property
    def _regions(self) -> dict[str | int, np.ndarray]:
        """The cache of the masks that `inside` returns."""
        return {}
