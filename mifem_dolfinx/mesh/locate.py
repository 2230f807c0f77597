"""Finds the cells that hold given points.

DOLFINx's bounding-box tree is not used. It needs a DOLFINx mesh, which the checks and the partition
do not have, and it gives no cell for a point just outside a curved boundary. It is also slower: for
263,000 points in 131,000 triangles it takes 2.2 s against 0.8 s, and for one point twice as long.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mifem_dolfinx.errors import InputError, coordinates
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.simplices import to_barycentric
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

# About so many pairs of a point and a candidate cell are tried at once, which bounds the memory.
_PAIRS = 1 << 18
# Each round tries this many times more of the nearest cells, for the points not yet found.
_CANDIDATE_GROWTH = 4
# Of more points than this, each tries its nearest cell alone at first, which holds most of them.
_MANY_POINTS = 10_000
# A barycentric coordinate may be negative by this much, from rounding, for a point in the cell.
_INSIDE_TOLERANCE = 1e-9
# A near miss is accepted only after so many cells were tried, as one of them may hold the point.
_CANDIDATES_BEFORE_A_MISS = 64
# Newton's method starts from the straight cell, which is close, so a few steps are taken.
_NEWTON_STEPS = 5


class Located(NamedTuple):
    """The cell of each point, and the point's coordinates in that cell."""

    cells: Ints
    barycentric: Floats
    """The coordinates as (point, vertex). A negative one means a point outside the mesh."""


def locate(cells: Cells, points: Floats, near_enough: float = 0.0) -> Located:
    """Finds the cell that holds each point, trying the cells with the nearest centres first.

    A point outside the mesh gets the cell that it misses least, or one that it misses by less than
    `near_enough` in barycentric coordinates.
    """
    tree = KDTree(cells.vertices.mean(axis=1))
    holders = np.zeros(len(points), dtype=int)
    barycentric = np.full((len(points), cells.mesh.dim + 1), -np.inf)
    pending, count = np.arange(len(points)), 1 if len(points) > _MANY_POINTS else _CANDIDATE_GROWTH
    while len(pending):
        count = min(count, len(cells))
        for rows in np.array_split(pending, -(-len(pending) // max(_PAIRS // count, 1))):
            candidates = tree.query(points[rows], k=count)[1].reshape(len(rows), count)
            tried = _pull_back(cells[candidates.ravel()], np.repeat(points[rows], count, axis=0))
            depths = tried.min(axis=1).reshape(-1, count)
            best = depths.argmax(axis=1) + count * np.arange(len(rows))
            holders[rows], barycentric[rows] = candidates.ravel()[best], tried[best]
        if count == len(cells):
            break
        allowed_miss = near_enough if count >= _CANDIDATES_BEFORE_A_MISS else 0.0
        pending = pending[barycentric[pending].min(axis=1) < -_INSIDE_TOLERANCE - allowed_miss]
        count *= _CANDIDATE_GROWTH
    return Located(holders, barycentric)


def check_points(named: Sequence[tuple[str, Sequence[float]]], mesh: Triangulation) -> Floats:
    """Returns a user's points in the mesh's coordinates, each of which comes with its key.

    Raises:
        InputError: A point lies outside the mesh, or has too few coordinates.
    """
    space, cells = mesh.points.shape[1], Cells.of(mesh)
    for key, given in named:
        if len(given) < space:
            raise InputError(f"{key}: it needs {space} coordinates on this mesh.")
    points = np.reshape([given[:space] for _, given in named], (len(named), space))
    holders, barycentric = locate(cells, points) if named else Located(np.empty(0, int), points)
    low, high = mesh.points.min(axis=0), mesh.points.max(axis=0)
    for (key, given), point, holder, inner in zip(named, points, holders, barycentric, strict=True):
        found = mesh.in_space(cells[holder[None]].at(inner[None]).x.reshape(1, -1))[0, : len(given)]
        # Level 0 follows a curved boundary only so closely.
        slack = 1e-2 if mesh.bulges is not None and mesh.bulges[holder].any() else 1e-6
        if inner.min() < -slack or np.linalg.norm(found - given) > 1e-5 * mesh.diameter:
            span = f"which spans {coordinates(low)} to {coordinates(high)}"
            in_a_hole = np.all((low < point) & (point < high)) and inner.min() < -slack
            where = "in a hole or a recess" if in_a_hole else span
            raise InputError(f"{key}: {coordinates(given)} lies outside the mesh, {where}.")
    return points


def _pull_back(cells: Cells, points: Floats) -> Floats:
    """Returns the barycentric coordinates of point i in cell i.

    They are computed as if the cell were straight, and corrected by Newton's method if it is
    curved.
    """
    vertices = cells.vertices
    local = _local_coordinates(vertices[:, 1:] - vertices[:, :1], points - vertices[:, 0])
    barycentric = to_barycentric(local)
    if not cells.curved:
        return barycentric
    (near,) = np.nonzero(barycentric.min(axis=1) > -1)
    for _ in range(_NEWTON_STEPS):
        inner = barycentric[near, None]
        residual = points[near] - cells[near].at(inner).x[..., 0].T
        step = _local_coordinates(cells[near].tangents(inner)[:, 0], residual)
        barycentric[near] += np.clip(np.column_stack([-step.sum(axis=1), step]), -1, 1)
        barycentric[near, 0] = 1 - barycentric[near, 1:].sum(axis=1)
    return barycentric


def _local_coordinates(sides: Floats, offsets: Floats) -> Floats:
    """Expresses each offset in the basis `sides`, given as (point, vector, coordinate).

    A singular basis is replaced by the identity.
    """
    if sides.shape[1] < sides.shape[2]:  # a plane in space
        sides, offsets = sides @ sides.transpose(0, 2, 1), (sides @ offsets[..., None])[..., 0]
    singular = np.linalg.det(sides) == 0
    regular = np.where(singular[:, None, None], np.eye(sides.shape[1]), sides)
    return np.linalg.solve(regular.transpose(0, 2, 1), offsets[..., None])[..., 0]
