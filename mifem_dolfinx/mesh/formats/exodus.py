"""Reads Exodus II meshes. Their blocks, side sets and node sets become groups."""

import re
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path

import numpy as np
from scipy.io import netcdf_file

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.formats import hdf5, shapes
from mifem_dolfinx.mesh.formats.listing import Elements, Label, Listing, rows_by_value
from mifem_dolfinx.mesh.formats.parsing import MOST_BYTES, reading
from mifem_dolfinx.support.arrays import Ints
from mifem_dolfinx.support.files import decode, read_bytes

# The variables that describe the mesh. Results are left unread.
_WANTED = re.compile(
    r"coord[xyz]?|(connect|elem_ss|side_ss|node_ns|facconn)\d+|(eb|ss|ns)_(prop1|names)"
)
_SHAPES = {
    "sph|cir|poi|ver": shapes.POINT, "bar|bea|tru|edg|lin|rod|shell2": shapes.LINE,
    "tri": shapes.TRIANGLE, "qua|she": shapes.QUADRILATERAL, "tet": shapes.TETRAHEDRON,
    "pyr": shapes.PYRAMID, "wed": shapes.PRISM, "hex(?!shell)": shapes.HEXAHEDRON,
}  # fmt: skip
# The corners of each side, where their order is not that of `Shape.faces`.
_SIDES = {
    "tetrahedron": "013 123 032 021",
    "pyramid": "014 124 234 304 0321",
    "prism": "0143 1254 0352 021 345",
    "hexahedron": "0154 1265 2376 0473 0321 4567",
}

type _Variables = dict[str, np.ndarray]


def read_exodus(path: Path) -> Listing:
    """Reads a mesh that is stored as NetCDF-3 or NetCDF-4."""
    variables, kinds = _contents(read_bytes(path, MOST_BYTES))
    if "coord" not in variables and "coordx" not in variables:
        raise InputError("it is not an Exodus mesh: it has no coordinates.")
    if any(name.startswith("facconn") for name in variables):
        raise InputError("it has polyhedra, which are not read.")
    axes = [variables[name] for name in ("coordx", "coordy", "coordz") if name in variables]
    with reading("the list of its nodes"):
        points = np.transpose(axes or variables["coord"])
    blocks, are_shells = [], []
    with reading("a block of elements"):
        for place, label in _labels(variables, "eb", "connect"):
            kind, nodes = kinds[f"connect{place}"], variables[f"connect{place}"].astype(int) - 1
            blocks.append(Elements.all_in(label, _shape(kind, nodes), nodes))
            are_shells.append("shell" in kind.lower())
    with reading("a side set"):
        side_sets = {
            label: np.array([variables[f"elem_ss{n}"], variables[f"side_ss{n}"]], dtype=int) - 1
            for n, label in _labels(variables, "ss", "elem_ss")
        }
        sides = list(_sides(blocks, are_shells, side_sets, points.shape[1]))
    # Side sets, blocks of facets and node sets are numbered apart. The first to a number keeps it.
    node_sets, taken = {}, {label.number for label in side_sets}
    dim = max((block.shape.dim for block in blocks), default=0)
    for block in (block for block in blocks if block.shape.dim == dim - 1):
        ((label, rows),) = block.sets.items()
        if label.number in taken:
            block.sets = {Label(label.name or f"block {label.number}"): rows}
        taken.add(label.number)
    with reading("a node set"):
        for place, label in _labels(variables, "ns", "node_ns"):
            name = label.name or f"nodeset {label.number}"
            label = Label(name) if label.number in taken else Label(name, label.number)
            node_sets[label] = variables[f"node_ns{place}"].astype(int) - 1
    return Listing(points, blocks + sides, node_sets)


def _contents(data: bytes) -> tuple[_Variables, dict[str, str]]:
    """Returns the variables of the mesh, and the type of element of those that have one."""
    if data.startswith(hdf5.SIGNATURE):
        h5py = hdf5.required_h5py("it is stored as NetCDF-4, which")
        try:
            with h5py.File(BytesIO(data), "r") as file:
                found = {name: file[name] for name in file if _WANTED.fullmatch(name)}
                kinds = {name: _text(v.attrs.get("elem_type", "")) for name, v in found.items()}
                return {name: np.asarray(variable) for name, variable in found.items()}, kinds
        except (OSError, KeyError, RuntimeError):
            raise InputError("it is truncated or damaged: its NetCDF cannot be read.") from None
    if data.startswith(b"CDF\5"):
        raise InputError("it is stored as CDF-5, which is not read. Convert it: nccopy -k nc4.")
    if not data.startswith((b"CDF\1", b"CDF\2")):
        raise InputError("it is not an Exodus mesh: it is not a NetCDF file.")
    with reading("its NetCDF"), netcdf_file(BytesIO(data)) as file:
        found = {name: v for name, v in file.variables.items() if _WANTED.fullmatch(name)}
        kinds = {name: _text(getattr(v, "elem_type", "")) for name, v in found.items()}
        return {name: variable.data for name, variable in found.items()}, kinds


def _text(value: str | bytes | np.ndarray) -> str:
    """Returns a string that may be stored as characters, with anything after a zero byte."""
    if isinstance(value, str):
        return value
    return decode(np.asarray(value).tobytes().partition(b"\0")[0]).strip()


def _labels(variables: _Variables, kind: str, members: str) -> Iterator[tuple[int, Label]]:
    """Yields the place, from 1, and the label of each block or set that is not empty."""
    names = variables.get(f"{kind}_names")
    for place, number in enumerate(variables.get(f"{kind}_prop1", ()), 1):
        if f"{members}{place}" in variables:
            yield place, Label("" if names is None else _text(names[place - 1]), int(number))


def _shape(kind: str, nodes: Ints) -> shapes.Shape:
    """Returns the shape of a block's elements, from the name of their type."""
    for pattern, shape in _SHAPES.items():
        if re.match(pattern, kind, re.IGNORECASE):
            by_size = {2: shapes.LINE, 3: shapes.TRIANGLE, 6: shapes.TRIANGLE}
            return by_size.get(nodes.shape[1], shape) if shape is shapes.QUADRILATERAL else shape
    what = "polygons" if kind.lower() == "nsided" else f"elements of the type {quoted(kind)}"
    raise InputError(f"it has {what}, which are not read.")


def _sides(
    blocks: list[Elements], are_shells: list[bool], side_sets: dict[Label, Ints], space: int
) -> Iterator[Elements]:
    """Yields the facets of side sets, which hold a row of elements and one of sides, from 0.

    Elements are counted through all blocks. A shell has its two faces as sides before its edges.
    """
    starts = np.cumsum([0, *(len(block.nodes) for block in blocks)])
    listed = np.hstack([np.empty((2, 0), dtype=int), *side_sets.values()])
    if listed.min(initial=0) < 0 or listed[0].max(initial=-1) >= starts[-1]:
        raise InputError("it is damaged: a side set has an element or a side that is not there.")
    triangles_are_shells = space == 3 and _triangles_are_shells(blocks, starts, listed)
    for label, (elements, sides) in side_sets.items():
        owners = np.searchsorted(starts, elements, "right") - 1
        for key, rows in rows_by_value(owners << 32 | sides).items():
            owner, side = divmod(key, 1 << 32)
            shape, cells = blocks[owner].shape, blocks[owner].nodes[elements[rows] - starts[owner]]
            table = shapes.corner_lists(_SIDES.get(shape.name, shape.faces))
            if are_shells[owner] or (shape is shapes.TRIANGLE and triangles_are_shells):
                table = 2 * [list(range(shape.corners))] + table
            if shape.dim > 1:
                yield Elements.all_in(label, *shapes.facets_at(table[side], cells))


def _triangles_are_shells(blocks: list[Elements], starts: Ints, listed: Ints) -> bool:
    """Tells whether triangles in space number their edges from 3, as Cubit does, or from 1.

    libMesh does the latter. If only side 3 occurs, the reading with more boundary edges is taken.
    """
    if any(block.shape.dim == 3 for block in blocks):
        return True
    cells, sides = [np.empty((0, 3), dtype=int)], set()
    for block, start in zip(blocks, starts, strict=False):
        if block.shape is shapes.TRIANGLE:
            within = (listed[0] >= start) & (listed[0] < start + len(block.nodes))
            cells.append(block.nodes[listed[0, within] - start, :3])
            sides |= set(listed[1, within] + 1)
    if sides != {3}:
        return max(sides, default=0) > 3
    outlines = [block.nodes[:, : block.shape.corners] for block in blocks if block.shape.dim == 2]
    edges = [sx.pair_keys(nodes, np.roll(nodes, 1, axis=1)).ravel() for nodes in outlines]
    keys, counts = np.unique(np.concatenate(edges), return_counts=True)
    a, b, c = np.vstack(cells).T
    first, third = (np.isin(sx.pair_keys(a, end), keys[counts == 1]).sum() for end in (b, c))
    return bool(first >= third)
