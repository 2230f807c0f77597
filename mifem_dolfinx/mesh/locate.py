"""Finds the cells that hold given points."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.simplices import to_barycentric
from mifem_dolfinx.support.arrays import Floats, Ints

_PAIRS = 1 << 18  # of a point and a candidate cell, tried at once


class Located(NamedTuple):
    cells: Ints
    barycentric: Floats
    """(point, vertex). A negative one means that the point lies outside the mesh."""


def locate(cells: Cells, points: Floats, near_enough: float = 0.0) -> Located:
    """A point outside gets the cell that it misses least, or by less than `near_enough`."""
    tree = KDTree(cells.vertices.mean(axis=1))
    holders = np.zeros(len(points), dtype=int)
    barycentric = np.full((len(points), cells.mesh.dim + 1), -np.inf)
    pending, count = np.arange(len(points)), 1
    while len(pending):
        count = min(4 * count, len(cells))
        for rows in np.array_split(pending, -(-len(pending) // max(_PAIRS // count, 1))):
            candidates = tree.query(points[rows], k=count)[1].reshape(len(rows), count)
            tried = _pull_back(cells[candidates.ravel()], np.repeat(points[rows], count, axis=0))
            best = tried.min(axis=1).reshape(-1, count).argmax(axis=1) + count * np.arange(
                len(rows)
            )
            holders[rows], barycentric[rows] = candidates.ravel()[best], tried[best]
        if count == len(cells):
            break
        pending = pending[barycentric[pending].min(axis=1) < -1e-9 - near_enough * (count >= 64)]
    return Located(holders, barycentric)


def _pull_back(cells: Cells, points: Floats) -> Floats:
    """Each point's coordinates in its own cell: as if it were straight, then by Newton's method."""
    vertices = cells.vertices
    local = _coordinates(vertices[:, 1:] - vertices[:, :1], points - vertices[:, 0])
    barycentric = to_barycentric(local)
    (near,) = np.nonzero(barycentric.min(axis=1) > -1)
    for _ in range(5 * cells.curved):
        inner = barycentric[near, None]
        missing = points[near] - cells[near].at(inner).x[..., 0].T
        step = _coordinates(cells[near].tangents(inner)[:, 0], missing)
        barycentric[near] += np.clip(np.column_stack([-step.sum(axis=1), step]), -1, 1)
        barycentric[near, 0] = 1 - barycentric[near, 1:].sum(axis=1)
    return barycentric


def _coordinates(sides: Floats, offsets: Floats) -> Floats:
    if sides.shape[1] < sides.shape[2]:  # a plane in space
        sides, offsets = sides @ sides.transpose(0, 2, 1), (sides @ offsets[..., None])[..., 0]
    singular = np.linalg.det(sides) == 0
    regular = np.where(singular[:, None, None], np.eye(sides.shape[1]), sides)
    return np.linalg.solve(regular.transpose(0, 2, 1), offsets[..., None])[..., 0]
