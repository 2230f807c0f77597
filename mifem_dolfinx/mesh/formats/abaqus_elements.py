"""The types of Abaqus's elements, their faces, and their look-up by label."""

import re
from collections.abc import Iterator

import numpy as np

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.formats import shapes
from mifem_dolfinx.mesh.formats.listing import Elements, boundary_facets
from mifem_dolfinx.support.arrays import Ints

LABELS = 1 << 32
"""A node or an element is known by its label, plus this times the number of its instance."""

# The names of elements, by dimension. Each pattern captures the number of nodes.
_LINES = re.compile(r"(?:T[23]D|DCC?1D|R2D|RB[23]D|[SM]AX|DSAX|RAX|B[23]|PIPE[23])(\d)\w*")
_SURFACES = re.compile(
    r"(?:CP[SE]G?|CG?AX|DCC?(?:2D|AX)|AC(?:2D|AX)|COH(?:2D|AX)|D?S|STRI|(?:SF)?M3D|R3D)(\d)\w*"
)
_SOLIDS = re.compile(r"(?:(?:C|DCC?|AC|EMC|EC|Q|F|COH)3D|SC|CSS)(\d+)[A-Z]*")
# Springs, masses, the pipes of CalculiX and the like are passed over.
NOT_MESH = re.compile(r"D|(MASS|ROTARYI|HEATCAP|SPRING|DASHPOT|CONN|DCOUP|D?GAP|JOINT|ITS)\w*")
_BY_SIZE = {
    2: {3: "triangle", 6: "triangle", 4: "quadrilateral", 8: "quadrilateral", 9: "quadrilateral"},
    3: {
        4: "tetrahedron", 10: "tetrahedron", 5: "pyramid", 13: "pyramid", 6: "prism", 15: "prism",
        8: "hexahedron", 20: "hexahedron", 27: "hexahedron",
    },
}  # fmt: skip


class Index:
    """Finds elements by their labels."""

    def __init__(self, parts: list[Elements], labels: list[Ints]) -> None:
        self.parts, self.starts = parts, np.cumsum([0, *map(len, labels)])
        self.labels, self.order, counts = np.unique(
            np.concatenate(labels), return_index=True, return_counts=True
        )
        if counts.max() > 1:
            twice = self.labels[counts.argmax()] % LABELS
            raise InputError(f"it defines element {twice} more than once.")

    def find(self, wanted: Ints) -> Iterator[tuple[Elements, Ints]]:
        """Yields the parts that hold any of these elements, each with their rows."""
        found = sx.positions(self.labels, wanted)
        found = np.sort(self.order[found[found >= 0]])
        lists = np.split(found, np.searchsorted(found, self.starts[1:-1]))
        for part, start, rows in zip(self.parts, self.starts, lists, strict=False):
            if len(rows):
                yield part, rows - start


def shape_of(kind: str) -> tuple[shapes.Shape, int]:
    """Returns the shape of a type of element, and its least number of nodes."""
    if match := _LINES.fullmatch(kind):
        by_order = re.match(r"B|PIPE|[SM]AX|DSAX", kind)  # their digit is no number of nodes
        return shapes.LINE, (3 if match[1] == "2" else 2) if by_order else int(match[1])
    for dim, pattern in ((2, _SURFACES), (3, _SOLIDS)):
        if (match := pattern.fullmatch(kind)) and (size := int(match[1])) in _BY_SIZE[dim]:
            return shapes.BY_NAME[_BY_SIZE[dim][size]], size
    raise InputError(f"elements of the type {quoted(kind)} are not read.")


def faces_of(
    face: str, members: list[tuple[Elements, Ints]], parts: list[Elements], count: int
) -> Iterator[tuple[shapes.Shape, Ints]]:
    """Yields the named face of some elements. No name stands for their faces on the boundary."""
    dim = max(part.shape.dim for part in parts)
    for part, rows in members:
        table, cells = shapes.corner_lists(part.shape.faces), part.nodes[rows]
        if face in ("SPOS", "SNEG") or (not face and part.shape.dim < dim):
            yield part.shape, cells
        elif not face:
            among = np.bincount(cells.ravel(), minlength=count) > 0
            for side in boundary_facets([p for p in parts if p.shape.dim == dim], among):
                own = [cells[:, c] for c in table if len(c) == side.shape.corners]
                if own and len(side.nodes):
                    yield side.shape, side.nodes[sx.rows_among(side.nodes, np.vstack(own))]
        elif re.fullmatch(r"[SE][1-9]", face) and int(face[1]) <= len(table):
            yield shapes.facets_at(table[int(face[1]) - 1], cells)
        elif part.shape.dim > 1:
            raise InputError(f"a {part.shape.name} has no face {quoted(face)}.")
