"""Takes a user's DOLFINx mesh and its tags as level 0."""

from collections.abc import Sequence
from typing import Any

import basix
import numpy as np
from dolfinx import mesh as dmesh

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.elements import Block, from_elements
from mifem_dolfinx.mesh.geometry import Geometry, checked_curves
from mifem_dolfinx.support.arrays import Ints


def adopt(source: Any, tags: Sequence[dmesh.MeshTags]) -> Geometry:
    """Builds the geometry whose level 0 is a DOLFINx mesh, gathered whole on every rank.

    The call is collective on the mesh's communicator. `source` is a mesh, or the result of
    DOLFINx's Gmsh reader, whose tags and group names are then used too.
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
    if shape.name not in ("triangle", "quadrilateral", "tetrahedron") or order > 2:
        raise InputError(
            "mesh: its cells must be triangles, quadrilaterals or tetrahedra of order 1 or 2, "
            f"not of type {shape.name} and order {order}."
        )

    owned = geometry.index_map().size_local
    local = np.arange(len(geometry.x), dtype=np.int32)
    global_ids = np.asarray(geometry.index_map().local_to_global(local))

    def corners(dim: int, entities: Ints) -> Ints:
        """Returns the global ids of each entity's corners, in the order that `Block` needs."""
        topology.create_connectivity(dim, topology.dim)
        topology.create_connectivity(topology.dim, dim)
        nodes = global_ids[dmesh.entities_to_geometry(source, dim, entities.astype(np.int32))]
        is_quadrilateral = dim == 2 and shape.name == "quadrilateral"
        return nodes[:, [0, 1, 3, 2]] if is_quadrilateral else nodes[:, : dim + 1]

    blocks = [Block(topology.dim, corners(topology.dim, np.arange(len(geometry.dofmaps[0]))))]
    for marks in tags:
        for value in np.unique(marks.values):
            blocks.append(Block(marks.dim, corners(marks.dim, marks.find(value)), [int(value)]))
    vertices, edges = basix.topology(shape)[:2]
    edge_nodes = []
    if order == 2:
        edge_nodes = [[*ends, len(vertices) + edge] for edge, ends in enumerate(edges)]
    arcs = global_ids[geometry.dofmaps[0][:, np.array(edge_nodes, dtype=int)]].reshape(-1, 3)

    nodes, all_blocks, all_arcs = zip(
        *source.comm.allgather((geometry.x[:owned], blocks, arcs)), strict=True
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
    mesh = from_elements(points[ranking], blocks, names, new_numbers[np.concatenate(all_arcs)])
    return Geometry(checked_curves(mesh))
