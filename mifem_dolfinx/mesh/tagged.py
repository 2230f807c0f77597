"""A DOLFINx mesh with named groups of cells and facets."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx import mesh as dmesh

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.geometry import Triangulation


class Group(NamedTuple):
    dim: int
    entities: Ints


@dataclass(frozen=True)
class TaggedMesh:
    """A whole mesh on one rank. Points are numbered as the nodes of `mesh.geometry`."""

    mesh: dmesh.Mesh
    groups: dict[str, Group]

    @property
    def dim(self) -> int:
        return self.mesh.topology.dim

    @property
    def points(self) -> Floats:
        return self.mesh.geometry.x[:, : self.dim]

    @property
    def cells(self) -> Ints:
        return self.mesh.geometry.dofmaps[0]

    @property
    def x(self) -> ufl.SpatialCoordinate:
        return ufl.SpatialCoordinate(self.mesh)

    @cached_property
    def boundary(self) -> Ints:
        """The facets that have one cell."""
        self.mesh.topology.create_connectivity(self.dim - 1, self.dim)
        return dmesh.exterior_facet_indices(self.mesh.topology)

    def simplices(self, dim: int, entities: Ints | None = None) -> Ints:
        """The points of the given entities of dimension `dim`, or of all: one row each."""
        topology = self.mesh.topology
        topology.create_connectivity(dim, self.dim)
        topology.create_connectivity(self.dim, dim)
        if entities is None:
            entities = np.arange(topology.index_map(dim).size_local, dtype=np.int32)
        return dmesh.entities_to_geometry(self.mesh, dim, entities)

    def measure(self, group: str) -> ufl.Measure:
        """dx on a region, ds on a part of the boundary, dS on an interior line."""
        if group not in self.groups:
            raise InputError(f"the mesh has no group {group!r}. It has: {', '.join(self.groups)}.")
        kind = self._kind(self.groups[group])
        if kind is None:
            raise InputError(f"the group {group!r} lies partly on the boundary and partly inside.")
        number = list(self.groups).index(group)
        return ufl.Measure(kind, self.mesh, number, subdomain_data=self._subdomains[kind])

    def _kind(self, group: Group) -> str | None:
        if group.dim == self.dim:
            return "cell"
        outside = np.isin(group.entities, self.boundary)
        return "exterior_facet" if outside.all() else None if outside.any() else "interior_facet"

    @cached_property
    def _subdomains(self) -> dict[str, list[tuple[int, Ints]]]:
        """One list per kind of integral: DOLFINx wants a form's measures to share it."""
        subdomains: dict[str, list[tuple[int, Ints]]] = {}
        for number, group in enumerate(self.groups.values()):
            if kind := self._kind(group):
                entities = fem.compute_integration_domains(
                    fem.IntegralType[kind], self.mesh.topology, group.entities
                )
                subdomains.setdefault(kind, []).append((number, entities))
        return subdomains


def tagged_mesh(triangulation: Triangulation) -> TaggedMesh:
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    mesh = dmesh.create_mesh(MPI.COMM_SELF, triangulation.cells, element, triangulation.points)
    untagged = TaggedMesh(mesh, {})
    renumbered = np.argsort(mesh.geometry.input_global_indices)

    def group(simplices: Ints) -> Group:
        dim = simplices.shape[1] - 1
        return Group(dim, rows_among(untagged.simplices(dim), renumbered[simplices]))

    return TaggedMesh(mesh, {name: group(rows) for name, rows in triangulation.groups.items()})


def rows_among(simplices: Ints, wanted: Ints) -> Ints:
    """The numbers of the `simplices` that have the same points as one of `wanted`."""
    rows = np.sort(np.concatenate([simplices, wanted]), axis=1)
    labels = np.unique(rows, axis=0, return_inverse=True)[1].ravel()
    found = np.isin(labels[: len(simplices)], labels[len(simplices) :])
    return np.flatnonzero(found).astype(np.int32)
