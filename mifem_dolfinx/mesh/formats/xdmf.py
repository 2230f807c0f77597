"""Reads XDMF as DOLFINx, legacy FEniCS and meshio write it, with the tags of cells and facets.

The first grid of the highest dimension is the mesh. The others hold its tags, and so may a second
file in the same folder.
"""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.formats.listing import Elements, Listing, require_nodes
from mifem_dolfinx.mesh.formats.shapes import corner_lists
from mifem_dolfinx.mesh.formats.tags import CellData, add_groups
from mifem_dolfinx.mesh.formats.xdmf_grids import Grid, read_grids
from mifem_dolfinx.support.arrays import Floats, Ints

_SAME_NODE = 1e-12  # Two grids share a node if it differs by this fraction of the mesh's extent.
# A file of tags has one of these words in its name, apart from the name of its mesh.
_TAG_FILE = re.compile(
    r"(?<![a-z])(mt|mf|ft|ct|cf|mvc)(?![a-z])|facet|boundar|subdomain|region|tags|marker|"
    r"(?<![a-z])(line|edge|face|surface)s?(?![a-z])"
)


def read_xdmf(path: Path) -> Listing:
    """Reads the mesh of a file, with its tags."""
    grids = read_grids(path)
    with_nodes = [grid for grid in grids if grid.has_geometry]
    if not with_nodes:
        held = "tags, but not the nodes of their mesh" if grids else "no grid with a topology"
        raise InputError(f"it has no cells: it holds {held}.")
    mesh = max(with_nodes, key=lambda grid: grid.dim)
    assert mesh.points is not None
    listing = Listing(mesh.points, [part for part, _ in mesh.parts], for_plots=True)
    data = [array for grid in grids for array in _tags(grid, mesh)]
    names = {key: name for grid in grids for key, name in grid.group_names().items()}
    _add_tags(listing, data, names)

    tagged = {part.shape.dim for part in listing.elements if part.sets}
    for dim, kind in ((mesh.dim, "cell"), (mesh.dim - 1, "facet")):
        if mesh.dim < 2 or dim in tagged:
            continue
        found = _tags_beside(mesh, dim, listing.notes)
        files = " and ".join(quoted(other.name) for other in found)
        if len(found) == 1:
            _add_tags(listing, next(iter(found.values())), names)
            listing.notes.append(f"the {kind} tags were read from {files}, beside the mesh.")
        elif found:
            listing.notes.append(
                f"{files} each hold {kind} tags for this mesh, so none was read. Keep one of them "
                "in its folder."
            )
    return listing


def _add_tags(listing: Listing, data: list[CellData], names: dict[tuple[int, int], str]) -> None:
    """Adds the groups of some arrays to a listing, with those elements that it does not have."""
    seen = set()
    for position, array in enumerate(data):
        key = array.name, array.elements.shape.name, array.elements.nodes.shape[1]
        if key in seen:  # a second array of the same name
            data[position] = array._replace(name=f"{array.name} {position + 1}")
        seen.add(key)
        if not any(array.elements is part for part in listing.elements):
            listing.elements.append(array.elements)
    add_groups(data, names, any_name=True)


def _tags(grid: Grid, mesh: Grid) -> Iterator[CellData]:
    """Yields the arrays of a grid, on the cells of the mesh or on elements that have its nodes."""
    arrays = list(grid.cell_data())
    if grid.dim < mesh.dim and not arrays:
        return
    for part, positions in grid.parts:
        part, rows = (
            (part, np.arange(len(positions))) if grid is mesh else _within(mesh, grid, part)
        )
        yield from (CellData(name, part, rows, values[positions]) for name, values in arrays)


def _within(mesh: Grid, grid: Grid, part: Elements) -> tuple[Elements, Ints]:
    """Returns the elements of the mesh, and the rows of those, that a part of another grid is."""
    assert mesh.points is not None
    points = mesh.points if grid.points is None else grid.points
    require_nodes(part.nodes, len(points))
    nodes, shape = _node_numbers(points, mesh.points)[part.nodes], part.shape
    if nodes.min() >= 0:
        if shape.dim < mesh.dim:
            return Elements(shape, nodes), np.arange(len(nodes))
        for cells in (cells for cells, _ in mesh.parts if cells.shape is shape):
            rows = _rows(cells.nodes[:, : shape.corners], nodes[:, : shape.corners])
            if rows.min() >= 0:
                return cells, rows
    raise InputError(
        f"it holds more than one mesh: the grid {quoted(grid.name)} is no part of "
        f"{quoted(mesh.name)}. Write the mesh and its tags to a file of their own."
    )


def _node_numbers(points: Floats, of_mesh: Floats) -> Ints:
    """Returns the number that each point has in the mesh, or −1."""
    if np.array_equal(points, of_mesh):
        return np.arange(len(points))
    reach = _SAME_NODE * np.abs(of_mesh).max(initial=0)
    distances, nearest = KDTree(of_mesh).query(points, distance_upper_bound=reach)
    return np.where(np.isfinite(distances), nearest, -1)


def _rows(elements: Ints, wanted: Ints) -> Ints:
    """Returns the row of `elements` that has the corners of each wanted one, or −1."""
    if np.array_equal(elements, wanted):
        return np.arange(len(wanted))
    if wanted.shape[1] != elements.shape[1]:
        return np.full(len(wanted), -1)
    numbers = sx.labels(np.vstack([elements, wanted]))
    rows = np.full(len(numbers), -1)
    rows[numbers[: len(elements)]] = np.arange(len(elements))
    return rows[numbers[len(elements) :]]


def _tags_beside(mesh: Grid, dim: int, notes: list[str]) -> dict[Path, list[CellData]]:
    """Returns the tags of this dimension that other files of the folder hold for the mesh.

    Such a file has a name for tags, is named after no other mesh, and fits this one. If some
    are named after this mesh, no others count, and `notes` gets the reason why one is of no use.
    """
    stem = mesh.path.stem.lower()
    files = {p: p.stem.lower() for p in sorted(mesh.path.parent.glob("*.xdmf")) if p != mesh.path}
    named = [p for p, name in files.items() if _TAG_FILE.search(_word(stem).sub(" ", name))]
    meshes = [stem, *(name for p, name in files.items() if p not in named)]
    owners = {
        p: max((name for name in meshes if _word(name).search(files[p])), key=len, default="")
        for p in named
    }
    found = {}
    for owner in (stem, ""):
        for path in (p for p in named if owners[p] == owner):
            try:
                grids = [g for g in read_grids(path) if g.dim == dim and not g.is_time_step]
                if not all(_has_nodes_of(mesh, grid, bool(owner)) for grid in grids):
                    raise InputError("its nodes are not those of the mesh.")
                data = [array for grid in grids for array in _tags(grid, mesh)]
                if dim < mesh.dim and not _are_facets(mesh, [array.elements for array in data]):
                    raise InputError("its facets are not those of the mesh.")
            except InputError as error:
                note = f"no tags were read from {quoted(path.name)}: {error}"
                if owner and note not in notes:
                    notes.append(note)
                continue
            data = [array for array in data if array.elements.shape.dim == dim]
            if any(array.values.dtype.kind in "iu" for array in data):
                found[path] = data
        if found:
            break
    return found


def _word(text: str) -> re.Pattern[str]:
    """Returns the pattern for a text that has no letter or digit next to it."""
    return re.compile(rf"(?<![^\W_]){re.escape(text)}(?![^\W_])")


def _has_nodes_of(mesh: Grid, grid: Grid, is_named_after_it: bool) -> bool:
    """Tells whether a grid of another file has the nodes of the mesh, in whatever order.

    A file that is named after the mesh may have only some of them, or none.
    """
    assert mesh.points is not None
    if grid.points is None:
        return is_named_after_it
    if len(grid.points) != len(mesh.points) and not is_named_after_it:
        return False
    return bool(np.all(_node_numbers(grid.points, mesh.points) >= 0))


def _are_facets(mesh: Grid, parts: Sequence[Elements]) -> bool:
    """Tells whether those elements that have the dimension of facets are all sides of cells."""
    for part in parts:
        if part.shape.dim == mesh.dim - 1:
            wanted = part.nodes[:, : part.shape.corners]
            sides = [
                cells.nodes[:, corners]
                for cells, _ in mesh.parts
                for corners in corner_lists(cells.shape.faces)
                if cells.shape.dim == mesh.dim and len(corners) == part.shape.corners
            ]
            near = np.vstack([wanted[:0], *(s[np.isin(s, wanted).all(axis=1)] for s in sides)])
            if _rows(near, wanted).min() < 0:
                return False
    return True
