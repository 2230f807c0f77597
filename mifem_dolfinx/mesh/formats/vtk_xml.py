"""Reads VTK's unstructured grids in XML: a `.vtu` file, or the pieces that a `.pvtu` lists."""

import lzma
import re
import zlib
from base64 import b64decode
from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from xml.etree.ElementTree import Element

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh.formats.listing import Listing
from mifem_dolfinx.mesh.formats.parsing import MOST_BYTES, numbers, reading, unpacked, xml_root
from mifem_dolfinx.mesh.formats.tags import names_tags
from mifem_dolfinx.mesh.formats.vtk_cells import Piece, listing_of
from mifem_dolfinx.support.files import read_bytes, resolve

_DECOMPRESSORS: dict[str, Callable[[bytes], bytes]] = {
    "vtkZLibDataCompressor": zlib.decompress,
    "vtkLZMADataCompressor": lzma.decompress,
}


def read_vtu(path: Path) -> Listing:
    """Reads a `.vtu` file, unless it is only one of the pieces of a mesh."""
    listing = listing_of(*_contents(path))
    for index in sorted(path.parent.glob("*.pvtu")):
        try:
            sources = [source.resolve() for source in _sources(index)]
        except InputError:
            continue
        if len(sources) > 1 and path.resolve() in sources:
            raise InputError(
                f"it is one of {len(sources)} pieces of a mesh. Give {quoted(index.name)}, which "
                "lists them all."
            )
    return listing


def read_pvtu(path: Path) -> Listing:
    """Reads all pieces of a grid that was written in parallel."""
    pieces: list[Piece] = []
    field_data: dict[str, np.ndarray] = {}
    for source in _sources(path):
        with blame(f"its piece {quoted(source.name)}"):
            found, names = _contents(source)
        pieces += found
        field_data |= names
    return listing_of(pieces, field_data)


def _sources(path: Path) -> list[Path]:
    """Returns the files that a `.pvtu` lists."""
    root = xml_root(read_bytes(path, MOST_BYTES), "VTKFile", "a PVTU file")
    pieces = _grid(root, "PUnstructuredGrid").iter("Piece")
    return [resolve(path.parent, piece.get("Source", "")) for piece in pieces]


def _grid(root: Element, kind: str) -> Element:
    grid = root.find(kind)
    if grid is None:
        raise InputError(
            f"it holds VTK's {quoted(root.get('type', ''))}, and its suffix stands for {kind}."
        )
    return grid


def _contents(path: Path) -> tuple[list[Piece], dict[str, np.ndarray]]:
    """Returns the pieces and the integer field data of a `.vtu` file."""
    data, appended, raw = read_bytes(path, MOST_BYTES), b"", False
    if mark := re.search(rb"<AppendedData([^>]*)>\s*_", data):  # what follows need not be XML
        appended, closed, rest = data[mark.end() :].rpartition(b"</AppendedData>")
        data, raw = data[: mark.end()] + (closed + rest if closed else b""), b"raw" in mark[1]
    root = xml_root(data, "VTKFile", "a VTU file")
    grid, decoder = _grid(root, "UnstructuredGrid"), _Decoder(root, appended, raw)
    field_data = {
        array.get("Name", ""): decoder.values(array)
        for array in grid.findall("FieldData/DataArray")
        if "Int" in array.get("type", "")
    }
    pieces = [piece for piece in grid.findall("Piece") if piece.get("NumberOfCells") != "0"]
    return [_piece(piece, decoder) for piece in pieces], field_data


def _piece(piece: Element, decoder: "_Decoder") -> Piece:
    with reading("the list of its points"):
        points = decoder.values(piece.findall("Points/DataArray")[0])
        points = points.reshape(int(piece.attrib["NumberOfPoints"]), 3)
    with reading("the list of its cells"):
        arrays = {array.get("Name"): array for array in piece.findall("Cells/DataArray")}
        connectivity, ends, types = (
            decoder.values(arrays[name]).astype(int)
            for name in ("connectivity", "offsets", "types")
        )
        sizes = np.diff(ends, prepend=0).reshape(int(piece.attrib["NumberOfCells"]))
    cell_data = {
        array.get("Name", ""): decoder.values(array)
        for array in piece.findall("CellData/DataArray")
        if array.get("NumberOfComponents", "1") == "1"
        and array.get("type") not in ("String", "Bit")
        and ("Int" in array.get("type", "") or names_tags(array.get("Name", "")))
    }
    return Piece(points, connectivity, ends - sizes, sizes, types, cell_data)


@dataclass(frozen=True)
class _Decoder:
    """Decodes the arrays of one file.

    A binary array starts with a header of integers. That is its length in bytes or, if it is
    compressed, the number of blocks, two lengths before compression, and each block's after it.
    """

    root: Element
    appended: bytes
    raw: bool
    """Whether the appended data are plain bytes, and not Base64."""

    def values(self, array: Element) -> np.ndarray:
        """Returns the values of a `DataArray`, without their shape."""
        with reading(f"the array {quoted(array.get('Name', 'Points'))}"):
            dtype = self._dtype(array.attrib["type"])
            text = "".join([array.text or "", *(child.tail or "" for child in array)])
            if array.get("format", "ascii") == "ascii":
                values = numbers(text, float if dtype.kind == "f" else int)
                return values.astype(np.uint8) if dtype == np.uint8 else values
            if array.get("format") == "binary":
                data = _from_base64(text.encode())
            else:
                start = int(array.attrib["offset"])
                offsets = (int(other.get("offset", 0)) for other in self.root.iter())
                data = self.appended[start : min((n for n in offsets if n > start), default=None)]
                data = data if self.raw else _from_base64(data)
            return np.frombuffer(self._payload(data), dtype)

    def _dtype(self, name: str) -> np.dtype:
        if not re.fullmatch(r"(U?Int|Float)\d+", name):
            raise ValueError(name)
        is_big = self.root.get("byte_order") == "BigEndian"
        return np.dtype(name.lower()).newbyteorder(">" if is_big else "<")

    def _payload(self, data: bytes) -> bytes:
        """Returns the bytes of an array's values, given those of its header and its blocks."""
        word = self._dtype(self.root.get("header_type", "UInt32"))
        first = int(unpacked(data, 0, word, 1, "an array")[0])
        if not (compressor := self.root.get("compressor")):
            return unpacked(data, word.itemsize, np.uint8, first, "an array").tobytes()
        if compressor not in _DECOMPRESSORS:
            raise InputError(
                f"its compressor {quoted(compressor)} is not read. Save it with ZLib or LZMA."
            )
        header = unpacked(data, 0, word, 3 + first, "an array")
        bounds = np.cumsum([header.nbytes, *header[3:].tolist()])
        return b"".join(_DECOMPRESSORS[compressor](data[a:b]) for a, b in pairwise(bounds))


def _from_base64(text: bytes) -> bytes:
    """Decodes Base64, in which a header and its data may each have their own padding."""
    return b"".join(b64decode(part + b"==") for part in text.split(b"=") if part.strip())
