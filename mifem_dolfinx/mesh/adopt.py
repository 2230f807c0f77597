"""Takes a user's DOLFINx mesh and its tags as level 0."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.elements import Arcs, Block, from_elements
from mifem_dolfinx.mesh.geometry import Geometry, checked_curves
from mifem_dolfinx.support.arrays import Ints

# The corners of DOLFINx's shapes, other than simplices, in the order of Gmsh.
_GMSH_ORDER = {
    "quadrilateral": [0, 1, 3, 2],
    "pyramid": [0, 1, 3, 2, 4],
    "prism": [0, 1, 2, 3, 4, 5],
    "hexahedron": [0, 1, 3, 2, 4, 5, 7, 6],
}


def adopt(source: Any, tags: Sequence[dmesh.MeshTags], scale: float = 1) -> Geometry:
    """Builds the geometry whose level 0 is a DOLFINx mesh, gathered whole on every rank.

    The call is collective on the mesh's communicator. `source` is a mesh, or the result of
    DOLFINx's Gmsh reader, whose tags and group names are then used too. The coordinates are
    multiplied by `scale`.
    """
    names = {}
    if hasattr(source, "physical_groups"):
        names = {(group.dim, group.tag): name for name, group in source.physical_groups.items()}
        tags = [*tags, *(t for t in (source.cell_tags, source.facet_tags) if t is not None)]
        source = source.mesh
    if not isinstance(source, dmesh.Mesh):
        raise InputError(f"mesh: give a path or a DOLFINx mesh, not a {type(source).__name__}.")
    if not all(isinstance(marks, dmesh.MeshTags) for marks in tags):
        raise InputError("tags: give a list of DOLFINx MeshTags.")
    if any(marks.topology.index_map(0) is not source.topology.index_map(0) for marks in tags):
        raise InputError("tags: they were made for another mesh.")
    topology, geometry = source.topology, source.geometry
    shape, order = source.basix_cell(), geometry.cmaps[0].degree
    if topology.dim < 2:
        raise InputError("mesh: its cells must be triangles, quadrilaterals or solids.")
    if shape.name in ("prism", "pyramid") and any(marks.dim == 2 for marks in tags):
        raise InputError(f"tags: the facets of a {shape.name} have two shapes. Use a mesh file.")

    owned = geometry.index_map().size_local
    local = np.arange(len(geometry.x), dtype=np.int32)
    global_ids = np.asarray(geometry.index_map().local_to_global(local))

    def corners(dim: int, entities: Ints) -> Ints:
        """Returns the global ids of each entity's corners, in the order that `Block` needs."""
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        nodes = global_ids[dmesh.entities_to_geometry(source, dim, entities.astype(np.int32))]
        kind = basix.cell.subentity_types(shape)[dim][0].name
        return nodes[:, _GMSH_ORDER.get(kind, list(range(dim + 1)))]

    blocks = [Block(topology.dim, corners(topology.dim, np.arange(len(geometry.dofmaps[0]))))]
    for marks in tags:
        for value in np.unique(marks.values):
            blocks.append(Block(marks.dim, corners(marks.dim, marks.find(value)), [int(value)]))
    edges = np.array(basix.topology(shape)[1] if order > 1 else [], dtype=int).reshape(-1, 2)
    ends = global_ids[geometry.dofmaps[0][:, edges]].reshape(-1, 2)
    middles = np.empty((0, 3))
    if order > 1:
        variant = basix.LagrangeVariant(geometry.cmaps[0].variant)
        element = basix.create_element(basix.ElementFamily.P, shape, order, variant)
        weights = element.tabulate(0, basix.geometry(shape)[edges].mean(axis=1))[0, ..., 0]
        weights = np.round(weights, 14)  # so that a middle node keeps its bits on any partition
        middles = (weights @ geometry.x[geometry.dofmaps[0]]).reshape(-1, 3)

    nodes, all_blocks, all_ends, all_middles = zip(
        *source.comm.allgather((geometry.x[:owned], blocks, ends, middles)), strict=True
    )
    # Numbered by position, the result does not depend on how the mesh was partitioned.
    points = np.concatenate(nodes).astype(float)
    ranking = np.lexsort(points.T)
    new_numbers = np.argsort(ranking)
    blocks = [
        b._replace(corners=new_numbers[b.corners])
        for part in all_blocks
        for b in part
        if len(b.corners)
    ]
    arcs = Arcs(new_numbers[np.concatenate(all_ends)], scale * np.concatenate(all_middles), order)
    return Geometry(checked_curves(from_elements(scale * points[ranking], blocks, names, arcs)))
