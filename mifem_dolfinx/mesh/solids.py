"""Splits pyramids, prisms and hexahedra into tetrahedra that conform.

Each quadrilateral face is cut along the diagonal through its lowest node number, so the two cells
that share it agree. A cell is then the cone from its own lowest node over the faces that do not
have that node.
"""

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.support.arrays import Ints

NAMES = {5: "pyramids", 6: "prisms", 8: "hexahedra"}
"""The shapes, by their number of corners."""

# The corners of each face in the order around it, for the numbering of Gmsh and of VTK.
_TRIANGLES = {5: [[0, 1, 4], [1, 2, 4], [2, 3, 4], [3, 0, 4]], 6: [[0, 1, 2], [3, 4, 5]], 8: []}
_QUADRILATERALS = {
    5: [[0, 1, 2, 3]],
    6: [[0, 1, 4, 3], [1, 2, 5, 4], [2, 0, 3, 5]],
    8: [[0, 1, 2, 3], [4, 5, 6, 7], [0, 1, 5, 4], [1, 2, 6, 5], [2, 3, 7, 6], [3, 0, 4, 7]],
}


def tetrahedra(cells: Ints) -> Ints:
    """Returns the tetrahedra of cells that all have one shape, given as (cell, corner).

    Corners may coincide, as where a format writes a prism as a collapsed hexahedron.
    """
    halves = triangles(quadrilateral_faces(cells)).reshape(len(cells), -1, 3)
    whole = cells[:, np.array(_TRIANGLES[cells.shape[1]], dtype=int).reshape(-1, 3)]
    faces = np.concatenate([halves, whole], axis=1)
    tips = np.broadcast_to(cells.min(axis=1)[:, None, None], (*faces.shape[:2], 1))
    return without_collapsed(np.concatenate([tips, faces], axis=2).reshape(-1, 4))


def quadrilateral_faces(cells: Ints) -> Ints:
    """Returns the faces with four corners, each starting at its lowest node."""
    return _lowest_first(cells[:, _QUADRILATERALS[cells.shape[1]]].reshape(-1, 4))


def triangles(quadrilaterals: Ints) -> Ints:
    """Returns the two halves of each quadrilateral face."""
    return _lowest_first(quadrilaterals)[:, [[0, 1, 2], [0, 2, 3]]].reshape(-1, 3)


def without_collapsed(simplices: Ints) -> Ints:
    """Drops the simplices that have a node twice."""
    return simplices[np.all(np.diff(np.sort(simplices, axis=1), axis=1) > 0, axis=1)]


def crossed_faces(faces: Ints, cells: Ints) -> Ints:
    """Returns those of the `quadrilateral_faces` whose other diagonal is an edge of the cells.

    There a neighbour has cut the face the other way, and the mesh does not conform.
    """
    faces = without_collapsed(faces)
    return faces[np.isin(sx.pair_keys(faces[:, 1], faces[:, 3]), sx.edge_keys(cells))]


def _lowest_first(quadrilaterals: Ints) -> Ints:
    turns = (quadrilaterals.argmin(axis=1)[:, None] + np.arange(4)) % 4
    return np.take_along_axis(quadrilaterals, turns, axis=1)
