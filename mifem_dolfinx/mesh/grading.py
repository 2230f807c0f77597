"""Finds the corners where the solution is singular, and says how small the cells near them are."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

_SINGULAR = 0.97  # the largest λ that is graded unasked: 186° between two Dirichlet sides
_UNKNOWN = 2 / 3  # λ of a point that the user names, unless its angle makes it smaller
_STEEPEST = 0.85  # beyond this, a few levels take the cells at the corner down to rounding


@dataclass(frozen=True)
class Grading:
    """At distance r < reach from a corner, cells are smaller by (r / reach)^exponent."""

    corners: Floats
    exponents: Floats
    reaches: Floats

    def factors(self, vertices: Floats) -> Floats:
        """Measured to each cell's farthest vertex, so that those at a corner stop refining."""
        count = min(len(self.corners), 3)
        near = self._tree.query(vertices.mean(axis=1), k=list(range(1, count + 1)))[1]
        factors = np.ones(len(vertices))
        for corner in near.T:
            r = np.linalg.norm(vertices - self.corners[corner, None], axis=2).max(axis=1)
            factors = np.minimum(factors, (r / self.reaches[corner]) ** self.exponents[corner])
        return factors

    @cached_property
    def _tree(self) -> KDTree:
        return KDTree(self.corners)


def find_grading(
    mesh: Triangulation, dirichlet: Ints, degree: int, towards: Sequence[Floats] | None
) -> Grading | None:
    """Towards the given points, or else the singular corners of a 2D mesh.

    A solution like r^λ keeps the order of degree p under the exponent 1 − λ/p.
    """
    strengths = _strengths(mesh, dirichlet) if mesh.dim == 2 else np.full(len(mesh.points), np.inf)
    if towards is None:
        corners, strengths = mesh.points[strengths < _SINGULAR], strengths[strengths < _SINGULAR]
    else:
        corners = np.reshape(towards, (-1, mesh.points.shape[1]))
        distance, nearest = KDTree(mesh.points).query(corners)
        own = np.where(distance < 1e-6 * mesh.diameter, strengths[nearest], np.inf)
        strengths = np.where(own < degree - 1 + _SINGULAR, own, _UNKNOWN)
    if len(corners) == 0:
        return None
    # A corner rules as far as the next one. Both sides of a slit may have one in the same place.
    distinct = np.unique(corners, axis=0)
    reaches = KDTree(distinct).query(corners, k=2)[0][:, 1]
    if len(distinct) == 1:
        reaches[:] = np.linalg.norm(mesh.points - corners[0], axis=1).max()
    return Grading(corners, np.minimum(1 - strengths / degree, _STEEPEST), reaches)


def _strengths(mesh: Triangulation, dirichlet: Ints) -> Floats:
    """λ for each point: π / angle, or half of it where the kind of boundary condition changes."""
    size = len(mesh.points)
    tangents = Cells.of(mesh).tangents(np.eye(3))  # along the edges 01 and 02, at each vertex
    angles = np.zeros(size)
    for vertex, sides in enumerate(([[1, 0], [0, 1]], [[-1, 0], [-1, 1]], [[0, -1], [1, -1]])):
        spokes = np.array(sides) @ tangents[:, vertex]
        angle = np.arctan2(2 * sx.spanned(spokes), spokes.prod(axis=1).sum(axis=1))
        angles += np.bincount(mesh.cells[:, vertex], angle, size)
    ends = np.bincount(mesh.boundary.ravel(), minlength=size)
    fixed = mesh.boundary[sx.rows_among(mesh.boundary, dirichlet)]
    mixed = np.bincount(fixed.ravel(), minlength=size) % 2 == 1
    # A parabola through a coarse arc misses its tangents by a few degrees.
    smooth = (mesh.bulges is not None) & (np.abs(angles - np.pi) < 0.25)
    strengths = np.pi / np.where(smooth, np.pi, angles) / (1 + mixed)
    return np.where(ends > 0, strengths, np.inf)
