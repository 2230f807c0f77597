"""Makes a listing of the arrays that describe a grid in VTK's formats."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.formats import shapes
from mifem_dolfinx.mesh.formats.listing import Elements, Listing, require_nodes, rows_by_value
from mifem_dolfinx.mesh.formats.tags import CellData, add_groups
from mifem_dolfinx.support.arrays import Floats, Ints

POLYGON = 7
_POLYLINE, _PIXEL, _VOXEL = 4, 8, 11
_TYPES = {
    shapes.LINE.name: (3, 21, 35, 68),
    shapes.TRIANGLE.name: (5, 22, 34, 69),
    shapes.QUADRILATERAL.name: (_PIXEL, 9, 23, 28, 70),
    shapes.TETRAHEDRON.name: (10, 24, 71),
    shapes.PYRAMID.name: (14, 27, 37, 74),
    shapes.PRISM.name: (13, 26, 32, 73),
    shapes.HEXAHEDRON.name: (_VOXEL, 12, 25, 29, 33, 72),
}
_SHAPES = {kind: shapes.BY_NAME[name] for name, kinds in _TYPES.items() for kind in kinds}
_REFUSED = {
    6: "triangle strips", POLYGON: "polygons", 36: "polygons",
    15: "polyhedra", 16: "polyhedra", 41: "polyhedra", 42: "polyhedra",
    **dict.fromkeys(range(75, 82), "Bézier cells"),
}  # fmt: skip


class Piece(NamedTuple):
    """A grid, or one of several that make up a mesh."""

    points: Floats
    connectivity: Ints
    """The nodes of all cells, one cell after the other."""
    starts: Ints
    """The position in `connectivity` of each cell's first node."""
    sizes: Ints
    types: Ints
    cell_data: dict[str, np.ndarray]
    """The arrays that have one number for each cell."""


def listing_of(pieces: Sequence[Piece], field_data: Mapping[str, np.ndarray]) -> Listing:
    """Joins the pieces of a grid. Field data of the form (number, dimension) name its groups."""
    elements, data, offset = [], [], 0
    for piece in pieces:
        if any(len(a) != len(piece.types) for a in (piece.sizes, *piece.cell_data.values())):
            raise InputError("it is damaged: its arrays disagree on the number of cells.")
        ends = piece.starts + piece.sizes
        if np.any((piece.starts < 0) | (piece.sizes < 0) | (ends > len(piece.connectivity))):
            raise InputError("it is damaged: its offsets do not fit its connectivity.")
        require_nodes(piece.connectivity, len(piece.points))
        for key, rows in rows_by_value(piece.types.astype(int) << 32 | piece.sizes).items():
            kind, size = divmod(key, 1 << 32)
            if kind < 3:  # empty cells and vertices
                continue
            nodes = offset + piece.connectivity[piece.starts[rows, None] + np.arange(size)]
            if kind == _POLYLINE:
                nodes = np.stack([nodes[:, :-1], nodes[:, 1:]], axis=2).reshape(-1, 2)
                rows = np.repeat(rows, max(size - 1, 0))
            elif kind in (_PIXEL, _VOXEL) and size in (4, 8):
                nodes = nodes[:, [0, 1, 3, 2, 4, 5, 7, 6][:size]]
            elements.append(part := Elements(_shape(kind, size), nodes))
            for name, values in piece.cell_data.items():
                data.append(CellData(name, part, np.arange(len(rows)), values[rows]))
        offset += len(piece.points)
    names = {
        (int(pair[1]), int(pair[0])): name
        for name, pair in field_data.items()
        if pair.shape == (2,) and pair.dtype.kind in "iu"
    }
    add_groups(data, names)
    points = np.vstack([np.empty((0, 3)), *(piece.points for piece in pieces)])
    return Listing(points, elements, in_pieces=len(pieces) > 1, for_plots=True)


def _shape(kind: int, size: int) -> shapes.Shape:
    """Returns the shape of the cells that have this type of VTK and `size` nodes."""
    if kind == _POLYLINE:
        return shapes.LINE
    if kind == POLYGON and size in (3, 4):
        return shapes.TRIANGLE if size == 3 else shapes.QUADRILATERAL
    if kind not in _SHAPES:
        raise InputError(
            f"it has {_REFUSED.get(kind, f'cells of the VTK type {kind}')}, which are not read. "
            "Split them first, as with ParaView's filter Tetrahedralize."
        )
    return _SHAPES[kind]
