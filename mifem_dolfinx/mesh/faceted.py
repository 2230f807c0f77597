"""Notices a boundary of flat facets that probably stands for a curved one."""

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.triangulation import Triangulation

_GENTLE = np.cos(np.radians([55, 0.2]))  # Gmsh's coarsest circle has seven sides
_DIRECTIONS = 4  # a chamfer or two have fewer


def looks_faceted(mesh: Triangulation) -> bool:
    """Whether the boundary bends gently from facet to facet, in several directions."""
    numbers = sx.labels(ridges := sx.facets_of(mesh.boundary))
    (shared,) = np.nonzero(np.bincount(numbers)[numbers] == 2)
    pairs = shared[np.argsort(numbers[shared], kind="stable")].reshape(-1, 2)
    # From each ridge, at a right angle to it, into the two facets that meet there.
    ends = mesh.points[ridges[pairs]]
    into = mesh.points[mesh.boundary.ravel()[pairs]] - ends[:, :, 0]
    if mesh.dim == 3:
        along = ends[:, :, 1] - ends[:, :, 0]
        into -= along * (np.vecdot(into, along) / np.vecdot(along, along))[..., None]
    into /= np.linalg.norm(into, axis=2, keepdims=True)
    cosines = -np.vecdot(into[:, 0], into[:, 1])
    bent = into[(_GENTLE[0] < cosines) & (cosines < _GENTLE[1])].reshape(-1, into.shape[2])
    for _ in range(_DIRECTIONS - 1):  # takes out the first, and all that are parallel to it
        bent = bent[np.abs(np.vecdot(bent, bent[:1])) < _GENTLE[1]]
    return len(bent) > 0
