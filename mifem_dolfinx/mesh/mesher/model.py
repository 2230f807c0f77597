"""Reads Gmsh's current model into plain arrays. All of this runs in the child process."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import gmsh
import numpy as np

from mifem_dolfinx.support.arrays import Floats, Ints

STRAIGHT = ("Line", "Plane", "Discrete curve", "Discrete surface")

labels: dict[tuple[int, int], str] = {}
"""The names of groups that Gmsh cannot hold, as it lets no two have the same one."""


class Elements(NamedTuple):
    """The elements of one type on one entity."""

    dim: int
    corners: Ints
    """The tags of each element's corner nodes."""
    groups: list[int]
    curved_entity: int | None
    """The number of the entity, if it is a curve or a surface that is not straight."""
    edges: Ints | None
    """From order 2 on, the tags of the nodes on each edge: both ends, and then the inner ones."""


class Mesh(NamedTuple):
    """The mesh of a model, as Gmsh numbers it."""

    tags: Ints
    coordinates: Floats
    """The place of the node with each tag, as (node, coordinate)."""
    elements: list[Elements]
    names: dict[tuple[int, int], str]
    """The name for the dimension and the number of each group."""
    periodic: set[int]
    """The dimensions in which the mesh of some entity is a copy of another's."""
    discrete: bool
    """Whether a curve or a surface has come as a mesh, with no geometry behind it."""


class Arcs(NamedTuple):
    """The curved edges of a level."""

    middles: Floats
    """The midpoint of each chord, with three coordinates."""
    bulges: Floats
    longest_moves: Floats
    """The distance beyond which a closest point is not believed."""


def entity_kinds() -> set[str]:
    """Returns Gmsh's type names of the curves and surfaces."""
    return {gmsh.model.getType(*entity) for d in (1, 2) for entity in gmsh.model.getEntities(d)}


def extract() -> Mesh:
    """Returns the mesh, as one piece even if it is partitioned."""
    by_element, elements = gmsh.option.getNumber("Mesh.SwitchElementTags"), list[Elements]()
    for dim, entity in gmsh.model.getEntities():
        parent = _whole_entity(dim, entity)
        if parent is None:
            continue
        groups = {abs(int(n)) for n in gmsh.model.getPhysicalGroupsForEntity(dim, entity)}
        if by_element:
            groups = {parent} if parent > 0 else set()
        curved = dim in (1, 2) and gmsh.model.getType(dim, parent) not in STRAIGHT
        elements += _elements(dim, entity, sorted(groups), parent if curved else None)
    keys = gmsh.model.getPhysicalGroups()
    if by_element:
        keys = sorted({(block.dim, number) for block in elements for number in block.groups})
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    return Mesh(
        tags,
        coordinates.reshape(-1, 3),
        elements,
        {
            key: labels.get(key) or decoded(gmsh.model.getPhysicalName, *key).rstrip()
            for key in keys
        },
        {dim for dim in (1, 2) if _is_periodic(dim)},
        any(kind.startswith("Discrete") for kind in entity_kinds()),
    )


def has_elements(dim: int, entity: int) -> bool:
    """Tells whether an entity has been meshed."""
    return len(gmsh.model.mesh.getElementTypes(dim, entity)) > 0


def partitions() -> tuple[int, set[int]]:
    """Returns the number of the mesh's partitions, and those whose cells have been read."""
    entities = gmsh.model.getEntities(gmsh.model.getDimension())
    cells = [e for e in entities if has_elements(*e) and _whole_entity(*e) is not None]
    present = {int(p) for entity in cells for p in gmsh.model.getPartitions(*entity)}
    return gmsh.model.getNumberOfPartitions(), present


def snapped(arcs: Arcs, patches: Sequence[tuple[int, int, Ints]], scale: float) -> Floats:
    """Returns the bulges with which the middles of the arcs lie on the model, times `scale`.

    Each patch has the dimension and the number of an entity, and the arcs that belong on it.
    """
    middles, bulges, longest_moves = arcs
    size = bulges.shape[1]
    for dim, entity, on_patch in patches:
        if len(on_patch):
            guess = middles[on_patch]
            guess[:, :size] += bulges[on_patch]
            moves = (scale * _closest_points(dim, entity, guess / scale) - guess)[:, :size]
            accepted = np.linalg.norm(moves, axis=1) < longest_moves[on_patch]
            bulges[on_patch[accepted]] += moves[accepted]
    return bulges


def distance(queries: Sequence[tuple[int, int, Floats]]) -> float:
    """Returns the largest distance of any points from the entity of their dimension and number."""
    offsets = [_closest_points(dim, entity, points) - points for dim, entity, points in queries]
    return max((float(np.linalg.norm(offset, axis=1).max()) for offset in offsets), default=0)


def _closest_points(dim: int, entity: int, points: Floats) -> Floats:
    return gmsh.model.getClosestPoint(dim, entity, points.ravel())[0].reshape(-1, 3)


def decoded(name_of: Callable[[int, int], str], dim: int, number: int) -> str:
    """Returns the name that a function of Gmsh gives, read as Windows-1252 if it is not UTF-8."""
    try:
        return name_of(dim, number)
    except UnicodeDecodeError as error:
        return error.object.decode("cp1252", errors="replace")


def _whole_entity(dim: int, entity: int) -> int | None:
    """Returns the entity of which this one is a partition's share, or else the entity itself.

    It is None for what only partitioning has added: ghost cells, and the cuts between partitions.
    """
    kind = gmsh.model.getType(dim, entity)
    if not kind.startswith(("Partition", "Ghost")):
        return entity
    parent_dim, parent = gmsh.model.getParent(dim, entity)
    return parent if parent_dim == dim and kind.startswith("Partition") else None


def _elements(dim: int, entity: int, groups: list[int], curved: int | None) -> Iterator[Elements]:
    kinds, _, listed = gmsh.model.mesh.getElements(dim, entity)
    for kind, nodes in zip(kinds, listed, strict=True):
        _, _, order, size, _, corners = gmsh.model.mesh.getElementProperties(kind)
        edges = None
        if order > 1 and dim > 1:
            edges = gmsh.model.mesh.getElementEdgeNodes(kind, entity).reshape(-1, order + 1)
        rows = np.reshape(nodes, (-1, size))[:, :corners]
        yield Elements(dim, rows, groups, curved, edges)


def _is_periodic(dim: int) -> bool:
    entities = [entity for _, entity in gmsh.model.getEntities(dim)]
    return bool(entities) and list(gmsh.model.mesh.getPeriodic(dim, entities)) != entities
