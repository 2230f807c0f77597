"""Nested refinement, which carries groups and curved edges along.

It works on plain arrays because it has to know which edge each new point halves, and in which
order each cell lists its vertices. DOLFINx's refinement tells neither.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

type Pattern = list[list[int]]
"""The children of a simplex, each as a list of local nodes of the parent.

The parent's vertices come first among those nodes, and then the midpoints of its edges.
"""

type Patterns = Mapping[int, Pattern]
"""Patterns by their codes. In the tables below, a code is the bit mask of the halved edges."""

type Division = Callable[[Ints], tuple[Ints, Patterns]]
"""Takes the numbers among the halved edges of some simplices' edges, with −1 for a whole edge, as
(simplex, edge). Returns a code for each simplex, and the patterns of the codes.
"""

_SEGMENT: Patterns = {0: [[0, 1]], 1: [[0, 2], [2, 1]]}
REGULAR: dict[int, Patterns] = {
    1: _SEGMENT,
    2: {0b111: [[0, 5, 4], [5, 1, 3], [4, 3, 2], [3, 4, 5]]},
    # Bey's order, in which all descendants of a tetrahedron have one of three shapes.
    3: {0b111111: [[0, 9, 8, 7], [9, 1, 6, 5], [8, 6, 2, 4], [7, 5, 4, 3],
                   [9, 8, 7, 5], [9, 8, 6, 5], [8, 7, 5, 4], [8, 6, 5, 4]]},
}  # fmt: skip
_BISECTED: dict[int, Patterns] = {
    1: _SEGMENT,
    2: {
        0b000: [[0, 1, 2]],
        0b001: [[3, 0, 1], [3, 2, 0]],
        0b011: [[3, 0, 1], [4, 3, 2], [4, 0, 3]],
        0b101: [[5, 3, 0], [5, 1, 3], [3, 2, 0]],
        0b111: [[5, 3, 0], [5, 1, 3], [4, 3, 2], [4, 0, 3]],
    },
}


class Refinement(NamedTuple):
    """A refined mesh and its relation to the coarse one."""

    fine: Triangulation
    """The refined mesh, in which the coarse points keep their numbers."""
    interpolation: csr_array
    """The matrix that takes a piecewise linear function from the coarse to the fine points."""
    parents: Ints
    """The coarse cell that each fine cell lies in."""
    shares: Floats
    """Each fine cell's volume as a fraction of its parent's."""


def refine_uniformly(coarse: Triangulation) -> Refinement:
    """Halves every edge, which gives a triangle four children and a tetrahedron eight."""
    return halve(coarse, sx.distinct(sx.edge_keys(coarse.cells)), _by_mask(REGULAR))


def bisect(
    coarse: Triangulation,
    marked: Ints,
    agree: Callable[[Ints, np.ndarray], bool] = lambda edges, halved: True,
) -> Refinement:
    """Refines the marked triangles, and as few others as conformity needs.

    The method is newest-vertex bisection. In a piece of a mesh, `agree` takes the keys of the edges
    and the mask of the halved ones. It adds to the mask the edges that other pieces halve, and
    returns True if no piece has gained one.
    """
    keys, edges = np.unique(sx.edge_keys(coarse.cells), return_inverse=True)
    halved = np.zeros(len(keys), dtype=bool)
    while len(marked) or not agree(keys, halved):
        halved[edges[marked, 0]] = True
        marked = np.flatnonzero(~halved[edges[:, 0]] & (halved[edges[:, 1]] | halved[edges[:, 2]]))
    return halve(coarse, keys[halved], _by_mask(_BISECTED))


def _by_mask(tables: Mapping[int, Patterns]) -> Division:
    """Returns the division that looks the patterns up in a table for each dimension."""

    def division(found: Ints) -> tuple[Ints, Patterns]:
        dim = next(dim for dim in tables if len(sx.EDGES[dim]) == found.shape[1])
        return (found >= 0) @ (1 << np.arange(found.shape[1])), tables[dim]

    return division


def halve(coarse: Triangulation, halved: Ints, division: Division) -> Refinement:
    """Halves the edges with the sorted keys `halved`, and divides each simplex by its pattern."""
    old = len(coarse.points)

    def divided(simplices: Ints) -> tuple[Ints, list[tuple[Ints, Pattern]]]:
        """Returns each simplex's vertices and midpoints, and the simplices of each pattern."""
        found = sx.positions(halved, sx.edge_keys(simplices))
        return np.hstack([simplices, old + found]), _grouped(*division(found))

    def children(simplices: Ints) -> Ints:
        if simplices.size == 0 or simplices.min() < 0:  # a group that cannot be used
            return simplices
        return simplices if simplices.shape[1] == 1 else _children(*divided(simplices))

    nodes, kinds = divided(coarse.cells)
    parents = np.concatenate([np.repeat(chosen, len(pattern)) for chosen, pattern in kinds])
    interpolation = _interpolation(old, halved)
    points, bulges = interpolation @ coarse.points, None
    if coarse.bulges is not None:
        midpoints = nodes[:, coarse.dim + 1 :]
        points[midpoints[midpoints >= old]] += coarse.bulges[midpoints >= old]
        bulges = np.concatenate([_child_bulges(coarse.bulges[c], pattern) for c, pattern in kinds])

    def inherited(group: Group) -> Group:
        if group.dim == coarse.dim:
            return group._replace(members=np.flatnonzero(coarse.mask(group).take(parents)))
        return group._replace(members=children(group.members))

    fine = replace(
        coarse,
        points=points,
        cells=_children(nodes, kinds),
        bulges=bulges,
        boundary=children(coarse.boundary),
        groups=tuple(map(inherited, coarse.groups)),
        patches=tuple(map(inherited, coarse.patches)),
    )
    shares = [
        np.tile(np.abs(np.linalg.det(child_vertices(pattern))), len(chosen))
        for chosen, pattern in kinds
    ]
    return Refinement(fine, interpolation, parents, np.concatenate(shares))


def _interpolation(old: int, halved: Ints) -> csr_array:
    """Returns the matrix that keeps the `old` points' values, and averages them on the edges."""
    ends = np.column_stack(sx.edge_ends(halved)).ravel()
    columns = np.concatenate([np.arange(old), ends], dtype=np.int32)
    starts = np.concatenate([np.arange(old), np.arange(old, len(columns) + 1, 2)], dtype=np.int32)
    weights = np.repeat([1, 0.5], [old, len(ends)])
    return csr_array((weights, columns, starts), (old + len(halved), old))


def _grouped(codes: Ints, patterns: Patterns) -> list[tuple[Ints, Pattern]]:
    """Returns the numbers of the simplices that have each pattern, with that pattern."""
    order = np.argsort(codes, kind="stable")
    starts, stops = (codes[order].searchsorted(list(patterns), side) for side in ("left", "right"))
    spans = zip(starts, stops, patterns.values(), strict=True)
    return [(order[start:stop], pattern) for start, stop, pattern in spans]


def _children(nodes: Ints, kinds: list[tuple[Ints, Pattern]]) -> Ints:
    """Returns the children of simplices with these nodes, pattern by pattern."""
    parts = [
        nodes.take(chosen, axis=0).take(pattern, axis=1).reshape(-1, len(pattern[0]))
        for chosen, pattern in kinds
    ]
    return parts[0] if len(parts) == 1 else np.concatenate(parts)


def child_vertices(pattern: Pattern) -> Floats:
    """Returns the children's barycentric coordinates as (child, its vertex, parent's vertex)."""
    return sx.quadratic_nodes(len(pattern[0]) - 1)[pattern]


def _child_bulges(parents: Floats, pattern: Pattern) -> Floats:
    """Returns the bulges of the children from their parents', both as (cell, edge, coordinate).

    In a quadratic cell, a segment that spans Δλ has the bulge −Σ Δλᵢ Δλⱼ bulgeᵢⱼ.
    """
    barycentric, edges = child_vertices(pattern), sx.EDGES[len(pattern[0]) - 1]
    spans = barycentric[:, edges[:, 0]] - barycentric[:, edges[:, 1]]
    weights = -spans[..., edges].prod(axis=-1).reshape(-1, len(edges))
    return (weights @ parents).reshape(-1, *parents.shape[1:])
