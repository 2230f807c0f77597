"""Meshes with values on them, in the files that ParaView and PyVista open."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple
from zlib import crc32

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

_MESHIO_CELL_TYPES = {2: "triangle", 3: "tetra"}


class Grid(NamedTuple):
    """A mesh of straight cells, with named regions and named values at points or in cells."""

    points: Floats
    """The points as (point, coordinate), always with three coordinates."""
    cells: Ints
    regions: Mapping[str, np.ndarray]
    """A mask of the cells in each region, by its name."""
    at_points: Mapping[str, Floats] = {}
    in_cells: Mapping[str, Floats] = {}

    @property
    def dim(self) -> int:
        """The dimension of the cells."""
        return self.cells.shape[1] - 1

    @property
    def checksum(self) -> int:
        """A number by which a file that refers to the points of this grid tells it from others."""
        return crc32(np.ascontiguousarray(self.cells, dtype="<i8").tobytes())


def grid_of(mesh: Triangulation) -> Grid:
    """Builds the grid of a mesh, with positively oriented cells and its cell groups as regions."""
    cells, regions = mesh.cells.copy(), {}
    for group in mesh.groups:
        if group.dim == mesh.dim:
            name = "".join(
                c if c.isascii() and (c.isalnum() or c in " _-") else "_" for c in group.label
            )
            inside = np.isin(np.arange(len(cells)), group.members)
            regions[name if name not in regions else f"{name} {group.number}"] = inside
    sides = mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]
    flipped = np.linalg.det(sides[..., : mesh.dim]) < 0  # VTK's volumes have a sign
    cells[flipped, :2] = cells[flipped, 1::-1]
    return Grid(mesh.in_space(mesh.points), cells, regions)


def write_vtu(path: Path, grid: Grid) -> None:
    """Writes a grid as a VTU file. Each region becomes an array of bytes, 1 in its cells."""
    import meshio

    flags = {name: inside.astype(np.uint8) for name, inside in grid.regions.items()}
    arrays = {name: [values] for name, values in {**flags, **grid.in_cells}.items()}
    blocks = [(_MESHIO_CELL_TYPES[grid.dim], grid.cells)]
    meshio.Mesh(grid.points, blocks, dict(grid.at_points), arrays).write(path, "vtu")


def read_vtu(path: Path, *arrays: str) -> Grid:
    """Reads a file that `write_vtu` wrote, which must have the named arrays at its points."""
    from meshio import vtu

    try:
        mesh = vtu.read(path)
        (block,) = mesh.cells
        if block.type not in _MESHIO_CELL_TYPES.values() or not {*arrays} <= {*mesh.point_data}:
            raise ValueError
    except Exception:  # the reader passes on whatever its parsers raise
        raise InputError(f"{path}: it is damaged, or was not written by mifem.") from None
    in_cells = {name: values for name, (values,) in mesh.cell_data.items()}
    flags = [name for name, values in in_cells.items() if values.dtype == np.uint8]
    regions = {name: in_cells.pop(name) > 0 for name in flags}
    return Grid(mesh.points, block.data, regions, mesh.point_data, in_cells)
