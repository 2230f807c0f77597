"""Turns a grid into triangles on a page."""

from math import floor, log10
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.support.arrays import Floats, Ints

# The rows are the directions to the right, upwards, and towards the viewer.
VIEW = np.array([[0.866, 0.5, 0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])
OPPOSITE_VIEW = VIEW * [[-1], [1], [-1]]
_LIGHT = np.array([-0.48, 0.64, 0.6])  # from the upper left, so that the faces of a box differ
_FLAT = 1e-12  # of the longest extent: a shorter one is rounding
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
    axes: str
    """The letters of the two coordinates."""


class Front(NamedTuple):
    """The facets of a solid's surface that face the viewer, from the back to the front."""

    facets: Ints
    cells: Ints
    light: Floats
    """The brightness of each facet."""
    outer: Ints
    """All facets of the surface, whichever way they face."""


def plane_of(points: Floats) -> tuple[Floats, str]:
    """Returns two directions in the plane of coplanar points, as columns, and their letters.

    They are axes of space if the plane is parallel to two. Else they are called s and t.
    """
    extents = np.ptp(points, axis=0)
    for normal in (2, 1, 0):
        if extents[normal] <= _FLAT * extents.max():
            return np.delete(np.eye(3), normal, axis=1), _other_axes(normal)
    return np.linalg.eigh(np.cov(points.T))[1][:, :0:-1], "st"


def surface(grid: Grid) -> tuple[Floats, Ints, Floats]:
    """Returns the triangles of a grid's surface from back to front, their cells and brightness."""
    if grid.dim == 2:
        count = len(grid.cells)
        return (
            (grid.points @ plane_of(grid.points)[0])[grid.cells],
            np.arange(count),
            np.ones(count),
        )
    points = grid.points @ VIEW.T
    facets, cells, light, _ = front(grid, points)
    return points[facets, :2], cells, light


def front(grid: Grid, points: Floats) -> Front:
    """Returns what faces the viewer, if the `points` are given rightwards, upwards and nearer."""
    labels = sx.labels(facets := sx.facets_of(grid.cells))
    (outer,) = np.nonzero(np.bincount(labels)[labels] == 1)
    a, b, c = points[facets[outer]].transpose(1, 0, 2)
    normals, inwards = np.cross(b - a, c - a), points[grid.cells.ravel()[outer]] - a
    normals *= (-np.sign(np.sum(normals * inwards, axis=1)) / np.linalg.norm(normals, axis=1))[
        :, None
    ]
    order = np.argsort((a + b + c)[:, 2])
    order = order[normals[order, 2] > 0]
    light = 0.8 + 0.2 * normals[order] @ _LIGHT
    return Front(facets[outer[order]], outer[order] // 4, light, facets[outer])


def first_visible(triangles: Floats, points: Floats) -> Floats | None:
    """Returns the first point that no triangle hides. The coordinates are those of `front`."""
    corners, slack = triangles[..., :2], _FLAT**0.5 * np.ptp(triangles[..., 2])
    low, high = corners.min(axis=1), corners.max(axis=1)
    for point in points:
        near = triangles[np.all((low <= point[:2]) & (point[:2] <= high), axis=1)] - point
        # Each barycentric coordinate of the point is proportional to the area opposite its vertex.
        areas = np.cross(np.roll(near, 1, axis=1), np.roll(near, 2, axis=1))[..., 2]
        total = areas.sum(axis=1, keepdims=True)
        weights = np.divide(areas, total, out=np.full_like(areas, -1), where=total != 0)
        if not np.any(
            (weights.min(axis=1) >= 0) & (np.sum(weights * near[..., 2], axis=1) > slack)
        ):
            return point
    return None


def sections(grid: Grid, values: Floats) -> list[Section]:
    """Returns a plane grid as it is, or a cut across each axis of a solid.

    Layout: values (cell, vertex).
    """
    if grid.dim == 2:
        frame, names = plane_of(grid.points)
        return [Section("", (grid.points @ frame)[grid.cells], values, names)]
    return [_cut(grid, values, axis) for axis in range(3)]


def _other_axes(axis: int) -> str:
    return "xyz".replace("xyz"[axis], "")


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
    rounded = round(float(place), 2 - floor(log10(np.ptp(heights) / 2)))  # to a hundredth or so
    title = f"{'xyz'[axis]} = {rounded:z.15g}"
    return Section(title, flat[..., :2], flat[..., 2], _other_axes(axis))
