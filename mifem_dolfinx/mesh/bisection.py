"""Local refinement of triangles and tetrahedra by their longest edges, after Plaza and Carey.

A step halves a set of edges, in an order. Every simplex, whether a cell, a facet or a member of a
group, is bisected at the first of its halved edges, and its children at the next. Two cells then
divide the facet between them alike, so the mesh stays conforming. The ordered edges are all that it
takes to repeat a step, on any rank or machine.
"""

from functools import cache
from itertools import combinations

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.refine import REGULAR, Pattern, Refinement, halve
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

# Lengths that agree to so many binary digits count as equal, so that rounding does not order them.
_LENGTH_BITS = 24
# A cell that is halved in every direction keeps the edges that are shorter than this fraction of
# its longest, so that a flat cell gets rounder.
_LONG_EDGE = 0.5
# A triangle whose shortest edge is below this share of its longest loses both long edges at once.
# Losing one would leave an angle near 180°, which ties the values across it together.
_NEEDLE = 1 / 6


def edges_to_halve(
    mesh: Triangulation, once: np.ndarray, throughout: np.ndarray, metric: Floats | None = None
) -> Ints:
    """Returns the keys of the edges that a step halves, with the longest first.

    The cells in the mask `once` lose their longest edge, and those in `throughout` all long ones.
    Any triangle with a halved edge then loses its longest too, which keeps the angles bounded.
    Lengths are measured after the linear map `metric`, if there is one.
    """
    keys, edges = np.unique(sx.edge_keys(mesh.cells), return_inverse=True)
    first, second = sx.edge_ends(keys)
    vectors = mesh.points[first] - mesh.points[second]
    lengths = np.linalg.norm(vectors if metric is None else vectors @ metric.T, axis=1)
    order = np.argsort(-np.round(np.log2(lengths) * 2**_LENGTH_BITS), kind="stable")
    places = np.empty_like(order)
    places[order] = np.arange(len(order))
    edges, lengths = places[edges], lengths[order]  # a lower number is now a longer edge

    halved = np.zeros(len(keys), dtype=bool)
    halved[edges[once].min(axis=1)] = True
    chosen = edges[throughout]
    halved[chosen[lengths[chosen] > _LONG_EDGE * lengths[chosen.min(axis=1)][:, None]]] = True
    longest, middle, shortest = np.sort(edges[:, _edges_of_triangles(mesh.dim)].reshape(-1, 3)).T
    second = np.where(lengths[shortest] < _NEEDLE * lengths[longest], middle, longest)
    while True:
        touched = halved[longest] | halved[middle] | halved[shortest]
        if not (missing := touched & ~(halved[longest] & halved[second])).any():
            return keys[order[halved]]
        halved[longest[missing]] = halved[second[missing]] = True


def bisect_in_order(coarse: Triangulation, ordered: Ints) -> Refinement:
    """Halves the edges with these keys, in this order."""
    turns = np.argsort(ordered)

    def patterns_of(found: Ints) -> tuple[Ints, dict[int, Pattern]]:
        """Names each simplex's pattern by its halved edges in their order, as digits from 1."""
        count = found.shape[1]
        when = np.where(found >= 0, turns[found], len(turns))
        digits = np.argsort(when, axis=1, kind="stable") + 1
        digits[np.arange(count) >= (found >= 0).sum(axis=1)[:, None]] = 0
        codes = digits @ 10 ** np.arange(count)
        dim = {0: 0, 1: 1, 3: 2, 6: 3}[count]
        return codes, {code: _pattern(dim, code, coarse.dim) for code in np.unique(codes).tolist()}

    return halve(coarse, ordered[turns], patterns_of)


@cache
def _pattern(dim: int, code: int, mesh_dim: int) -> Pattern:
    """Returns the children of a simplex whose edges are halved in the order of the digits."""
    sequence = [int(digit) - 1 for digit in reversed(str(code))] if code else []
    if mesh_dim == 2 and len(sequence) == 3:  # four similar triangles have better angles
        return REGULAR[2][0b111]
    children = [list(range(dim + 1))]
    for edge in sequence:
        ends, midpoint = sx.EDGES[dim][edge].tolist(), dim + 1 + edge
        whole = [child for child in children if not set(ends) <= set(child)]
        children = whole + [
            [midpoint if node == end else node for node in child]
            for child in children
            if set(ends) <= set(child)
            for end in ends
        ]
    return children


def _edges_of_triangles(dim: int) -> list[list[int]]:
    """Returns the local edges of each triangle in a cell, which in 2D is the cell itself."""
    edges = [set(ends) for ends in sx.EDGES[dim].tolist()]
    triangles = map(set, combinations(range(dim + 1), 3))
    return [[n for n, ends in enumerate(edges) if ends <= triangle] for triangle in triangles]
