"""The shapes of elements, and the order in which files list their nodes."""

from collections.abc import Sequence
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial.polynomial import polyvander

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.elements import Arcs
from mifem_dolfinx.support.arrays import Floats, Ints

_HIGHEST_ORDER = 10  # Gmsh and VTK go no further.
_SAMPLE = 1000  # The order of the nodes is told from about so many elements.
# On average, an edge's middle node is nearer to that of its chord than this fraction of the chord.
# A third of a circle has 0.29, and a node of a neighbouring edge about 0.5 or more.
_FARTHEST_MIDDLE = 0.4


class Shape(NamedTuple):
    """A kind of element. All formats number its corners alike, up to a reflection."""

    name: str
    dim: int
    corners: int
    most_quadratic_nodes: int
    edge_orders: Sequence[str] = ()
    """The orders in which programs list the nodes on its edges, with two corners for each edge."""
    faces: str = ""
    """The corners of each facet, in the order of Abaqus."""


# VTK's order comes first, which XDMF and Abaqus share. Those of Gmsh, of Exodus and of VTK 8's
# Lagrange cells follow where they differ.
POINT = Shape("point", 0, 1, 1)
LINE = Shape("line", 1, 2, 3)
TRIANGLE = Shape("triangle", 2, 3, 7, ["01 12 20"], "01 12 20")
QUADRILATERAL = Shape("quadrilateral", 2, 4, 9, ["01 12 23 30"], "01 12 23 30")
TETRAHEDRON = Shape(
    "tetrahedron", 3, 4, 15, ["01 12 20 03 13 23", "01 12 20 03 23 13"], "012 031 132 230"
)
PYRAMID = Shape(
    "pyramid", 3, 5, 19,
    ["01 12 23 30 04 14 24 34", "01 03 04 12 14 23 24 34"],
    "0123 041 142 243 340",
)  # fmt: skip
PRISM = Shape(
    "prism", 3, 6, 21,
    ["01 12 20 34 45 53 03 14 25", "01 02 03 12 14 25 34 35 45", "01 12 20 03 14 25 34 45 53"],
    "012 354 0341 1452 2530",
)  # fmt: skip
HEXAHEDRON = Shape(
    "hexahedron", 3, 8, 27,
    [
        "01 12 23 30 45 56 67 74 04 15 26 37", "01 03 04 12 15 23 26 37 45 47 56 67",
        "01 12 23 30 04 15 26 37 45 56 67 74", "01 12 23 30 45 56 67 74 04 15 37 26",
    ],
    "0123 4765 0451 1562 2673 3740",
)  # fmt: skip
BY_NAME = {
    shape.name: shape
    for shape in (POINT, LINE, TRIANGLE, QUADRILATERAL, TETRAHEDRON, PYRAMID, PRISM, HEXAHEDRON)
}
_FACET_SHAPES = {2: LINE, 3: TRIANGLE, 4: QUADRILATERAL}


def corner_lists(table: str) -> list[list[int]]:
    """Returns the rows of a table of edges or faces, such as "01 12 20"."""
    return [[int(digit) for digit in word] for word in table.split()]


def facets_at(corners: Sequence[int], cells: Ints) -> tuple[Shape, Ints]:
    """Returns the shape and the nodes of the facets that have these corners of each cell."""
    return _FACET_SHAPES[len(corners)], cells[:, corners]


def order_of(shape: Shape, size: int) -> int:
    """Returns the polynomial order of an element with `size` nodes, along its edges."""
    edges = len(shape.edge_orders[0].split())
    if shape.corners <= size <= shape.most_quadratic_nodes:
        return 1 if size < shape.corners + edges else 2
    for p in range(3, _HIGHEST_ORDER + 1):
        complete = {
            "triangle": comb(p + 2, 2),
            "quadrilateral": (p + 1) ** 2,
            "tetrahedron": comb(p + 3, 3),
            "pyramid": sum(n**2 for n in range(p + 2)),
            "prism": comb(p + 2, 2) * (p + 1),
            "hexahedron": (p + 1) ** 3,
        }
        if size == complete[shape.name]:
            return p
    raise InputError(f"it has a {shape.name} with {size} nodes, which is not read.")


def corners_of(shape: Shape, elements: Ints, points: Floats) -> Ints:
    """Returns the corners of elements that are given as (element, node)."""
    if elements.shape[1] < shape.corners:
        raise InputError(f"it is damaged: it has a {shape.name} with {elements.shape[1]} nodes.")
    if shape is LINE and elements.shape[1] > 2:  # Abaqus lists the middle between the ends
        first, second, last = points[elements[:_SAMPLE, [0, 1, -1]].T]
        if np.sum((last - first) ** 2) > np.sum((second - first) ** 2):
            return elements[:, [0, -1]]
    return elements[:, : shape.corners]


def arcs_of(shape: Shape, elements: Ints, points: Floats) -> Arcs:
    """Returns the edges of elements of order 2 or more, whose nodes are evenly spaced.

    Many programs keep their own order of the edges, whatever the format asks for. So the known
    order is taken that puts the nodes nearest to their edges.
    """
    order = order_of(shape, elements.shape[1])
    if order == 1:
        return Arcs()
    tables = np.array([corner_lists(table) for table in shape.edge_orders])
    inner = elements[:, shape.corners : shape.corners + tables.shape[1] * (order - 1)]
    inner = inner.reshape(len(elements), -1, order - 1)

    sample = slice(None, None, 1 + len(elements) // _SAMPLE)
    ends = points[elements[sample][:, tables]]  # (element, table, edge, end, coordinate)
    centres = points[inner[sample]].mean(axis=2)[:, None]
    offsets = np.linalg.norm(centres - ends.mean(axis=3), axis=3)
    best = np.argmin(np.sum(offsets**2, axis=(0, 2)))
    lengths = np.linalg.norm(ends[:, best, :, 0] - ends[:, best, :, 1], axis=2)
    if np.any(offsets[:, best].sum(axis=0) > _FARTHEST_MIDDLE * lengths.sum(axis=0)):
        raise InputError(
            f"its cells of order {order} list their nodes in an order that is not known: those of "
            f"a {shape.name}'s edges lie far from them. Save the mesh with order 1."
        )

    # These weights are symmetric, so the direction in which an edge lists its nodes is no matter.
    places = np.array([0, order, *range(1, order)]) / order - 0.5
    weights = np.round(np.linalg.inv(polyvander(places, order))[0], 14)
    edges = np.concatenate([elements[:, tables[best]], inner], axis=2).reshape(-1, order + 1)
    middles = sum(weight * points[edges[:, i]] for i, weight in enumerate(weights) if weight)
    return Arcs(edges[:, :2], np.asarray(middles), order)
