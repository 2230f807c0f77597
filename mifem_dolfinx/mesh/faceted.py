"""Notices a boundary of flat facets that probably stands for a curved one."""

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.triangulation import Triangulation

# A bend between two facets is gentle between these angles. Gmsh's coarsest circle has seven sides,
# which bend by 51°. Below the smaller angle, two directions count as parallel.
_COS_CORNER, _COS_PARALLEL = np.cos(np.radians([55, 0.2]))
# The facets at the gentle bends must have at least so many directions. A chamfer or two have fewer.
_LEAST_DIRECTIONS = 4


def looks_faceted(mesh: Triangulation) -> bool:
    """Tells whether the boundary bends gently from facet to facet, in several directions."""
    ridges = sx.facets_of(mesh.boundary)
    numbers = sx.labels(ridges)
    (shared,) = np.nonzero(np.bincount(numbers)[numbers] == 2)
    pairs = shared[np.argsort(numbers[shared], kind="stable")].reshape(-1, 2)
    # The vectors `into` point from each ridge, at a right angle, into the two facets at it.
    ends = mesh.points[ridges[pairs]]
    into = mesh.points[mesh.boundary.ravel()[pairs]] - ends[:, :, 0]
    if mesh.dim == 3:
        along = ends[:, :, 1] - ends[:, :, 0]
        into -= along * (np.vecdot(into, along) / np.vecdot(along, along))[..., None]
    into /= np.linalg.norm(into, axis=2, keepdims=True)
    cosines = -np.vecdot(into[:, 0], into[:, 1])
    bent = into[(cosines > _COS_CORNER) & (cosines < _COS_PARALLEL)].reshape(-1, into.shape[2])
    for _ in range(_LEAST_DIRECTIONS - 1):
        # Each pass removes the first direction and all that are parallel to it.
        bent = bent[np.abs(np.vecdot(bent, bent[:1])) < _COS_PARALLEL]
    return len(bent) > 0
