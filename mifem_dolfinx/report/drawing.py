"""Pictures of meshes, and of values on them, as PNG."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import to_hex
from matplotlib.tri import Triangulation

from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.report.axes import label_axes, label_bar, page_size, scale_of
from mifem_dolfinx.report.canvas import canvas, png
from mifem_dolfinx.report.flatten import plane_of, sections, surface
from mifem_dolfinx.support.arrays import Floats

_COLUMNS = 4
_TINT = 0.65  # Regions are pale, so that marks and measurements stand out from them.


def draw_levels(grids: Mapping[int, Grid]) -> bytes:
    """Draws the mesh of each level, titled with its number and its cells."""
    return draw_meshes({f"level {n}: {len(grid.cells):,} cells": grid for n, grid in grids.items()})


def draw_meshes(grids: Mapping[str, Grid]) -> bytes:
    """Draws each mesh under its title. Regions are coloured, and a solid shows its surface."""
    rows, columns = -(-len(grids) // _COLUMNS), min(len(grids), _COLUMNS)
    surfaces = [surface(grid) for grid in grids.values()]
    with canvas(4.5 * columns, (4.3 * _aspect(surfaces[0][0]) + 0.7) * rows) as figure:
        for number, (title, grid) in enumerate(grids.items()):
            triangles, cells, light = surfaces[number]
            axes = figure.add_subplot(rows, columns, number + 1, aspect="equal", title=title)
            axes.add_collection(
                PolyCollection(
                    list(triangles),
                    facecolors=cell_colours(grid)[cells] * light[:, None],
                    edgecolors="0.15",
                    linewidths=edge_width(len(triangles)),
                )
            )
            axes.margins(0.01)
            axes.set_axis_off()
        return png(figure)


def legend(grid: Grid) -> dict[str, str]:
    """Returns the colour that each region is drawn in, as a hex string."""
    return {name: to_hex(colour) for name, colour in _palette(grid).items()}


def draw_values(grid: Grid, values: Floats, colours: str, may_be_log: bool = False) -> bytes:
    """Draws values on a plane mesh, or on three sections of a solid, in the map `colours`.

    If `may_be_log`, a wide positive range gets a logarithmic scale. Layout: values (cell, vertex).
    """
    parts = sections(grid, values)
    norm = scale_of(np.concatenate([part.values for part in parts]), may_be_log)
    extents = [np.ptp(part.triangles, axis=(0, 1)) for part in parts]
    space = (2.5, 2.5) if grid.dim == 3 else (8.2, 3.6) if is_wide(grid) else (3.8, 4.2)
    sizes = np.array([page_size(extent, *space) for extent in extents])
    height = max(float(sizes[:, 1].max()), 1.5)
    with canvas(np.sum(sizes[:, 0] + 0.95) + 1.1, height + 0.9) as figure:
        panels = figure.subplots(1, len(parts), squeeze=False, width_ratios=list(sizes[:, 0]))[0]
        for axes, part, extent, inches in zip(panels, parts, extents, sizes, strict=True):
            x, y = part.triangles.reshape(-1, 2).T
            disconnected = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
            image = axes.tripcolor(
                disconnected, part.values.ravel(), shading="gouraud", norm=norm, cmap=colours
            )
            axes.set_title(part.title)
            axes.margins(0)
            label_axes(axes, part.axes, extent, inches)
        label_bar(figure.colorbar(image, ax=list(panels), shrink=0.85, pad=0.02), 0.85 * height)
        return png(figure)


def is_wide(grid: Grid) -> bool:
    """Tells whether the pictures of values on a grid need the whole width of the page."""
    if grid.dim == 3:
        return True
    width, height = np.ptp(grid.points @ plane_of(grid.points)[0], axis=0)
    return bool(width > 2 * height)


def cell_colours(grid: Grid) -> Floats:
    """Returns the colour of each cell's region, as (cell, red green blue)."""
    colours = np.full((len(grid.cells), 3), 0.97)
    for name, colour in _palette(grid).items():
        colours[grid.regions[name]] = colour
    return colours


def edge_width(triangles: int) -> float:
    """Returns the width in points at which the edges of so many triangles leave room between."""
    return min(0.7, 12 / triangles**0.5)


def _palette(grid: Grid) -> dict[str, tuple[float, float, float]]:
    """Returns the colours of the regions that are neither empty nor the whole mesh.

    Smaller regions come later, so that they cover larger ones.
    """
    parts = [name for name, inside in grid.regions.items() if inside.any() and not inside.all()]
    pale = 1 - _TINT * (1 - colormaps["Set3"](np.arange(len(parts)) % 12)[:, :3])
    colours = {name: (r, g, b) for name, (r, g, b) in zip(parts, pale.tolist(), strict=True)}
    return dict(sorted(colours.items(), key=lambda item: -grid.regions[item[0]].sum()))


def _aspect(triangles: Floats) -> float:
    """Returns the height of the triangles' bounding box over its width, within limits."""
    width, height = np.ptp(triangles, axis=(0, 1))
    return float(np.clip(height / width, 0.35, 1.3))
