"""Cuts simplices along the jumps of a field, so that a Gauss rule suits each piece.

A straight jump is followed exactly. Along a curved one, pieces shrink as far as a budget allows.
"""

from dataclasses import dataclass

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.jumps import jumps_between
from mifem_dolfinx.support.arrays import Floats, Ints

# Across the domain, by the dimension of the simplices: no small patch should fall between edges.
_FIRST_PIECES = {1: 4096, 2: 64, 3: 12}
_MOST_PIECES = {1: 1000, 2: 20_000, 3: 40_000}  # that are searched, and a few for each simplex
_ROUNDS = 60
_INWARDS = 1e-8  # a jump that lies on a piece's sides is not inside it
_GRAZING = 1e-6  # of an edge: a jump nearer to its end is the one that the end was put on


@dataclass(frozen=True)
class Pieces:
    owners: Ints
    corners: Floats
    """(piece, corner, vertex of its owner), in barycentric coordinates."""

    def __getitem__(self, chosen: Ints | slice) -> "Pieces":
        return Pieces(self.owners[chosen], self.corners[chosen])


def cut(field: Field, cells: Cells, simplices: Floats) -> tuple[Pieces, Pieces]:
    """The pieces without a jump, and those that may still hold one.

    Layout: simplices (cell, corner, vertex), a side of each cell or all of it, barycentric.
    """
    size = simplices.shape[1]
    active, done = Pieces(np.arange(len(cells)), np.tile(np.eye(size), (len(cells), 1, 1))), []
    positions, widest = simplices @ cells.vertices, cells.mesh.diameter / _FIRST_PIECES[size - 1]
    while len(active.owners):
        lengths = sx.edge_lengths(active.corners @ positions[active.owners])
        wide = lengths.max(axis=1) > widest
        done.append(active[np.flatnonzero(~wide)])
        active = _split(active[np.flatnonzero(wide)], lengths[wide].argmax(axis=1), 0.5)

    active, done = _joined(done), []
    budget = len(active.owners) + _MOST_PIECES[size - 1] + 4 ** (size - 1) * len(cells)
    for _ in range(_ROUNDS):
        if not 0 < len(active.owners) <= budget:
            break
        budget -= len(active.owners)
        corners = active.corners @ simplices[active.owners]
        edges, places = _next_cuts(field, cells[active.owners], corners)
        done.append(active[np.flatnonzero(edges < 0)])
        active = _split(active[np.flatnonzero(edges >= 0)], edges[edges >= 0], places[edges >= 0])
    return _joined([active[:0], *done]), active


def _next_cuts(field: Field, cells: Cells, corners: Floats) -> tuple[Ints, Floats]:
    """For each piece an edge, or −1 if it holds no jump, and how far along the edge to cut."""
    count, edges = len(corners), sx.EDGES[corners.shape[1] - 1]
    centres = corners.mean(axis=1, keepdims=True)
    ends = (corners + _INWARDS * (centres - corners))[:, edges]
    holders = cells[np.repeat(np.arange(count), len(edges))]
    flat = ends.reshape(-1, *ends.shape[2:])

    # Best is a jump across an edge, and next an edge that a jump bends around.
    merits, places = np.zeros(len(flat)), np.full(len(flat), 0.5)
    spokes = np.stack([ends.mean(axis=2), np.broadcast_to(centres, ends[:, :, 0].shape)], axis=2)
    merits[jumps_between(field, holders, spokes.reshape(flat.shape), halvings=6).cells] = _GRAZING
    crossed, along, _ = jumps_between(field, holders, flat, halvings=42)
    across = np.minimum(along, 1 - along) > _GRAZING
    places[crossed[across]] = along[across]
    merits[crossed[across]] = np.minimum(along, 1 - along)[across]

    best = merits.reshape(count, -1).argmax(axis=1)
    chosen = best + len(edges) * np.arange(count)
    return np.where(merits[chosen] > 0, best, -1), places[chosen]


def _split(pieces: Pieces, edges: Ints, places: Floats | float) -> Pieces:
    """Each in two, at a point on one of its edges."""
    rows, corners = np.arange(len(edges)), pieces.corners
    first, second = sx.EDGES[corners.shape[1] - 1][edges].T
    along = np.reshape(places, (-1, 1)) * (corners[rows, second] - corners[rows, first])
    halves = np.array([corners, corners])
    halves[0, rows, first] = halves[1, rows, second] = corners[rows, first] + along
    return Pieces(np.tile(pieces.owners, 2), np.concatenate(halves))


def _joined(parts: list[Pieces]) -> Pieces:
    return Pieces(
        np.concatenate([p.owners for p in parts]), np.concatenate([p.corners for p in parts])
    )
