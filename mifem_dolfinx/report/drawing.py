"""Pictures of meshes, and of values on them, as PNG."""

from collections.abc import Mapping

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.colors import LogNorm, Normalize, to_hex
from matplotlib.tri import Triangulation

from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.report.canvas import canvas, png
from mifem_dolfinx.report.flatten import sections, surface
from mifem_dolfinx.support.arrays import Floats

_COLUMNS = 4
_WIDE_RANGE = 10  # from this ratio on, a coefficient's colours follow its logarithm
_ROUNDING = 1e-9  # values within this relative range are drawn as constant: rounding is no pattern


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
            colours = np.full((len(grid.cells), 3), 0.97)
            for name, colour in _palette(grid).items():
                colours[grid.regions[name]] = colour
            axes = figure.add_subplot(rows, columns, number + 1, aspect="equal", title=title)
            axes.add_collection(
                PolyCollection(
                    list(triangles),
                    facecolors=colours[cells] * light[:, None],
                    edgecolors="0.15",
                    linewidths=min(0.7, 12 / len(triangles) ** 0.5),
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
    low, high = np.percentile(np.concatenate([part.values for part in parts]), [0, 100]).tolist()
    if high - low <= _ROUNDING * max(abs(low), abs(high)):
        low, high = low - 0.1 * (abs(low) or 1), high + 0.1 * (abs(low) or 1)
    norm = (LogNorm if may_be_log and high > _WIDE_RANGE * low > 0 else Normalize)(low, high)
    width = 4.2 if len(parts) == 1 else 3.0
    height = width * max(_aspect(part.triangles) for part in parts) + 0.6
    with canvas(width * len(parts) + 1.3, height) as figure:
        panels = list(figure.subplots(1, len(parts), squeeze=False).flat)
        for axes, (title, triangles, shown) in zip(panels, parts, strict=True):
            x, y = triangles.reshape(-1, 2).T
            disconnected = Triangulation(x, y, np.arange(len(x)).reshape(-1, 3))
            image = axes.tripcolor(
                disconnected, shown.ravel(), shading="gouraud", norm=norm, cmap=colours
            )
            axes.set(title=title, aspect="equal", frame_on=False)
            axes.margins(0)
        figure.colorbar(image, ax=panels, shrink=0.85)
        return png(figure)


def _palette(grid: Grid) -> dict[str, tuple[float, float, float]]:
    """Returns the colours of the regions that are neither empty nor the whole mesh.

    Smaller regions come later, so that they cover larger ones.
    """
    parts = [name for name, inside in grid.regions.items() if inside.any() and not inside.all()]
    colours = {name: colormaps["Set3"](number % 12)[:3] for number, name in enumerate(parts)}
    return dict(sorted(colours.items(), key=lambda item: -grid.regions[item[0]].sum()))


def _aspect(triangles: Floats) -> float:
    """Returns the height of the triangles' bounding box over its width, within limits."""
    width, height = np.ptp(triangles, axis=(0, 1))
    return float(np.clip(height / width, 0.35, 1.3))
