"""A triangulation as a DOLFINx mesh, with its groups as DOLFINx numbers them."""

from functools import cached_property, reduce

import numpy as np
from dolfinx import mesh as dmesh

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.convert import dolfinx_mesh
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.ordering import banded_order
from mifem_dolfinx.mesh.pieces import Piece
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Ints


class TaggedMesh:
    """A mesh, or a piece of one, as a DOLFINx mesh on one rank.

    Its cells are quadratic if `curved` is true and the triangulation is curved.
    """

    def __init__(self, triangulation: Triangulation, curved: bool) -> None:
        self.triangulation, self.dim = triangulation, triangulation.dim
        self.piece = triangulation if isinstance(triangulation, Piece) else None
        self.cells = Cells.of(triangulation, curved)[banded_order(triangulation.cells)]
        """The cells in the order of DOLFINx."""
        self.mesh = dolfinx_mesh(self.cells)
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        self.mesh.topology.create_connectivity(self.dim, self.dim - 1)

    @cached_property
    def boundary(self) -> Ints:
        """The facets that have only one cell in the whole mesh."""
        if self.piece:
            return self.entities(Group(self.dim - 1, 0, "", self.piece.boundary))
        return dmesh.exterior_facet_indices(self.mesh.topology)

    def own(self, dim: int, entities: Ints) -> Ints:
        """Returns those of the cells or facets that this rank owns, and so integrates over.

        A facet belongs to the lower of the ranks that own its two cells.
        """
        if self.piece is None:
            return entities
        owners = self.piece.owners[self.cells.numbers]
        if dim == self.dim:
            return entities[owners[entities] == self.piece.cut.rank]
        facet_to_cells = self.mesh.topology.connectivity(dim, self.dim)
        first, last = facet_to_cells.offsets[entities], facet_to_cells.offsets[entities + 1] - 1
        lower = np.minimum(owners[facet_to_cells.array[first]], owners[facet_to_cells.array[last]])
        return entities[lower == self.piece.cut.rank]

    def entities(self, group: Group) -> Ints:
        """Returns DOLFINx's numbers of the cells or facets of a group."""
        if group.dim == self.dim:
            inside = self.triangulation.mask(group)
            return np.flatnonzero(inside.take(self.cells.numbers)).astype(np.int32)
        if group.members is self.triangulation.boundary and self.piece is None:
            return self.boundary
        cells = self.triangulation.cells
        on_group = np.zeros(len(self.triangulation.points), np.int8)
        on_group[group.members] = 1
        corners = reduce(np.add, on_group.take(cells).T)
        (near,) = np.nonzero(corners.take(self.cells.numbers) >= self.dim)
        found = sx.rows_among(sx.facets_of(cells[self.cells.numbers[near]]), group.members)
        return np.unique(self._facets[near].ravel()[found])

    def sides(self, facets: Ints) -> tuple[Ints, Ints, Ints]:
        """Returns three arrays with an entry for each cell of each facet.

        They hold the facet's position in `facets`, the cell, and the cell's local number of the
        vertex opposite the facet.
        """
        facet_to_cells = self.mesh.topology.connectivity(self.dim - 1, self.dim)
        starts, stops = facet_to_cells.offsets[facets], facet_to_cells.offsets[facets + 1]
        positions, second = np.nonzero(starts[:, None] + [0, 1] < stops[:, None])
        cells = facet_to_cells.array[starts[positions] + second]
        return positions, cells, (self._facets[cells] == facets[positions, None]).argmax(axis=1)

    @property
    def _facets(self) -> Ints:
        """DOLFINx's numbers of the facets of each cell, as (cell, opposite vertex)."""
        cell_to_facets = self.mesh.topology.connectivity(self.dim, self.dim - 1)
        return cell_to_facets.array.reshape(-1, self.dim + 1)
