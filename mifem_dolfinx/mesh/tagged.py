"""A triangulation as a DOLFINx mesh, with its groups as DOLFINx numbers them."""

from functools import cached_property

import numpy as np
from dolfinx import mesh as dmesh

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.convert import banded_order, dolfinx_mesh
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.pieces import Piece
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Ints


class TaggedMesh:
    """A mesh or a piece of one, on one rank. Its cells are quadratic if they are to be `curved`."""

    def __init__(self, triangulation: Triangulation, curved: bool) -> None:
        self.triangulation, self.dim = triangulation, triangulation.dim
        self.piece = triangulation if isinstance(triangulation, Piece) else None
        self.cells = Cells.of(triangulation, curved)[banded_order(triangulation.cells)]
        """In the order of DOLFINx."""
        self.mesh = dolfinx_mesh(self.cells)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.mesh.topology.create_connectivity(self.dim, self.dim - 1)

    @cached_property
    def boundary(self) -> Ints:
        """The facets that have one cell in the whole mesh."""
        if self.piece:
            return self.entities(Group(self.dim - 1, 0, "", self.piece.boundary))
        return dmesh.exterior_facet_indices(self.mesh.topology)

    def own(self, dim: int, entities: Ints) -> Ints:
        """Those that this rank integrates over. A facet is the lower rank's of its two cells."""
        if self.piece is None:
            return entities
        owners = self.piece.owners[self.cells.numbers]
        if dim == self.dim:
            return entities[owners[entities] == self.piece.cut.rank]
        holders = self.mesh.topology.connectivity(dim, self.dim)
        first, last = holders.offsets[entities], holders.offsets[entities + 1] - 1
        lower = np.minimum(owners[holders.array[first]], owners[holders.array[last]])
        return entities[lower == self.piece.cut.rank]

    def entities(self, group: Group) -> Ints:
        if group.dim == self.dim:
            return np.flatnonzero(np.isin(self.cells.numbers, group.members)).astype(np.int32)
        if group.members is self.triangulation.boundary and self.piece is None:
            return self.boundary
        cells = self.triangulation.cells[self.cells.numbers]
        (near,) = np.nonzero(np.isin(cells, group.members).sum(axis=1) >= self.dim)
        found = sx.rows_among(sx.facets_of(cells[near]), group.members)
        return np.unique(self._facets[near].ravel()[found])

    def sides(self, facets: Ints) -> tuple[Ints, Ints, Ints]:
        """For each cell of each facet: the facet's position, the cell, and its opposite vertex."""
        holders = self.mesh.topology.connectivity(self.dim - 1, self.dim)
        starts, stops = holders.offsets[facets], holders.offsets[facets + 1]
        owners, second = np.nonzero(starts[:, None] + [0, 1] < stops[:, None])
        cells = holders.array[starts[owners] + second]
        return owners, cells, (self._facets[cells] == facets[owners, None]).argmax(axis=1)

    @property
    def _facets(self) -> Ints:
        """(cell, opposite vertex)"""
        return self.mesh.topology.connectivity(self.dim, self.dim - 1).array.reshape(
            -1, self.dim + 1
        )
