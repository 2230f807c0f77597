"""Turns a grid into triangles on a page."""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.support.arrays import Floats, Ints

# The rows are the directions to the right, upwards, and towards the viewer.
_VIEW = np.array([[0.866, 0.5, 0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])
# The edges that a plane cuts, three for each triangle, by the number of vertices below it.
_CUT_EDGES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


class Section(NamedTuple):
    """The triangles of a plane mesh or of a cut through a solid, with values on them."""

    title: str
    triangles: Floats
    """The coordinates on the page, as (triangle, vertex, 2)."""
    values: Floats
    """The values at the vertices, as (triangle, vertex)."""


def plane_coordinates(points: Floats) -> Floats:
    """Returns two coordinates in their plane for coplanar points in space."""
    if np.ptp(points[:, 2]) == 0:
        return points[:, :2]
    return points @ np.linalg.eigh(np.cov(points.T))[1][:, :0:-1]


def surface(grid: Grid) -> tuple[Floats, Ints, Floats]:
    """Returns the triangles of a grid's surface from back to front, their cells and brightness."""
    if grid.dim == 2:
        count = len(grid.cells)
        return plane_coordinates(grid.points)[grid.cells], np.arange(count), np.ones(count)
    labels = sx.labels(facets := sx.facets_of(grid.cells))
    (outer,) = np.nonzero(np.bincount(labels)[labels] == 1)
    triangles = grid.points[facets[outer]] @ _VIEW.T
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    light = 0.6 + 0.4 * np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
    order = np.argsort(triangles[..., 2].mean(axis=1))
    return triangles[order, :, :2], outer[order] // 4, light[order]


def sections(grid: Grid, values: Floats) -> list[Section]:
    """Returns a plane grid as it is, or a cut across each axis of a solid.

    Layout: values (cell, vertex).
    """
    if grid.dim == 2:
        return [Section("", plane_coordinates(grid.points)[grid.cells], values)]
    return [_cut(grid, values, axis) for axis in range(3)]


def _cut(grid: Grid, values: Floats, axis: int) -> Section:
    """Cuts a solid across an axis, through the cell centre that is nearest to the middle.

    A cut through a cell's centre cannot miss the mesh.
    """
    heights = grid.points[grid.cells, axis]
    centres = heights.mean(axis=1)
    place = centres[np.abs(centres - (heights.min() + heights.max()) / 2).argmin()]
    below, parts = np.sum(heights < place, axis=1), []
    for count, triangles in _CUT_EDGES.items():
        (cut,) = np.nonzero(below == count)
        vertices = np.dstack([grid.points[grid.cells[cut]], values[cut]])
        vertices = np.take_along_axis(vertices, heights[cut].argsort(axis=1)[..., None], axis=1)
        for edges in triangles:
            low, high = (vertices[:, ends] for ends in np.transpose(edges))
            share = (place - low[..., axis]) / (high[..., axis] - low[..., axis])
            parts.append(low + share[..., None] * (high - low))
    flat = np.delete(np.concatenate(parts), axis, axis=2)
    return Section(f"{'xyz'[axis]} = {place:.3g}", flat[..., :2], flat[..., 2])
