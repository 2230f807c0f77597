"""What a file lists, in terms common to all formats, and the triangulation that this means."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.elements import Arcs, Block, from_elements
from mifem_dolfinx.mesh.formats.joints import checked_joints, share_no_node, welded
from mifem_dolfinx.mesh.formats.parsing import require_finite
from mifem_dolfinx.mesh.formats.shapes import (
    POINT,
    Shape,
    arcs_of,
    corner_lists,
    corners_of,
    facets_at,
)
from mifem_dolfinx.mesh.groups import NO_NUMBER
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.files import folded

MOST_UNUSED = 0.1
"""The largest fraction of unused nodes that is taken for the like of centres of arcs."""


class Label(NamedTuple):
    """What a file calls a group."""

    name: str = ""
    number: int = NO_NUMBER


@dataclass
class Elements:
    """Elements of one shape and order, and the groups that they belong to."""

    shape: Shape
    nodes: Ints
    """The positions in the list of points, as (element, node)."""
    sets: dict[Label, Ints] = field(default_factory=dict)
    """The rows of `nodes` that each group holds."""

    @classmethod
    def all_in(cls, label: Label, shape: Shape, nodes: Ints) -> "Elements":
        """Returns elements that all belong to one group."""
        return cls(shape, nodes, {label: np.arange(len(nodes))})


@dataclass
class Listing:
    """The contents of a mesh file. The elements of the highest dimension are the cells."""

    points: Floats
    """The coordinates as (node, coordinate), with two or three for each node."""
    elements: list[Elements]
    node_sets: dict[Label, Ints] = field(default_factory=dict)
    """Each of these stands for the boundary facets that have all their corners in it."""
    notes: list[str] = field(default_factory=list)
    in_pieces: bool = False
    """Whether the file holds pieces of one mesh, which repeat the nodes that they share."""
    for_plots: bool = False
    """Whether the format is also one for results, where each cell may have nodes of its own."""


def triangulated(listing: Listing, scale: float) -> Triangulation:
    """Builds the triangulation that a file means, with its coordinates multiplied by `scale`."""
    parts = [part for part in listing.elements if len(part.nodes)]
    dim = max((part.shape.dim for part in parts), default=0)
    if dim < 2:
        held = f"only {'lines' if dim else 'points'}" if parts else "no elements"
        raise InputError(f"it has no cells of a surface or a volume: it holds {held}.")
    points = scale * in_space(listing.points)
    for nodes in (*(part.nodes for part in parts), *listing.node_sets.values()):
        require_nodes(nodes, len(points))

    notes = listing.notes + _notes_on_unused_nodes(parts, len(points))
    curved = [arcs_of(part.shape, part.nodes, points) for part in parts if part.shape.dim == dim]
    parts = [replace(part, nodes=corners_of(part.shape, part.nodes, points)) for part in parts]
    cells = [part.nodes for part in parts if part.shape.dim == dim]
    numbers: Ints = np.arange(len(points))
    if listing.in_pieces or (listing.for_plots and share_no_node(cells)):
        numbers = welded(points, cells)
        if not listing.in_pieces and not share_no_node([numbers[nodes] for nodes in cells]):
            notes.append("each cell has nodes of its own. Those that coincide were joined.")
    parts = [replace(part, nodes=numbers[part.nodes]) for part in parts]
    node_sets = {label: numbers[nodes] for label, nodes in listing.node_sets.items()}
    parts += _sides_of_node_sets(node_sets, parts, len(points), dim)
    ends, middles, orders = zip(*curved, strict=True)
    arcs = Arcs(numbers[np.vstack(ends)], np.vstack(middles), max(orders))

    # A number need not be unique in a file, so the groups go by their positions meanwhile.
    keys = sorted({(p.shape.dim, label.number, label.name) for p in parts for label in p.sets})
    positions = {key: position for position, key in enumerate(keys)}
    blocks = [block for part in parts for block in _blocks(part, positions)]
    mesh = from_elements(points, blocks, {(k[0], n): k[2] for k, n in positions.items()}, arcs)
    groups = tuple(group._replace(number=keys[group.number][1]) for group in mesh.groups)
    return checked_joints(replace(mesh, groups=groups, notes=(*notes, *mesh.notes)))


def unused_nodes(parts: Sequence[Elements], count: int) -> int:
    """Returns how many of `count` nodes belong to no element."""
    used = np.zeros(count, dtype=bool)
    for part in parts:
        used[part.nodes] = True
    return count - int(used.sum())


def _notes_on_unused_nodes(parts: Sequence[Elements], count: int) -> list[str]:
    """Returns a note if cells seem to be missing, as the prisms are from Gmsh's Medit files."""
    if (unused := unused_nodes(parts, count)) <= MOST_UNUSED * count:
        return []
    return [f"{unused:,} of {count:,} nodes belong to no element. Does the file lack some cells?"]


def in_space(points: Floats) -> Floats:
    """Returns a file's points with three coordinates, after checking them."""
    if points.ndim != 2 or points.shape[1] not in (2, 3):
        raise InputError("its nodes do not have two or three coordinates.")
    require_finite(points, "a coordinate of a node")
    return np.pad(points.astype(float), [(0, 0), (0, 3 - points.shape[1])])


def require_nodes(nodes: Ints, count: int) -> None:
    """Raises an `InputError` unless all these positions are in a list of `count` points."""
    if nodes.size and (nodes.min() < 0 or nodes.max() >= count):
        raise InputError(f"it is damaged: it refers to a node that is not among its {count:,}.")


def rows_by_value(values: Ints) -> dict[int, Ints]:
    """Returns the positions at which each value occurs."""
    order = np.argsort(values, kind="stable")
    distinct, starts = np.unique(values[order], return_index=True)
    return dict(zip(distinct.tolist(), np.split(order, starts)[1:], strict=True))


def _blocks(part: Elements, positions: dict[tuple[int, int, str], int]) -> Iterator[Block]:
    """Divides elements into blocks, within each of which all belong to the same groups."""
    block_of = np.zeros(len(part.nodes), dtype=int)
    groups: list[tuple[int, ...]] = [()]
    for label, rows in part.sets.items():
        divided, inverse = np.unique(block_of[rows], return_inverse=True)
        block_of[rows] = len(groups) + inverse
        position = positions[part.shape.dim, label.number, label.name]
        groups += [(*groups[block], position) for block in divided]
    for block, rows in rows_by_value(block_of).items():
        yield Block(part.shape.dim, part.nodes[rows], groups[block])


def boundary_facets(cells: Sequence[Elements], among: np.ndarray) -> list[Elements]:
    """Returns the facets of just one cell whose corners are all in the mask of nodes `among`."""
    found: dict[int, list[Ints]] = {}
    for part in cells:
        near = part.nodes[among[part.nodes].any(axis=1)]
        for corners in corner_lists(part.shape.faces):
            facets = near[:, corners]
            found.setdefault(len(corners), []).append(facets[among[facets].all(axis=1)])
    boundary = []
    for size, lists in found.items():
        numbers = sx.labels(facets := np.vstack(lists))
        once = np.bincount(numbers)[numbers] == 1
        boundary.append(Elements(*facets_at(range(size), facets[once])))
    return boundary


def _sides_of_node_sets(
    node_sets: dict[Label, Ints], parts: Sequence[Elements], count: int, dim: int
) -> list[Elements]:
    """Returns the boundary facets that the node sets stand for.

    A group of facets that has the same name overrules a node set. A set that is too small for a
    facet becomes a group of points.
    """
    stated = {folded(label.name) for p in parts if p.shape.dim == dim - 1 for label in p.sets}
    node_sets = {k: v for k, v in node_sets.items() if folded(k.name) not in stated}
    if not node_sets:
        return []
    among = np.zeros(count, dtype=bool)
    among[np.concatenate(list(node_sets.values()))] = True
    sides = boundary_facets([part for part in parts if part.shape.dim == dim], among)
    lone = []
    for label, nodes in node_sets.items():
        if len(nodes) < dim:
            lone.append(Elements.all_in(label, POINT, nodes[:, None]))
            continue
        among[:] = False
        among[nodes] = True
        for side in sides:
            side.sets[label] = np.flatnonzero(among[side.nodes].all(axis=1))
    return sides + lone
