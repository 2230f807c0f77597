"""Draws the mesh with the problem on it: conditions, loads, quantities and measurements.

The picture holds keys such as "D1" and none of the user's text, which is left to the page.
"""

from collections.abc import Sequence
from itertools import cycle, product
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection, PathCollection, PolyCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure

from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.mesh.simplices import rows_among
from mifem_dolfinx.report.axes import label_axes, label_bar, page_size, scale_of, stretches
from mifem_dolfinx.report.canvas import canvas, png
from mifem_dolfinx.report.drawing import cell_colours, edge_width
from mifem_dolfinx.report.flatten import OPPOSITE_VIEW, VIEW, first_visible, front, plane_of
from mifem_dolfinx.report.statement import KINDS, Entry, Input, Statement
from mifem_dolfinx.support.arrays import Floats

type _Style = dict[str, Any]

MEASUREMENT_MARKERS = {"●": "o", "■": "s", "◆": "D", "▲": "^"}
"""The marker of each measured field in turn, by the character that looks like it."""

# From the bottom to the top. A wider line lies under a narrower one, so that both show.
_LINES = {
    "neumann": (8.5, "solid"),
    "robin": (5.5, "solid"),
    "dirichlet": (5.5, "solid"),
    "load": (2.5, (0, (1, 1))),
    "quantity": (1.6, (0, (3, 3))),
}
_FACES = ("robin", "neumann", "dirichlet")  # On a solid, a later kind covers an earlier one.
_POINT_MARKERS = {"source": "v", "probe": "P"}
# In inches: the most that a plane mesh takes, the room around it for keys and for the labels of
# its axes, and the height of a view of a solid.
_WIDTH, _HEIGHT, _MARGIN, _LABELS, _VIEW_HEIGHT = 8.5, 4.2, 0.55, np.array([1.4, 0.6]), 4.2
_BARS_IN_A_ROW, _BAR_HEIGHT = 3, 0.8
_MOST_TAGS = 40  # More keys would hide the mesh.
_TAG = np.array([0.42, 0.26])  # the inches that a key takes
_BEYOND = 0.25  # Measurements are shown up to this share of the mesh's extent outside it.
_MOST_TRIED = 64  # facets of a part, in the search for one that can be seen


class _Tag(NamedTuple):
    """The key of an entry, and the point on the page to which it is tied."""

    entry: Entry
    anchor: Floats


def draw_problem(grid: Grid, statement: Statement) -> bytes:
    """Draws a plane mesh with axes, or a solid from two opposite sides, with the marks on it."""
    measured = statement.measured
    bottom = _BAR_HEIGHT * -(-len(measured) // _BARS_IN_A_ROW)
    if grid.dim == 2:
        extents = np.ptp(grid.points @ plane_of(grid.points)[0], axis=0)
        inches = page_size(extents, _WIDTH, _HEIGHT)
        size = inches + 2 * _MARGIN + _LABELS
    else:
        size = np.array([_WIDTH + 1, _VIEW_HEIGHT])
    width = max(size[0], _WIDTH + 1 if len(measured) > 1 else 5)
    with canvas(width, size[1] + bottom) as figure:
        figure.set_layout_engine("none")  # the keys are placed in inches, so all sizes are fixed
        if grid.dim == 2:
            left = (width - size[0]) / 2 + _LABELS[0] - _MARGIN / 2
            axes = _axes_at(figure, left, bottom + _LABELS[1], *(inches + 2 * _MARGIN))
            dots = _draw_plane(axes, grid, statement, inches)
        else:
            for half, view in enumerate((VIEW, OPPOSITE_VIEW)):
                axes = _axes_at(figure, half * width / 2, bottom, width / 2, size[1])
                dots = _draw_solid(axes, grid, statement, view)
        _draw_bars(figure, bottom, measured, dots)
        return png(figure)


def _axes_at(figure: Figure, left: float, bottom: float, width: float, height: float) -> Axes:
    """Adds axes whose place and size are given in inches."""
    across, up = figure.get_size_inches()
    return figure.add_axes((left / across, bottom / up, width / across, height / up))


def shown(grid: Grid, field: Input) -> np.ndarray:
    """Tells which measurements are near enough to the mesh to be in its picture."""
    low, high = grid.points.min(axis=0), grid.points.max(axis=0)
    room = _BEYOND * (high - low) + 1e-6 * np.max(high - low)
    return np.all((low - room <= field.points) & (field.points <= high + room), axis=1)


def _draw_plane(
    axes: Axes, grid: Grid, statement: Statement, inches: Floats
) -> list[PathCollection]:
    """Draws a plane mesh in about so many inches, and returns the dots of the measurements."""
    frame, names = plane_of(grid.points)
    points, marks = grid.points @ frame, statement.marks
    extents = np.ptp(points, axis=0)
    cells = PolyCollection(
        list(points[grid.cells]),
        facecolors=cell_colours(grid),
        edgecolors="0.45",
        linewidths=0.7 * edge_width(len(grid.cells)),
    )
    axes.add_collection(cells)
    dots = _draw_measurements(axes, grid, statement.measured, frame)
    for kind, (width, dashes) in _LINES.items():
        for mark in (mark for mark in marks if mark.kind == kind):
            lines = [points[chain] for chain in _chains(mark.facets.tolist())]
            style: _Style = {
                "linewidths": width,
                "linestyles": [dashes],
                "colors": KINDS[kind].colour,
            }
            if dashes != "solid":  # on white, dashes show on a condition's colour too
                axes.add_collection(LineCollection(lines, linewidths=width, colors="w", zorder=3))
            cap = "round" if dashes == "solid" else "butt"
            axes.add_collection(LineCollection(lines, **style, capstyle=cap, zorder=3))
    tags = _draw_points(axes, marks, frame)
    for mark in (mark for mark in marks if len(mark.facets)):
        middles = points[mark.facets].mean(axis=1)
        tags.append(_Tag(mark, middles[_from_the_centre(middles / extents)[0]]))
    _fit(axes, _pictured(grid, statement) @ frame, _MARGIN / inches * extents)
    label_axes(axes, names, extents, inches + 2 * _MARGIN)
    _draw_tags(axes, tags, points.min(axis=0) + extents / 2, inches / extents)
    return dots


def _pictured(grid: Grid, statement: Statement) -> Floats:
    """Returns the points of the mesh and of the measurements that are shown with it."""
    return np.concatenate([grid.points, *(f.points[shown(grid, f)] for f in statement.measured)])


def _fit(axes: Axes, points: Floats, margins: Floats) -> None:
    """Sets the limits of the axes to the box of some points, with margins."""
    x, y = zip(points.min(axis=0) - margins, points.max(axis=0) + margins, strict=True)
    axes.set(xlim=x, ylim=y)


def _chains(edges: list[list[int]]) -> list[list[int]]:
    """Joins edges into paths of points, along which dashes run on from one edge to the next."""
    neighbours: dict[int, set[int]] = {}
    for a, b in edges:
        neighbours.setdefault(a, set()).add(b)
        neighbours.setdefault(b, set()).add(a)
    chains = []
    for start in sorted(neighbours, key=lambda point: len(neighbours[point]) % 2 == 0):
        while neighbours[start]:
            chain = [start]
            while onward := neighbours[chain[-1]]:
                chain.append(onward.pop())
                neighbours[chain[-1]].discard(chain[-2])
            chains.append(chain)
    return chains


def _draw_solid(axes: Axes, grid: Grid, statement: Statement, view: Floats) -> list[PathCollection]:
    """Draws one view of a solid. What lies inside it or at a point shines through."""
    factors = stretches(np.ptp(grid.points, axis=0))
    frame = factors[:, None] * view.T
    points, marks = grid.points @ frame, statement.marks
    facets, cells, light, outer = front(grid, points)
    triangles = points[facets]
    faces, edges = cell_colours(grid)[cells], np.full((len(facets), 3), 0.25)
    widths = np.full(len(facets), 0.7 * edge_width(len(facets)))
    tags = _draw_points(axes, marks, frame[:, :2])
    sides = [mark for mark in marks if len(mark.facets)]
    for mark in sorted(sides, key=lambda mark: (*_FACES, mark.kind).index(mark.kind)):
        colour, own = np.array(to_rgb(KINDS[mark.kind].colour)), rows_among(facets, mark.facets)
        if mark.kind in _FACES:
            faces[own] = 0.4 + 0.6 * colour
        else:
            edges[own], widths[own] = colour, 1.3 * edge_width(len(facets))
        inner = points[np.delete(mark.facets, rows_among(mark.facets, outer), axis=0)]
        if len(inner):
            ghost = PolyCollection(list(inner[..., :2]), color=colour, alpha=0.2, linewidths=0.3)
            axes.add_collection(ghost).set_zorder(1.5)
        middles = triangles[own].mean(axis=1)
        tried = _from_the_centre(middles)[:: 1 + len(own) // _MOST_TRIED] if len(own) else own
        if (seen := first_visible(triangles, middles[tried])) is not None:
            tags.append(_Tag(mark, seen[:2]))
        elif len(inner):
            tags.append(_Tag(mark, inner.mean(axis=(0, 1))[:2]))
    style: _Style = {
        "facecolors": faces * light[:, None],
        "edgecolors": edges,
        "linewidths": widths,
    }
    axes.add_collection(PolyCollection(list(triangles[..., :2]), **style))
    dots = _draw_measurements(axes, grid, statement.measured, frame[:, :2])
    low, extents = points[:, :2].min(axis=0), np.ptp(points[:, :2], axis=0)
    _fit(axes, _pictured(grid, statement) @ frame[:, :2], np.full(2, 0.08 * extents.max()))
    axes.set(aspect="equal")
    axes.set_axis_off()
    _draw_tags(axes, tags, low + extents / 2, np.full(2, 3.4 / extents.max()))
    _draw_directions(axes, view, factors)
    return dots


def _draw_directions(axes: Axes, view: Floats, factors: Floats) -> None:
    """Draws the directions of x, y and z in a corner, each with its stretch."""
    corner = axes.inset_axes((0, 0, 0.2, 0.2), aspect="equal")
    corner.set(xlim=(-1.5, 1.5), ylim=(-1.5, 1.5))
    corner.set_axis_off()
    for name, (x, y), factor in zip("xyz", view[:2].T, factors, strict=True):
        corner.plot([0, x], [0, y], color="0.3", linewidth=1)
        beyond = 1 + 0.45 / np.hypot(x, y)
        label = name if factor == 1 else f"{name} × {factor:,.0f}"
        corner.text(beyond * x, beyond * y, label, ha="center", va="center", fontsize=9)


def _from_the_centre(points: Floats) -> np.ndarray:
    """Returns the numbers of some points, ordered by the distance from the middle of their box."""
    centre = (points.min(axis=0) + points.max(axis=0)) / 2
    return np.linalg.norm(points - centre, axis=1).argsort()


def _draw_points(axes: Axes, marks: Sequence[Entry], frame: Floats) -> list[_Tag]:
    """Draws the point sources and the point values, and returns a tag for each entry."""
    tags = []
    for kind, marker in _POINT_MARKERS.items():
        if own := [mark for mark in marks if mark.kind == kind]:
            x, y = (np.concatenate([mark.points for mark in own]) @ frame).T
            size = np.clip(4000 / len(x), 15, 130 if kind == "source" else 90)
            style: _Style = {"color": KINDS[kind].colour, "edgecolors": "w", "linewidths": 0.7}
            axes.scatter(x, y, size, marker=marker, **style, zorder=4)
            tags += [_Tag(mark, mark.points[0] @ frame) for mark in own]
    return tags


def _draw_measurements(
    axes: Axes, grid: Grid, fields: Sequence[Input], frame: Floats
) -> list[PathCollection]:
    """Draws each field's measurements as dots, coloured by value. Many dots are smaller."""
    size = float(np.clip(30_000 / max(sum(len(field.values) for field in fields), 1), 4, 55))
    style: _Style = {"edgecolors": "k", "linewidths": 0.6 if size > 20 else 0, "cmap": "viridis"}
    dots = []
    for field, marker in zip(fields, cycle(MEASUREMENT_MARKERS.values())):
        near, norm = shown(grid, field), scale_of(field.values, may_be_log=True)
        x, y = (field.points[near] @ frame).T
        dots.append(axes.scatter(x, y, size, field.values[near], marker=marker, norm=norm, **style))
        dots[-1].set_zorder(2)
    return dots


def _draw_bars(
    figure: Figure, top: float, fields: Sequence[Input], dots: Sequence[PathCollection]
) -> None:
    """Draws a colour bar for each measured field, in rows below the height `top` in inches."""
    room = figure.get_figwidth() / np.clip(len(fields), 1, _BARS_IN_A_ROW)
    length = min(0.8 * room, 4)
    for number, (field, own) in enumerate(zip(fields, dots, strict=True)):
        row, column = divmod(number, _BARS_IN_A_ROW)
        left, bottom = (column + 0.5) * room - length / 2, top - row * _BAR_HEIGHT - 0.25
        place = _axes_at(figure, left, bottom, length, 0.14)
        bar = figure.colorbar(own, cax=place, orientation="horizontal")
        bar.set_label(f"the measured values of {field.key}")
        label_bar(bar, length)


def _draw_tags(axes: Axes, tags: Sequence[_Tag], centre: Floats, scale: Floats) -> None:
    """Writes each key near its anchor, where it covers no other key and no other anchor.

    Of the free places it takes the nearest, and prefers one away from the `centre`. `scale` is the
    inches of a unit on each axis.
    """
    tags = sorted(tags, key=lambda tag: tag.entry.kind in _POINT_MARKERS)[:_MOST_TAGS]
    steps = np.array([step for step in product(range(-3, 4), repeat=2) if any(step)]) * _TAG * 0.8
    taken = [(tag.anchor - centre) * scale for tag in tags]
    for (entry, anchor), at in zip(tags, list(taken), strict=True):
        crowding = (np.abs((at + steps)[:, None] - taken) < 0.79 * _TAG).all(axis=2).sum(axis=1)
        outwards = steps @ at / (np.linalg.norm(at) or 1)
        step = steps[np.argmin(10 * crowding + np.linalg.norm(steps, axis=1) - 0.6 * outwards)]
        taken.append(at + step)
        colour = KINDS[entry.kind].colour
        place = (anchor[0], anchor[1]), tuple(72 * step)
        line = {"arrowstyle": "-", "color": colour, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", *place, textcoords="offset points", arrowprops=line, zorder=5)
        axes.annotate(
            entry.key,
            *place,
            textcoords="offset points",
            ha="center",
            va="center",
            color=colour,
            fontsize=9,
            fontweight="bold",
            bbox={"boxstyle": "round,pad=0.15", "facecolor": "w", "edgecolor": colour},
            zorder=6,  # above the lines of all other keys
        )
