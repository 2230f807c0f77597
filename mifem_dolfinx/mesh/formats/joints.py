"""Finds where the cells of a file touch without sharing their nodes."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from scipy.spatial import KDTree

from mifem_dolfinx.errors import InputError, coordinates
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

# Points coincide if they are nearer than this fraction of an edge. It allows for single precision.
_SAME_PLACE = 1e-3


def share_no_node(cells: Sequence[Ints]) -> bool:
    """Tells whether every cell has nodes of its own, as in a plot of a discontinuous function."""
    return bool(np.bincount(np.concatenate([part.ravel() for part in cells])).max() == 1)


def welded(points: Floats, cells: Sequence[Ints]) -> Ints:
    """Returns for each node the one that stands for all that coincide with it."""
    order = np.lexsort(points.T)
    is_new = np.append(True, np.diff(points[order], axis=0).any(axis=1))
    distinct = order[is_new]
    sides = [np.linalg.norm(points[part[:, 0]] - points[part[:, 1]], axis=1) for part in cells]
    sides += [np.linalg.norm(points[part[:, 0]] - points[part[:, -1]], axis=1) for part in cells]
    shortest = min(side.min(where=side > 0, initial=np.ptp(points)) for side in sides)
    pairs = KDTree(points[distinct]).query_pairs(_SAME_PLACE * shortest, output_type="ndarray")
    links = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(distinct),) * 2)
    clusters = connected_components(links, directed=False)[1]
    leaders = distinct[np.unique(clusters, return_index=True)[1]]
    numbers = np.empty_like(order)
    numbers[order] = leaders[clusters[np.cumsum(is_new) - 1]]
    return numbers


def checked_joints(mesh: Triangulation) -> Triangulation:
    """Refuses a hanging node, and adds a note for the user if two nodes coincide.

    The facets at either count as boundary, so no flux would cross them.
    """
    keys = np.unique(sx.edge_keys(mesh.boundary))
    a, b = sx.edge_ends(keys)
    lengths = np.linalg.norm(mesh.points[a] - mesh.points[b], axis=1)
    outer = np.unique(mesh.boundary)
    tree = KDTree(mesh.points[outer])

    middles = (mesh.points[a] + mesh.points[b]) / 2
    distances, nearest = tree.query(middles, distance_upper_bound=_SAME_PLACE * lengths.max())
    near = distances < _SAME_PLACE * lengths
    # Across a thin layer a node may be as near, and in a sliver too. A hanging one is joined to
    # both ends of the edge, without a triangle between the three.
    triples = np.column_stack([a[near], b[near], outer[nearest[near]]])
    triples = triples[np.isin(sx.edge_keys(triples), keys).all(axis=1)]
    triangles = mesh.cells if mesh.dim == 2 else mesh.boundary
    if len(hanging := np.delete(triples[:, 2], sx.rows_among(triples, triangles))):
        raise InputError(
            f"it is not conforming: the node at {coordinates(mesh.points[hanging[0]])} hangs in "
            "the middle of another cell's edge."
        )

    pairs = tree.query_pairs(_SAME_PLACE * lengths.min(), output_type="ndarray")
    if len(pairs) == 0:
        return mesh
    note = (
        f"{len(np.unique(pairs)):,} nodes coincide with others, as at "
        f"{coordinates(mesh.points[outer[pairs.min()]])}. No flux crosses between their cells. "
        "Unless that is a slit, merge the nodes in the program that made the mesh."
    )
    return replace(mesh, notes=(*mesh.notes, note))
