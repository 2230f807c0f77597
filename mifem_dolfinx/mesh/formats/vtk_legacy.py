"""Reads VTK's legacy format `.vtk`, as text or binary, up to its version 5.1."""

import re
from functools import cached_property
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.mesh.formats.listing import Listing
from mifem_dolfinx.mesh.formats.parsing import (
    MOST_BYTES,
    OPEN_LINE,
    numbers,
    reading,
    text_of,
    unpacked,
)
from mifem_dolfinx.mesh.formats.vtk_cells import POLYGON, Piece, listing_of
from mifem_dolfinx.support.arrays import Ints
from mifem_dolfinx.support.files import read_bytes

_HEADER = re.compile(rb"\s*# *vtk DataFile.*\n.*\n\s*(ASCII|BINARY)", re.IGNORECASE)
_LINE = re.compile(rb"\s*(.*)\n?")
_DTYPES = {
    "char": "i1", "signed_char": "i1", "unsigned_char": "u1", "short": "i2",
    "unsigned_short": "u2", "int": "i4", "unsigned_int": "u4", "long": "i8", "unsigned_long": "u8",
    "float": "f4", "double": "f8", "vtkidtype": "i4",
    **{f"vtktype{u}int{8 * n}": f"{u or 'i'}{n}" for u in ("", "u") for n in (1, 2, 4, 8)},
}  # fmt: skip
# The sections that list cells, with the type of cell that those of POLYDATA stand for.
_CELL_LISTS = {"CELLS": 0, "VERTICES": 2, "LINES": 4, "POLYGONS": POLYGON, "TRIANGLE_STRIPS": 6}
_COMPONENTS = {
    "VECTORS": 3, "NORMALS": 3, "TENSORS": 9, "TENSORS6": 6,
    "GLOBAL_IDS": 1, "PEDIGREE_IDS": 1, "EDGE_FLAGS": 1,
}  # fmt: skip


def read_vtk(path: Path) -> Listing:
    """Reads an unstructured grid, or polygonal data."""
    stream = _Stream(read_bytes(path, MOST_BYTES))
    points, cells, types = None, [], []
    arrays: dict[str, dict[str, np.ndarray]] = {"DATASET": {}, "CELL_DATA": {}, "POINT_DATA": {}}
    owner, count = "DATASET", 0
    while words := stream.words():
        key = words[0].upper()
        with reading(f"its section {quoted(words[0])}"):
            if key == "DATASET":
                if words[1].upper() not in ("UNSTRUCTURED_GRID", "POLYDATA"):
                    raise InputError(
                        f"it holds a {quoted(words[1])}, and only an UNSTRUCTURED_GRID or POLYDATA "
                        "is read. ParaView's filter Append Datasets makes one."
                    )
            elif key == "POINTS":
                points = stream.values(3 * int(words[1]), words[2], key).reshape(-1, 3)
            elif key in _CELL_LISTS:
                cells.append(_cells(stream, key, int(words[1]), int(words[2])))
                if key != "CELLS":
                    types.append(np.full(len(cells[-1][1]), _CELL_LISTS[key]))
            elif key == "CELL_TYPES":
                types.append(stream.values(int(words[1]), "int", key))
            elif key in arrays:
                owner, count = key, int(words[1])
            else:
                arrays[owner] |= _attributes(stream, words, count)
    if points is None or not cells or not types:
        missing = "POINTS" if points is None else "CELL_TYPES" if cells else "CELLS"
        raise InputError(f"it is truncated or has no cells: {missing} is missing.")
    lists, starts, sizes = zip(*cells, strict=True)
    shifts = np.cumsum([0, *map(len, lists[:-1])])
    starts = tuple(start + shift for start, shift in zip(starts, shifts, strict=True))
    joined = (np.concatenate(parts).astype(int) for parts in (lists, starts, sizes, types))
    connectivity, first, size, kind = joined
    cell_data = {name: a[:, 0] for name, a in arrays["CELL_DATA"].items() if a.shape[1] == 1}
    field_data = {name: array.ravel() for name, array in arrays["DATASET"].items()}
    listing = listing_of([Piece(points, connectivity, first, size, kind, cell_data)], field_data)
    if not stream.binary and not stream.data[-1:].isspace():
        listing.notes.append(OPEN_LINE)
    return listing


def _cells(stream: "_Stream", key: str, count: int, total: int) -> tuple[Ints, Ints, Ints]:
    """Returns a list of nodes, and where in it each cell starts and how many nodes it has."""
    if words := stream.words("OFFSETS"):  # since version 5
        offsets = stream.values(count, words[1], key).astype(int)
        return stream.values(total, stream.words()[1], key), offsets[:-1], np.diff(offsets)
    listed = stream.values(total, "int", key).astype(int)
    view, position, heads = listed.data, 0, []
    for _ in range(min(count, total)):  # each cell starts with its number of nodes
        heads.append(position)
        position += view[position] + 1
    if position != total:
        raise ValueError
    starts, sizes = np.array(heads, dtype=int) + 1, listed[heads]
    listed[heads] = 0
    return listed, starts, sizes


def _attributes(stream: "_Stream", words: list[str], count: int) -> dict[str, np.ndarray]:
    """Reads a section of data, and returns its arrays that may be tags as (tuple, component)."""
    key, arrays = words[0].upper(), {}
    colour = "unsigned_char" if stream.binary else "float"
    if key == "SCALARS":
        stream.words("LOOKUP_TABLE")
        width = int(words[3]) if len(words) > 3 else 1
        arrays[words[1]] = stream.values(count * width, words[2], key).reshape(count, width)
    elif key == "FIELD":
        for _ in range(int(words[2])):
            if stream.words("NULL_ARRAY"):
                continue
            name, columns, rows, kind = stream.words()
            if kind.lower() == "string":
                stream.skip_strings(int(rows) * int(columns))
            else:
                values = stream.values(int(rows) * int(columns), kind, key)
                arrays[name] = values.reshape(int(rows), int(columns))
    elif key in _COMPONENTS:
        stream.values(count * _COMPONENTS[key], words[2], key)
    elif key == "TEXTURE_COORDINATES":
        stream.values(count * int(words[2]), words[3], key)
    elif key == "COLOR_SCALARS":
        stream.values(count * int(words[2]), colour, key)
    elif key == "LOOKUP_TABLE":
        stream.values(4 * int(words[2]), colour, key)
    else:
        raise InputError(f"it is truncated or damaged: {quoted(words[0])} is no section of VTK.")
    return {unquote(name): values for name, values in arrays.items()}


class _Stream:
    """The contents of a file, and the position up to which they have been read."""

    def __init__(self, data: bytes) -> None:
        header = _HEADER.match(data)
        if header is None or header[1].upper() == b"ASCII":
            data = text_of(data, "a legacy VTK file").encode()
            header = _HEADER.match(data)
        if header is None:
            raise InputError(
                "it is truncated, or not a legacy VTK file: it does not start with the lines "
                "# vtk DataFile, a title, and ASCII or BINARY."
            )
        self.data, self.position, self.binary = data, header.end(), header[1].upper() == b"BINARY"

    def words(self, keyword: str = "") -> list[str]:
        """Reads the next line that is not blank, or nothing if it does not start with `keyword`."""
        line = _LINE.match(self.data, self.position)
        assert line is not None
        if line[1][: len(keyword)].upper() != keyword.encode():
            return []
        if line[1] and not line[0].endswith(b"\n"):
            raise InputError("it is truncated: it ends within the heading of a section.")
        self.position = line.end()
        return line[1].decode(errors="replace").split()

    def values(self, count: int, kind: str, section: str) -> np.ndarray:
        """Reads `count` values of a type of VTK, and passes over the METADATA after them."""
        if kind.lower() not in _DTYPES:
            raise InputError(f"its {section} has the type {quoted(kind)}, which is not read.")
        dtype = np.dtype(">" + _DTYPES[kind.lower()])
        if self.binary:
            values = unpacked(self.data, self.position, dtype, count, f"its {section}")
            self.position += values.nbytes
        else:
            last = np.searchsorted(self._word_ends, self.position, "right") + count - 1
            if count < 0 or last >= len(self._word_ends):
                raise InputError(f"it is truncated: it ends within its {section}.")
            start, self.position = self.position, max(self.position, int(self._word_ends[last]))
            values = numbers(self.data[start : self.position], float if dtype.kind == "f" else int)
            values = values.astype(np.uint8) if dtype == np.uint8 else values
        if self.words("METADATA"):
            self.position = self.data.index(b"\n\n", self.position - 1)
        return values

    def skip_strings(self, count: int) -> None:
        """Passes over strings, which are lines of text, or bytes that follow their length."""
        for _ in range(count):
            if self.binary:  # The two highest bits tell how many bytes the length has.
                width = 8 >> (self.data[self.position] >> 6)
                length = int.from_bytes(self.data[self.position : self.position + width])
                self.position += width + length % (1 << (8 * width - 2))
            else:
                self.position = self.data.index(b"\n", self.position) + 1

    @cached_property
    def _word_ends(self) -> Ints:
        blank = np.frombuffer(self.data + b" ", np.uint8) <= ord(" ")
        return np.flatnonzero(blank[1:] & ~blank[:-1]) + 1
