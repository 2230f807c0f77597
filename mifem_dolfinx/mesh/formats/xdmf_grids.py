"""Parses the grids of one XDMF file, and loads their arrays when they are asked for."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from math import prod
from pathlib import Path
from xml.etree.ElementTree import Element, ParseError, fromstring

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh.formats import shapes
from mifem_dolfinx.mesh.formats.hdf5 import read_dataset
from mifem_dolfinx.mesh.formats.listing import Elements, in_space, rows_by_value
from mifem_dolfinx.mesh.formats.parsing import MOST_BYTES, numbers, reading, unpacked, xml_root
from mifem_dolfinx.mesh.formats.tags import names_tags
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.files import read_bytes, resolve

_SHAPES = {
    "polyvertex": shapes.POINT, "polyline|edge": shapes.LINE, "tri": shapes.TRIANGLE,
    "quad": shapes.QUADRILATERAL, "tet": shapes.TETRAHEDRON, "pyramid": shapes.PYRAMID,
    "wedge": shapes.PRISM, "hex(?!.*spectral)": shapes.HEXAHEDRON,
}  # fmt: skip
# The shape and the number of nodes, by the code in a mixed topology. With 0, that number follows.
_MIXED = {
    1: (shapes.POINT, 0), 2: (shapes.LINE, 0), 4: (shapes.TRIANGLE, 3),
    5: (shapes.QUADRILATERAL, 4), 6: (shapes.TETRAHEDRON, 4), 7: (shapes.PYRAMID, 5),
    8: (shapes.PRISM, 6), 9: (shapes.HEXAHEDRON, 8), 34: (shapes.LINE, 3),
    35: (shapes.QUADRILATERAL, 9), 36: (shapes.TRIANGLE, 6), 37: (shapes.QUADRILATERAL, 8),
    38: (shapes.TETRAHEDRON, 10), 39: (shapes.PYRAMID, 13), 40: (shapes.PRISM, 15),
    41: (shapes.PRISM, 18), 48: (shapes.HEXAHEDRON, 20), 49: (shapes.HEXAHEDRON, 24),
    50: (shapes.HEXAHEDRON, 27),
}  # fmt: skip
_POLYGON, _POLYHEDRON = 3, 16


def read_grids(path: Path) -> list["Grid"]:
    """Returns the grids that list elements. A time series counts only if there is nothing else."""
    root = xml_root(read_bytes(path, MOST_BYTES), "Xdmf", "an XDMF file")
    series = [grid for grid in root.iter("Grid") if grid.get("CollectionType") == "Temporal"]
    steps = {grid for collection in series for grid in collection.iter("Grid")}
    listing = [grid for grid in root.iter("Grid") if grid.find("Topology") is not None]
    found = [grid for grid in listing if grid not in steps]
    if not found and listing:
        found = [grid for grid in listing if any(grid in s[0].iter() for s in series[:1] if len(s))]
    grids = [Grid(path, root, grid, grid in steps) for grid in found]
    first = next((grid for grid in grids if grid.has_geometry), None)
    return [grid if grid.has_geometry else replace(grid, lender=first) for grid in grids]


@dataclass(frozen=True)
class Grid:
    """A list of elements, with its data and perhaps with nodes of its own."""

    path: Path
    root: Element
    node: Element
    is_time_step: bool
    lender: "Grid | None" = None
    """The first grid of the file that has a geometry, if this one only refers to that."""

    @property
    def has_geometry(self) -> bool:
        """Whether it lists nodes of its own."""
        return self.node.find("Geometry/DataItem") is not None

    @property
    def name(self) -> str:
        """The name that the file gives it."""
        return self.node.get("Name", "")

    @property
    def dim(self) -> int:
        """The highest dimension of its elements."""
        if self._kind.lower() != "mixed":
            return self._shape.dim
        return max((part.shape.dim for part, _ in self.parts), default=0)

    @cached_property
    def points(self) -> Floats | None:
        """Its nodes with three coordinates, or None if its file has none."""
        items = self.node.findall("Geometry/DataItem")
        if not items:
            return self.lender.points if self.lender else None
        geometry = self.node.findall("Geometry")[0]
        kind = geometry.get("GeometryType", geometry.get("Type", "XYZ")).upper()
        with reading(f"the geometry of its grid {quoted(self.name)}"):
            if kind in ("X_Y", "X_Y_Z"):
                return in_space(np.column_stack([self._array(item).ravel() for item in items]))
            if kind in ("XY", "XYZ"):
                return in_space(self._array(items[0]).reshape(-1, len(kind)))
        raise InputError(f"it has a geometry of the type {quoted(kind)}, which is not read.")

    @cached_property
    def parts(self) -> list[tuple[Elements, Ints]]:
        """Its elements by shape, each with their positions in the grid."""
        topology = self._topology
        with reading(f"the topology of its grid {quoted(self.name)}"):
            shape = None if self._kind.lower() == "mixed" else self._shape
            nodes = self._array(topology.findall("DataItem")[0])
            if nodes.dtype.kind == "f" and not np.all(nodes == np.round(nodes).clip(0, 2**53)):
                raise ValueError
            nodes = nodes.astype(int)
            base = int(topology.get("BaseOffset", 0))
            if shape is None:
                return list(_unmixed(nodes.ravel(), base))
            count = topology.get("NumberOfElements", topology.get("Dimensions", len(nodes)))
            if nodes.size == 0:
                return []
            nodes = nodes.reshape(int(count), -1) - base
            return [(Elements(shape, nodes), np.arange(len(nodes)))]

    def cell_data(self) -> Iterator[tuple[str, np.ndarray]]:
        """Yields the names and values of the arrays on its elements that may be tags."""
        for attribute in self.node.findall("Attribute"):
            name, items = attribute.get("Name", ""), attribute.findall("DataItem")
            if attribute.get("Center") != "Cell" or len(items) != 1:
                continue
            if self.is_time_step and not names_tags(name):
                continue
            with reading(f"its attribute {quoted(name)}"):
                values = self._array(items[0])
            count = sum(len(rows) for _, rows in self.parts)
            if values.size == count:
                yield name, values.ravel()
            elif values.size < count:
                raise InputError(f"it is damaged: its attribute {quoted(name)} has too few values.")

    def group_names(self) -> dict[tuple[int, int], str]:
        """Returns the names of groups by their dimension and number, as meshio has stored them."""
        names = {}
        for information in self.node.findall("Information"):
            try:
                for entry in fromstring(information.text or "").iter("map"):
                    names[int(entry.attrib["dim"]), int(entry.text or "")] = entry.attrib["key"]
            except (ParseError, KeyError, ValueError):  # information of another kind
                continue
        return names

    @cached_property
    def _topology(self) -> Element:
        return self._referred(self.node.findall("Topology")[0])

    @property
    def _kind(self) -> str:
        return self._topology.get("TopologyType", self._topology.get("Type", ""))

    @property
    def _shape(self) -> shapes.Shape:
        for pattern, shape in _SHAPES.items():
            if re.match(pattern, self._kind, re.IGNORECASE):
                return shape
        raise InputError(f"it has a topology of the type {quoted(self._kind)}, which is not read.")

    def _referred(self, node: Element) -> Element:
        """Returns the element of the file that an element refers to, or else itself."""
        if (target := node.get("Reference")) is None:
            return node
        target = (node.text or "").strip() if target == "XML" else target
        try:
            return self.root.findall("." + target.removeprefix("/Xdmf"))[0]
        except (SyntaxError, LookupError, TypeError):
            raise InputError(f"it refers to {quoted(target)}, which it does not hold.") from None

    def _array(self, item: Element) -> np.ndarray:
        """Returns the values of a `DataItem`."""
        item = self._referred(item)
        if (kind := item.get("ItemType", "Uniform")) != "Uniform":
            raise InputError(f"it has a DataItem of the type {quoted(kind)}, which is not read.")
        shape, text = numbers(item.attrib["Dimensions"], int).tolist(), (item.text or "").strip()
        stated = item.get("NumberType", item.get("DataType"))
        if item.get("Format", "XML") == "XML":
            values = numbers(text)
            # DOLFINx states no type for its tags.
            if stated != "Float" and not re.search("[.eEnN]", text):
                values = values.clip(-(2**62), 2**62).astype(int)
        elif item.get("Format") == "Binary":
            code = {"Int": "i", "UInt": "u", "Char": "i", "UChar": "u"}.get(stated or "", "f")
            size = 1 if "Char" in (stated or "") else int(item.get("Precision", 4))
            dtype = f"{'>' if item.get('Endian') == 'Big' else '<'}{code}{size}"
            with blame(f"its data file {quoted(text)}"):
                data = read_bytes(self._beside(text), MOST_BYTES)
                values = unpacked(data, int(item.get("Seek", 0)), dtype, prod(shape), "an array")
        else:
            ((file, name),) = re.findall(r"^(..+?):(.+)", text)  # a drive has only one letter
            with blame(f"its data file {quoted(file)}"):
                values = read_dataset(self._beside(file), name)
        if values.size != prod(shape):
            raise InputError(
                f"an array of its grid {quoted(self.name)} has {values.size:,} values in place of "
                f"{prod(shape):,}. The file is damaged, or its data were written for another mesh."
            )
        return values.reshape(shape)

    def _beside(self, name: str) -> Path:
        """Returns the path of a data file. Some programs name it as seen from their own folder."""
        path = resolve(self.path.parent, name)
        return path if path.exists() else resolve(self.path.parent, re.split(r"[/\\]", name)[-1])


def _unmixed(listed: Ints, base: int) -> Iterator[tuple[Elements, Ints]]:
    """Divides a mixed topology, in which a code precedes each element's nodes, by shape."""
    view, position, starts, keys = listed.data, 0, [], []
    while position < len(listed):
        code = view[position]
        if code in (_POLYGON, _POLYHEDRON):
            raise InputError("it has polygons or polyhedra, which are not read.")
        if code not in _MIXED:
            raise InputError(f"its mixed topology has cells of type {code}, which are not read.")
        if not (size := _MIXED[code][1]):
            position += 1
            size = max(view[position], 1)
        starts.append(position + 1)
        keys.append(size << 8 | code)
        position += size + 1
    if position > len(listed):
        raise ValueError
    for key, rows in rows_by_value(np.array(keys, dtype=int)).items():
        size, code = divmod(key, 1 << 8)
        nodes = listed[np.array(starts)[rows, None] + np.arange(size)] - base
        yield Elements(_MIXED[code][0], nodes), rows
