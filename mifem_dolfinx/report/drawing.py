"""A picture of the levels of a hierarchy. It needs no display."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from matplotlib import colormaps
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.triangulation import Triangulation

_COLUMNS = 4
# Right, up, and towards the viewer.
_VIEW = np.array([[0.866, 0.5, 0], [-0.211, 0.366, 0.906], [0.453, -0.785, 0.423]])


def draw_levels(meshes: Sequence[Triangulation], path: Path) -> None:
    """Regions are coloured. A solid shows its surface."""
    rows, columns = -(-len(meshes) // _COLUMNS), min(len(meshes), _COLUMNS)
    figure = Figure(figsize=(4 * columns, 4.2 * rows), layout="constrained")
    for level, mesh in enumerate(meshes):
        axes = figure.add_subplot(rows, columns, level + 1, aspect="equal")
        triangles, colours = _flat(mesh) if mesh.dim == 2 else _surface(mesh)
        width = min(0.7, 12 / len(triangles) ** 0.5)
        axes.add_collection(
            PolyCollection(list(triangles), facecolors=colours, edgecolors="0.15", linewidths=width)
        )
        axes.autoscale_view()
        axes.set_axis_off()
        axes.set_title(f"level {level}: {len(mesh.cells):,} cells")
    figure.savefig(path, dpi=150)


def _flat(mesh: Triangulation) -> tuple[Floats, Floats]:
    points = mesh.points
    if points.shape[1] == 3:  # a tilted plane is seen face on
        points = points @ np.linalg.eigh(np.cov(points.T))[1][:, :0:-1]
    return points[mesh.cells], _colours(mesh)


def _surface(mesh: Triangulation) -> tuple[Floats, Floats]:
    """Shaded, and from the back to the front."""
    outer = sx.rows_among(facets := sx.facets_of(mesh.cells), mesh.boundary)
    triangles = mesh.points[facets[outer]] @ _VIEW.T
    normals = np.cross(triangles[:, 1] - triangles[:, 0], triangles[:, 2] - triangles[:, 0])
    light = 0.6 + 0.4 * np.abs(normals[:, 2]) / np.linalg.norm(normals, axis=1)
    order = np.argsort(triangles[..., 2].mean(axis=1))
    return triangles[order, :, :2], (_colours(mesh)[outer // 4] * light[:, None])[order]


def _colours(mesh: Triangulation) -> Floats:
    """Smaller regions cover larger ones."""
    colours = np.full((len(mesh.cells), 3), 0.97)
    regions = [g for g in mesh.groups if g.dim == mesh.dim and len(g.members) < len(mesh.cells)]
    for number, region in sorted(enumerate(regions), key=lambda item: -len(item[1].members)):
        colours[region.members] = colormaps["Set3"](number % 12)[:3]
    return colours
