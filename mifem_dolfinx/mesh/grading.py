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

# Near a corner the solution behaves like r^λ. Corners with λ below this are graded unasked. It
# corresponds to an angle of 186° between two Dirichlet sides.
_SINGULAR_LAMBDA = 0.97
# A point that the user names gets this λ, unless it is a corner whose own λ calls for grading.
_DEFAULT_LAMBDA = 2 / 3
# With a larger grading exponent, a few levels take the cells at the corner down to rounding.
_STEEPEST_EXPONENT = 0.85
# Only so many of the nearest corners set the size of a cell, which bounds the work for each cell.
_NEAREST_CORNERS = 3
# A named point is a vertex of the mesh if it lies within this fraction of the diameter from it.
_SAME_POINT = 1e-6
# On a curved mesh, an angle within so many radians of π is no corner: a parabola through a coarse
# arc misses its tangents by a few degrees.
_SMOOTH_ANGLE = 0.25


@dataclass(frozen=True)
class Grading:
    """The grading of a mesh towards its corners.

    At a distance r < reach from a corner, cells are smaller by the factor (r / reach)^exponent.
    """

    corners: Floats
    exponents: Floats
    reaches: Floats

    def factors(self, vertices: Floats) -> Floats:
        """Returns the factor on the size of each cell, given as (cell, vertex, coordinate).

        The distance r is measured to the farthest vertex, so that cells at a corner stop refining.
        """
        count = min(len(self.corners), _NEAREST_CORNERS)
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
    """Returns the grading towards the given points, or else the singular corners of a 2D mesh.

    It is None if there are no such points. `dirichlet` holds the points of each Dirichlet facet.
    For a solution like r^λ, elements of degree p keep their order under the exponent 1 − λ/p.
    """
    lambdas = (
        _corner_lambdas(mesh, dirichlet) if mesh.dim == 2 else np.full(len(mesh.points), np.inf)
    )
    if towards is None:
        corners, lambdas = (
            mesh.points[lambdas < _SINGULAR_LAMBDA],
            lambdas[lambdas < _SINGULAR_LAMBDA],
        )
    else:
        corners = np.reshape(towards, (-1, mesh.points.shape[1]))
        distance, nearest = KDTree(mesh.points).query(corners)
        from_angle = np.where(distance < _SAME_POINT * mesh.diameter, lambdas[nearest], np.inf)
        lambdas = np.where(from_angle < degree - 1 + _SINGULAR_LAMBDA, from_angle, _DEFAULT_LAMBDA)
    if len(corners) == 0:
        return None
    # A corner's grading reaches as far as the nearest other corner. The two sides of a slit may
    # each have a corner in the same place, and these count as one.
    distinct = np.unique(corners, axis=0)
    reaches = KDTree(distinct).query(corners, k=2)[0][:, 1]
    if len(distinct) == 1:
        reaches[:] = np.linalg.norm(mesh.points - corners[0], axis=1).max()
    return Grading(corners, np.minimum(1 - lambdas / degree, _STEEPEST_EXPONENT), reaches)


def has_reentrant_edge(mesh: Triangulation) -> bool:
    """Tells whether the tetrahedra around an edge of the boundary fill clearly more than 180°."""
    if mesh.dim == 2:
        return False
    keys, edges = np.unique(sx.edge_keys(mesh.cells), return_inverse=True)
    vertices, angles = mesh.points[mesh.cells], np.zeros(len(keys))
    for edge, (a, b) in enumerate(sx.EDGES[3]):
        along = vertices[:, b] - vertices[:, a]
        first, second = (
            np.cross(along, vertices[:, c] - vertices[:, a]) for c in sx.EDGES[3][5 - edge]
        )
        sines = np.linalg.norm(np.cross(first, second), axis=1)
        angles += np.bincount(
            edges[:, edge], np.arctan2(sines, np.sum(first * second, axis=1)), len(keys)
        )
    return bool(np.any(angles[np.isin(keys, sx.edge_keys(mesh.boundary))] > np.pi + _SMOOTH_ANGLE))


def _corner_lambdas(mesh: Triangulation, dirichlet: Ints) -> Floats:
    """Returns the singular exponent λ of each point of a 2D mesh, which is infinite inside it.

    On the boundary it is π / angle, or half of that where the kind of boundary condition changes.
    """
    size = len(mesh.points)
    tangents = Cells.of(mesh).tangents(np.eye(3))  # along the edges 01 and 02, at each vertex
    angles = np.zeros(size)
    for vertex, sides in enumerate(([[1, 0], [0, 1]], [[-1, 0], [-1, 1]], [[0, -1], [1, -1]])):
        spokes = np.array(sides) @ tangents[:, vertex]
        angle = np.arctan2(2 * sx.spanned(spokes), spokes.prod(axis=1).sum(axis=1))
        angles += np.bincount(mesh.cells[:, vertex], angle, size)
    facet_counts = np.bincount(mesh.boundary.ravel(), minlength=size)
    dirichlet_facets = mesh.boundary[sx.rows_among(mesh.boundary, dirichlet)]
    mixed = np.bincount(dirichlet_facets.ravel(), minlength=size) % 2 == 1
    smooth = (mesh.bulges is not None) & (np.abs(angles - np.pi) < _SMOOTH_ANGLE)
    lambdas = np.pi / np.where(smooth, np.pi, angles) / np.where(mixed, 2, 1)
    return np.where(facet_counts > 0, lambdas, np.inf)
