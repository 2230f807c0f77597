"""Array operations on simplices: rows of point numbers, or arrays (simplex, vertex, coordinate)."""

from math import factorial

import numpy as np

from mifem_dolfinx.support.arrays import Floats, Ints

EDGES = {
    0: np.empty((0, 2), dtype=int),
    1: np.array([[0, 1]]),
    2: np.array([[1, 2], [0, 2], [0, 1]]),
    3: np.array([[2, 3], [1, 3], [1, 2], [0, 3], [0, 2], [0, 1]]),
}
"""The ends of each edge, by dimension, in the order of DOLFINx."""


def to_barycentric(points: Floats) -> Floats:
    """Converts coordinates on the reference simplex to barycentric ones, a row for each point."""
    return np.column_stack([1 - points.sum(axis=1), points])


def facet_corners(dim: int) -> Floats:
    """Returns the barycentric coordinates of a cell's facets, as (facet, corner, vertex)."""
    return np.eye(dim + 1)[facets_of(np.arange(dim + 1)[None])]


def quadratic_nodes(dim: int) -> Floats:
    """Returns the barycentric coordinates of the vertices, and then of the edges' midpoints."""
    unit = np.eye(dim + 1)
    return np.vstack([unit, unit[EDGES[dim]].mean(axis=1)])


def pair_keys(a: Ints, b: Ints) -> Ints:
    """Packs each pair of point numbers into one 64-bit key, the same for either order."""
    return np.minimum(a, b).astype(np.int64) << 32 | np.maximum(a, b)


def edge_keys(simplices: Ints) -> Ints:
    """Returns the key that `pair_keys` gives each edge, as (simplex, edge)."""
    first, second = EDGES[simplices.shape[1] - 1].T
    return pair_keys(np.take(simplices, first, axis=1), np.take(simplices, second, axis=1))


def edge_ends(keys: Ints) -> tuple[Ints, Ints]:
    """Unpacks edge keys into the lower and the higher point number."""
    return keys >> 32, keys & 0xFFFFFFFF


def distinct(keys: Ints) -> Ints:
    """Returns the sorted distinct keys. For millions, that is far quicker than `np.unique`."""
    ordered = np.sort(keys, axis=None)
    return ordered[np.diff(ordered, prepend=ordered[:1] - 1) != 0]


def positions(ordered: Ints, wanted: Ints) -> Ints:
    """Returns the index of each wanted value in a sorted array, or −1 if it is not there."""
    if len(ordered) == 0:
        return np.full(wanted.shape, -1)
    found = np.minimum(np.searchsorted(ordered, wanted), len(ordered) - 1)
    return np.where(ordered[found] == wanted, found, -1)


def labels(simplices: Ints) -> Ints:
    """Numbers the simplices from 0 up, with equal numbers for those that have the same points."""
    return np.unique(sort_keys(simplices), return_inverse=True)[1]


def sort_keys(simplices: Ints) -> Ints:
    """Returns a key for each simplex that sorts like the ascending list of its points."""
    bits = int(simplices.max(initial=0)).bit_length()
    keys = np.zeros(len(simplices), dtype=np.int64)
    for column in np.sort(simplices, axis=1).T:
        if int(keys.max(initial=0)).bit_length() + bits > 63:  # their ranks take fewer bits
            keys = np.unique(keys, return_inverse=True)[1]
        keys = keys << bits | column
    return keys


def rows_among(simplices: Ints, wanted: Ints) -> Ints:
    """Returns the row numbers of the `simplices` that have the same points as one of `wanted`."""
    (near,) = np.nonzero(np.isin(simplices, wanted).all(axis=1))
    numbers = labels(np.concatenate([simplices[near], wanted]))
    return near[np.isin(numbers[: len(near)], numbers[len(near) :])].astype(np.int32)


def facets_of(cells: Ints) -> Ints:
    """Returns the facets of the first cell, then of the second, and so on, a row for each.

    Facet i of a cell lies opposite its vertex i.
    """
    size = cells.shape[1]
    return cells[:, [np.delete(np.arange(size), i) for i in range(size)]].reshape(-1, size - 1)


def edge_lengths(vertices: Floats) -> Floats:
    """Returns the lengths of the edges as (simplex, edge)."""
    first, second = EDGES[vertices.shape[1] - 1].T
    return np.linalg.norm(vertices[:, first] - vertices[:, second], axis=2)


def volumes(vertices: Floats) -> Floats:
    """Returns the length, area or volume of each simplex."""
    return spanned(vertices[:, 1:] - vertices[:, :1])


def spanned(sides: Floats) -> Floats:
    """Returns the volume of the simplex that vectors span, given as (…, vector, coordinate)."""
    dim, space = sides.shape[-2:]
    if dim == space:
        return np.abs(np.linalg.det(sides)) / factorial(dim)
    normal = sides[..., 0, :] if dim == 1 else np.cross(sides[..., 0, :], sides[..., 1, :])
    return np.linalg.norm(normal, axis=-1) / dim
