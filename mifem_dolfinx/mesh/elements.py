"""Builds a checked triangulation from the elements that a file or a DOLFINx mesh holds."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError, coordinates
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh import solids
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

# A mesh is planar if its depth is within this fraction of its diameter, since files store
# coordinates to a few digits only.
_PLANAR_TOLERANCE = 1e-6
# A cell is flat if its volume is at most this times (longest edge)^dim, which is mere rounding.
_FLAT_VOLUME = 1e-12
# An edge is straight if its middle node is within this fraction of its length from the chord's.
_STRAIGHT_TOLERANCE = 1e-9
# A diagonal outside its quadrilateral gives triangles of a larger total area than the other one.
# This ratio of the two totals is the least that does not count as rounding.
_OUTSIDE_AREA_RATIO = 1.000001
# A diagonal is also unfit if one of its triangles has less than this fraction of the area.
_SLIVER_AREA = 1e-6
# Of two equal diagonals the first is taken, so that rounding does not decide.
_DIAGONAL_TIE_BREAK = 1e-9
# Of two pairs of opposite edges with the same a² + b², the one with more equal lengths is taken.
_EDGE_PAIR_TIE_BREAK = 1e-3
_CHUNK = 4096  # So many cells are measured at once, so that the temporaries stay in cache.


class Block(NamedTuple):
    """Elements of one shape that belong to the same groups."""

    dim: int
    corners: Ints
    """The corner nodes of each element, in the order of Gmsh."""
    groups: Sequence[int] = ()
    curved_entity: int | None = None
    """The number of the Gmsh curve or surface that they lie on, if that is not straight."""


class Arcs(NamedTuple):
    """The edges of elements of order 2 or more, which may be listed repeatedly."""

    ends: Ints = np.empty((0, 2), dtype=int)
    middles: Floats = np.empty((0, 3))
    """The coordinates of the point halfway along each."""
    order: int = 1
    """The highest order of the elements."""


def from_elements(
    nodes: Floats, blocks: Sequence[Block], names: Mapping[tuple[int, int], str], arcs: Arcs
) -> Triangulation:
    """Builds a triangulation, or raises an `InputError` if the elements do not form one.

    `nodes` has the layout (node, coordinate), with three coordinates. `names` maps the dimension
    and number of a group to its name.
    """
    dim = max((block.dim for block in blocks), default=0)
    if dim < 2:
        raise InputError(
            "it has no triangles or tetrahedra. It needs a surface or a volume, and where there "
            "are physical groups, Gmsh saves only the elements that belong to one."
        )
    if not np.isfinite(nodes).all():
        raise InputError("a coordinate of a node is not finite.")
    notes = list(_notes_on_conversion(blocks, dim, arcs.order))
    solid = [block.corners for block in blocks if block.dim == 3 and block.corners.shape[1] > 4]
    faces = np.vstack([np.empty((0, 4), dtype=int), *map(solids.quadrilateral_faces, solid)])
    blocks = [block._replace(corners=_as_simplices(block, nodes, dim)) for block in blocks]

    # Gmsh's format 2.2 lists a cell once for each of its groups.
    listed = np.concatenate([block.corners for block in blocks if block.dim == dim])
    _, first, cell_numbers = np.unique(sx.sort_keys(listed), return_index=True, return_inverse=True)
    if listed.min(initial=0) < 0:
        raise InputError("it is damaged: a cell has a node that is not defined.")
    if len(listed) == 0:
        raise InputError("all its cells are flat: they have no size.")
    used = np.flatnonzero(np.bincount(listed.ravel()))
    point_numbers = np.full(len(nodes) + 1, -1)  # the last is that of a missing node, −1
    point_numbers[used] = np.arange(len(used))
    points = nodes[used]
    if dim == 2:
        _require_planar(points)
    if len(faces) and len(crossed := solids.crossed_faces(faces, listed)):
        raise InputError(
            f"it is not conforming: at {_centre_text(nodes[crossed[0]])}, a face with four corners "
            "meets two triangles. Put pyramids between such cells, or mesh it in tetrahedra."
        )
    chunks = np.array_split(point_numbers[listed[first]], 1 + len(first) // _CHUNK)
    cells = np.vstack([_ordered_for_refinement(chunk, points) for chunk in chunks])
    facets, boundary = _facets(cells, points)
    in_groups = np.zeros(len(point_numbers), dtype=bool)
    for block in blocks:
        if block.dim == dim - 1 and block.groups:
            in_groups[block.corners] = True
    facets = facets[in_groups[used][facets].all(axis=1)]  # so that each group searches few

    members: dict[tuple[int, int], list[Ints]] = {key: [] for key in sorted(names)}
    places: dict[tuple[int, int], list[Floats]] = {}
    patches, start = [], 0
    for block in blocks:
        rows = point_numbers[block.corners]
        if block.dim == dim:
            rows, start = cell_numbers[start : start + len(rows)], start + len(rows)
        elif block.curved_entity is not None:
            patches.append(Group(block.dim, block.curved_entity, "", rows[rows.min(axis=1) >= 0]))
        for number in block.groups:
            members.setdefault((block.dim, number), []).append(rows)
            if block.dim == 0:
                places.setdefault((0, number), []).append(nodes[block.corners[block.corners >= 0]])
    groups = [_group(key, names.get(key, ""), parts, facets) for key, parts in members.items()]
    groups = [
        group._replace(places=np.unique(np.vstack(places[key]), axis=0)) if key in places else group
        for key, group in zip(members, groups, strict=True)
    ]

    mesh = Triangulation(points, cells, boundary, tuple(groups), patches=tuple(patches))
    pieces = mesh.components().max() + 1
    if pieces > 1:
        notes.append(
            f"the mesh falls into {pieces} separate pieces. If they are meant to be one domain, "
            "join them, as with BooleanFragments or Coherence."
        )
    bulges = _bulges(used[cells], nodes, arcs, faces)
    return _flattened(replace(mesh, bulges=bulges, notes=tuple(notes)))


def _notes_on_conversion(blocks: Sequence[Block], dim: int, order: int) -> Iterator[str]:
    """Yields what the user should know of how the cells become simplices of order 1 or 2."""
    shapes, simplices = (
        ({4: "quadrilaterals"}, "triangles") if dim == 2 else (solids.NAMES, "tetrahedra")
    )
    for corners, name in shapes.items():
        if count := sum(
            len(b.corners) for b in blocks if (b.dim, b.corners.shape[1]) == (dim, corners)
        ):
            yield f"{count:,} {name} were split into {simplices}."
    if order > 2:
        yield (
            f"cells of order {order} were reduced to order 2. The error bar leaves out the "
            "distance between their curves."
        )


def _as_simplices(block: Block, nodes: Floats, mesh_dim: int) -> Ints:
    """Returns the elements of a block as simplices.

    In 2D, a quadrilateral is cut along its shorter diagonal, or along the one that lies inside it.
    Corners may coincide, as where a format writes a triangle as a collapsed quadrilateral.
    """
    if block.corners.shape[1] == block.dim + 1:
        is_side = block.dim < mesh_dim and block.corners.min(initial=0) >= 0
        return solids.without_collapsed(block.corners) if is_side else block.corners
    if block.dim == 3:
        return solids.tetrahedra(block.corners)
    if mesh_dim == 3:
        return solids.without_collapsed(solids.triangles(block.corners))
    cuts = block.corners[:, [[[0, 1, 2], [0, 2, 3]], [[1, 2, 3], [1, 3, 0]]]]
    sides = nodes[cuts[..., 1:]] - nodes[cuts[..., :1]]
    normals = np.cross(sides[..., 0, :], sides[..., 1, :])
    if (crossed := np.all(np.vecdot(normals[:, :, 0], normals[:, :, 1]) < 0, axis=1)).any():
        raise InputError(
            f"the quadrilateral at {_centre_text(nodes[block.corners[crossed.argmax()]])} crosses "
            "itself. Its corners have to be listed in the order around it."
        )
    areas = sx.volumes(nodes[cuts.reshape(-1, 3)]).reshape(-1, 2, 2)
    total = areas.sum(axis=2)
    outside = total > _OUTSIDE_AREA_RATIO * total.min(axis=1)[:, None]
    unfit = outside | (areas.min(axis=2) < _SLIVER_AREA * total)
    lengths = np.linalg.norm(nodes[cuts[:, :, 0, 0]] - nodes[cuts[:, :, 0, 2]], axis=2)
    choice = np.where(unfit, np.inf, lengths * [1, 1 + _DIAGONAL_TIE_BREAK]).argmin(axis=1)
    return solids.without_collapsed(cuts[np.arange(len(cuts)), choice].reshape(-1, 3))


def _ordered_for_refinement(cells: Ints, points: Floats) -> Ints:
    """Orders each cell's vertices so that refinement keeps the cells as well shaped as it can.

    A flat cell raises an `InputError`.
    """
    vertices = points[cells]
    lengths = sx.edge_lengths(vertices)
    flat = sx.volumes(vertices) <= _FLAT_VOLUME * lengths.max(axis=1) ** (cells.shape[1] - 1)
    if flat.any():
        raise InputError(
            f"the cell at {_centre_text(vertices[flat.argmax()])} is flat: it has no size."
        )
    if cells.shape[1] == 3:  # Bisection cuts the edge opposite vertex 0: make it the longest.
        orders = np.array([[0, 1, 2], [1, 2, 0], [2, 0, 1]])
        choice = lengths.argmax(axis=1)
    else:  # The inner octahedron is cut from edge 02 to edge 13: make them the longest such pair.
        orders = np.array([[0, 2, 1, 3], [0, 1, 2, 3], [0, 1, 3, 2]])
        a, b = lengths[:, [5, 4, 3]], lengths[:, :3]
        choice = (a**2 + b**2 + _EDGE_PAIR_TIE_BREAK * a * b).argmax(axis=1)
    return np.take_along_axis(cells, orders[choice], axis=1)


def _facets(cells: Ints, points: Floats) -> tuple[Ints, Ints]:
    """Returns all facets and the boundary facets. A facet of more than two cells is an error."""
    facets = sx.facets_of(cells)
    _, first, counts = np.unique(sx.sort_keys(facets), return_index=True, return_counts=True)
    if counts.max() > 2:
        raise InputError(
            f"cells overlap at {_centre_text(points[facets[first[counts.argmax()]]])}."
        )
    return facets[first], facets[first[counts == 1]]


def _group(key: tuple[int, int], name: str, parts: list[Ints], facets: Ints) -> Group:
    """Builds the group with this dimension and number from the members that its blocks give.

    Only groups of cells and of facets get members. In other dimensions only the name is of use. A
    group of facets that are not all sides of cells gets one row of −1, which marks it as unusable.
    """
    dim, size = key[0], facets.shape[1]
    if dim == size:
        cells = np.sort(np.concatenate([np.empty(0, dtype=int), *parts]))
        return Group(*key, name, cells[np.diff(cells, prepend=-1) > 0])
    if dim != size - 1 or not parts:
        return Group(*key, name, np.empty((0, dim + 1), dtype=int))
    rows = np.concatenate(parts)
    if rows.min(initial=0) >= 0:
        found = facets[sx.rows_among(facets, rows)]
        if len(found) == sx.labels(rows).max(initial=-1) + 1:
            return Group(*key, name, found)
    return Group(*key, name, np.full((1, size), -1))


def _bulges(cells: Ints, nodes: Floats, arcs: Arcs, faces: Ints) -> Floats | None:
    """Returns the bulges as (cell, edge, coordinate), or None if all edges are straight.

    `faces` are the quadrilaterals of a solid, which have been cut from corner 0 to corner 2.
    """
    a, b = nodes[arcs.ends.T]
    offsets = arcs.middles - (a + b) / 2
    bent = np.linalg.norm(offsets, axis=1) > _STRAIGHT_TOLERANCE * np.linalg.norm(a - b, axis=1)
    if not bent.any():
        return None
    keys, offsets = sx.pair_keys(*arcs.ends[bent].T), offsets[bent]

    def looked_up(wanted: Ints) -> Floats:
        distinct, first = np.unique(keys, return_index=True)
        return np.asarray(np.vstack([offsets[first], np.zeros(3)])[sx.positions(distinct, wanted)])

    # The diagonal of a curved face passes through the centre of the patch that its sides span.
    sides = looked_up(sx.pair_keys(faces, np.roll(faces, 1, axis=1)))
    faces, sides = faces[sides.any(axis=(1, 2))], sides[sides.any(axis=(1, 2))]
    twists = nodes[faces].mean(axis=1) - nodes[faces[:, ::2]].mean(axis=1)
    keys = np.append(keys, sx.pair_keys(faces[:, 0], faces[:, 2]))
    offsets = np.vstack([offsets, sides.sum(axis=1) / 2 + twists])
    return looked_up(sx.edge_keys(cells))


def _require_planar(points: Floats) -> None:
    """Raises `InputError` unless the points of a mesh of triangles lie in one plane."""
    centred = points - points.mean(axis=0)
    normal = np.linalg.eigh(centred.T @ centred)[1][:, 0]
    if np.ptp(centred @ normal) > _PLANAR_TOLERANCE * np.linalg.norm(np.ptp(points, axis=0)):
        raise InputError(
            "it is not planar: its triangles do not lie in one plane, and it has no tetrahedra. "
            "Mesh the solid, and not only its surface. In Gmsh it needs a Volume, in a physical "
            "group if there are any."
        )


def _flattened(mesh: Triangulation) -> Triangulation:
    """Checks that curved triangles stay in their plane, and drops z if it is constant.

    A mesh in any other plane keeps its three coordinates.
    """
    if mesh.dim == 3:
        return mesh
    if mesh.bulges is not None:
        middles = mesh.points[mesh.cells[:, sx.EDGES[2]]].mean(axis=2) + mesh.bulges
        _require_planar(np.vstack([mesh.points, middles.reshape(-1, 3)]))
    if np.ptp(mesh.points[:, 2]) > _PLANAR_TOLERANCE * mesh.diameter:
        return mesh
    return replace(
        mesh,
        points=mesh.points[:, :2].copy(),
        height=float(np.median(mesh.points[:, 2])),
        bulges=None if mesh.bulges is None else mesh.bulges[..., :2],
    )


def _centre_text(vertices: Floats) -> str:
    """Formats the centre of a simplex for a message."""
    return coordinates(vertices.mean(axis=0))
