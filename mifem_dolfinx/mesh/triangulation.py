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


@dataclass(frozen=True, eq=False)
class Triangulation:
    """Triangles or tetrahedra. Triangles in a plane z = `height` have two coordinates."""

    points: Floats
    cells: Ints
    boundary: Ints
    """The points of each facet that has one cell."""
    groups: tuple[Group, ...] = ()
    """They may overlap."""
    height: float = 0.0
    bulges: Floats | None = None
    """If curved: from the middle of each chord to its arc, as (cell, edge, coordinate)."""
    patches: tuple[Group, ...] = ()
    """The simplices on each curved entity of a `.geo` script, numbered as the entity."""
    notes: tuple[str, ...] = ()
    """What the user should know about how the mesh was read."""

    @property
    def dim(self) -> int:
        return self.cells.shape[1] - 1

    @cached_property
    def diameter(self) -> float:
        """Of the bounding box."""
        return float(np.linalg.norm(np.ptp(self.points, axis=0)))

    @cached_property
    def cell_diameters(self) -> Floats:
        parts = np.array_split(self.cells, 1 + len(self.cells) // 4096)  # each stays in cache
        return np.concatenate([edge_lengths(self.points[part]).max(axis=1) for part in parts])

    def group(self, name: str | int, dims: Collection[int]) -> Group:
        """Where no group has these names, "all", "domain" and "boundary" mean the whole."""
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
        """Whether each cell belongs to a region."""
        if name not in self._regions:
            self._regions[name] = np.zeros(len(self.cells), dtype=bool)
            self._regions[name][self.group(name, [self.dim]).members] = True
        return self._regions[name]

    def pieces(self) -> Ints:
        """For each point, the number of the connected piece that it belongs to."""
        first, others = np.repeat(self.cells[:, 0], self.dim), self.cells[:, 1:].ravel()
        links = coo_array((np.ones(len(first)), (first, others)), shape=(len(self.points),) * 2)
        return connected_components(links, directed=False)[1]

    def in_space(self, points: Floats) -> Floats:
        """Points of this mesh with three coordinates."""
        return np.pad(points, [(0, 0), (0, 3 - points.shape[1])], constant_values=self.height)

    def _refuse_empty(self, name: str | int, group: Group) -> None:
        raise InputError(f"the group {quoted(name)} holds no part of the mesh.")

    @cached_property
    def _regions(self) -> dict[str | int, np.ndarray]:
        return {}
