"""Reads Medit's meshes, as text (`.mesh`) or binary (`.meshb`). References become groups."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Literal

import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh.formats import shapes
from mifem_dolfinx.mesh.formats.listing import Elements, Label, Listing, rows_by_value
from mifem_dolfinx.mesh.formats.parsing import MOST_BYTES, numbers, reading, text_of, unpacked
from mifem_dolfinx.support.files import read_bytes

# For each keyword: its code in a binary file, the shape, and the number of nodes.
_ELEMENTS = {
    "Edges": (5, shapes.LINE, 2),
    "EdgesP2": (25, shapes.LINE, 3),
    "Triangles": (6, shapes.TRIANGLE, 3),
    "TrianglesP2": (24, shapes.TRIANGLE, 6),
    "Quadrilaterals": (7, shapes.QUADRILATERAL, 4),
    "QuadrilateralsQ2": (27, shapes.QUADRILATERAL, 9),
    "Tetrahedra": (8, shapes.TETRAHEDRON, 4),
    "TetrahedraP2": (30, shapes.TETRAHEDRON, 10),
    "Pyramids": (49, shapes.PYRAMID, 5),
    "PyramidsP2": (87, shapes.PYRAMID, 14),
    "Prisms": (9, shapes.PRISM, 6),
    "PrismsP2": (86, shapes.PRISM, 18),
    "Hexahedra": (10, shapes.HEXAHEDRON, 8),
    "HexahedraQ2": (33, shapes.HEXAHEDRON, 27),
}
_SPELLINGS = {key.lower(): key for key in (*_ELEMENTS, "Vertices")} | {
    "quadrangles": "Quadrilaterals", "pentahedra": "Prisms", "hexaedra": "Hexahedra",
}  # fmt: skip
_KEYWORDS = {code: key for key, (code, _, _) in _ELEMENTS.items()} | {4: "Vertices"}
_BYTE_ORDERS: dict[bytes, Literal["<", ">"]] = {b"\1\0\0\0": "<", b"\0\0\0\1": ">"}
_DIMENSION, _END = 3, 54
_REFUSED_CODES = (46, 47, *range(88, 94), *range(96, 104))
_REFUSED_KEYWORDS = re.compile(r"poly.*|boundarypolygon.*|(edges|tri|quad|tet|pyr|pri|hex)\w*[3-9]")
_REFUSAL = "it has polygons, polyhedra or cells of order 3 or more, which are not read from Medit."
_NO_END = "it is truncated: the keyword End is missing."


def read_medit(path: Path) -> Listing:
    """Reads a mesh, whose first bytes tell whether it is binary."""
    data = read_bytes(path, MOST_BYTES)
    order = _BYTE_ORDERS.get(data[:4])
    sections = _binary_sections(data, order) if order else _text_sections(data)
    points, elements = [], []
    for key, table in sections:
        if key == "Vertices":
            points.append(table)
        else:
            sets = {Label("", ref): rows for ref, rows in rows_by_value(table[:, -1]).items()}
            elements.append(Elements(_ELEMENTS[key][1], table[:, :-1] - 1, sets))
    if len(points) != 1:
        raise InputError(f"it has {len(points)} lists of Vertices, and a mesh has one.")
    return Listing(points[0], elements)


def _text_sections(data: bytes) -> Iterator[tuple[str, np.ndarray]]:
    """Yields the coordinates of the vertices, and each list of elements with their references."""
    text = text_of(data, "a Medit mesh")
    if text.startswith("MFEM"):
        raise InputError("it is a mesh of MFEM, not of Medit. Have MFEM save it as VTK or VTU.")
    if "#" in text or '"' in text:
        text = re.sub(r'#.*|"[^"\n]*"', " ", text)
    _, *parts = re.split(r"([A-Za-z]{2}\w+)(?<!\bnan)(?<!\binf)", text)
    sections = list(zip(map(str.lower, parts[::2]), parts[1::2], strict=True))
    if not sections or sections[0][0] not in ("meshversionformatted", "dimension"):
        raise InputError("it is not a Medit mesh: it does not start with MeshVersionFormatted.")
    if not any(word == "end" for word, _ in sections):
        raise InputError(_NO_END)
    dim = 3
    for word, body in sections:
        if word == "end":
            return
        if _REFUSED_KEYWORDS.fullmatch(word):
            raise InputError(_REFUSAL)
        if word == "dimension":
            with reading("its Dimension"):
                (dim,) = numbers(body, int)
        elif key := _SPELLINGS.get(word):
            with blame(key), reading("this list"):
                values = numbers(body, float if key == "Vertices" else int)
                count, width = int(values[0]), dim if key == "Vertices" else _ELEMENTS[key][2]
            if key in ("Quadrilaterals", "Hexahedra") and len(values) - 1 > count * (width + 1):
                # Gmsh lists those of a higher order under the same keyword, a line for each.
                width = max(width, len(body.rstrip().rpartition("\n")[2].split()) - 1)
            if len(values) - 1 != count * (width + 1):
                raise InputError(
                    f"it is damaged: {count:,} {key} need {count * (width + 1):,} numbers, and it "
                    f"has {len(values) - 1:,}."
                )
            table = values[1:].reshape(count, width + 1)
            yield key, table[:, :-1] if key == "Vertices" else table


def _binary_sections(data: bytes, order: Literal["<", ">"]) -> Iterator[tuple[str, np.ndarray]]:
    """Yields the same as `_text_sections`. `order` is NumPy's sign for the order of the bytes.

    Each section starts with its code and the position of the next one.
    """
    position = 4

    def take(dtype: str | list, count: int = 1, part: str = "a keyword") -> np.ndarray:
        nonlocal position
        values = unpacked(data, position, np.dtype(dtype).newbyteorder(order), count, part)
        position += values.nbytes
        return values

    version, dim = take("i4")[0], 3
    if version not in (1, 2, 3, 4):
        raise InputError(f"it has version {version} of Medit's format, and 1 to 4 are read.")
    real, integer = "f4" if version == 1 else "f8", "i8" if version == 4 else "i4"
    while position < len(data):
        if (code := int(take("i4")[0])) == _END:
            return
        following = int(take("i8" if version > 2 else "i4")[0])
        if code in _REFUSED_CODES:
            raise InputError(_REFUSAL)
        if code == _DIMENSION:
            if (dim := int(take("i4")[0])) not in (2, 3):
                raise InputError("its nodes do not have two or three coordinates.")
        elif key := _KEYWORDS.get(code):
            count = int(take(integer)[0])
            if key == "Vertices":
                yield key, take([("x", real, (dim,)), ("ref", integer)], count, "its Vertices")["x"]
            else:
                width = _ELEMENTS[key][2] + 1
                yield key, take(integer, count * width, f"its {key}").astype(int).reshape(-1, width)
        position = max(position, following)
    raise InputError(_NO_END)
