"""Cuts simplices along the jumps of a field, so that a Gauss rule suits each piece.

A straight jump is followed exactly. Along a curved one, pieces shrink as far as a budget allows.
"""

from dataclasses import dataclass

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.jumps import jumps_between
from mifem_dolfinx.support.arrays import Floats, Ints

# The search starts from pieces so small that this many span the domain, so that no small patch
# falls between their edges. The key is the dimension of the simplices.
_FIRST_PIECES = {1: 4096, 2: 64, 3: 12}
# A curved jump is never followed exactly, so the search has a budget. Beyond the first pieces it
# examines at most this many, plus a few for each simplex, in a limited number of rounds.
_MOST_PIECES = {1: 1000, 2: 20_000, 3: 40_000}
_SPARE_PIECES_PER_SIMPLEX = {1: 4, 2: 16, 3: 64}
_MOST_ROUNDS = 60
# Corners move this fraction of the way to the centre: a jump on a piece's sides is not inside it.
_INWARDS = 1e-8
# A jump within this fraction of an edge from its end is the jump that the end was put on.
_GRAZING = 1e-6
# A few halvings of a segment tell whether it holds a jump. Placing a cut needs many more, so that
# its error, 2⁻⁴² of the edge, is far below `_INWARDS`.
_HALVINGS_TO_DETECT = 6
_HALVINGS_TO_LOCATE = 42


@dataclass(frozen=True)
class Subsimplices:
    """The pieces into which simplices have been cut, each a simplex itself."""

    parents: Ints
    """The index of the original simplex that each piece is part of."""
    corners: Floats
    """The barycentric coordinates in the parent, as (piece, corner, vertex of the parent)."""

    def __getitem__(self, chosen: Ints | slice) -> "Subsimplices":
        return Subsimplices(self.parents[chosen], self.corners[chosen])


def cut(field: Field, cells: Cells, simplices: Floats) -> tuple[Subsimplices, Subsimplices]:
    """Cuts one simplex in each cell along the jumps of a field.

    Returns the pieces without a jump, and the pieces that may still hold one. Each of `simplices`
    is a facet of its cell or all of it, in barycentric coordinates as (cell, corner, vertex).
    """
    dim = simplices.shape[1] - 1
    active = Subsimplices(np.arange(len(cells)), np.tile(np.eye(dim + 1), (len(cells), 1, 1)))
    done = []
    positions, widest = simplices @ cells.vertices, cells.mesh.diameter / _FIRST_PIECES[dim]
    while len(active.parents):
        lengths = sx.edge_lengths(active.corners @ positions[active.parents])
        wide = lengths.max(axis=1) > widest
        done.append(active[np.flatnonzero(~wide)])
        active = _split(active[np.flatnonzero(wide)], lengths[wide].argmax(axis=1), 0.5)

    active, done = _joined(done), []
    budget = len(active.parents) + _MOST_PIECES[dim] + _SPARE_PIECES_PER_SIMPLEX[dim] * len(cells)
    for _ in range(_MOST_ROUNDS):
        if not 0 < len(active.parents) <= budget:
            break
        budget -= len(active.parents)
        corners = active.corners @ simplices[active.parents]
        edges, fractions = _next_cuts(field, cells[active.parents], corners)
        done.append(active[np.flatnonzero(edges < 0)])
        active = _split(
            active[np.flatnonzero(edges >= 0)], edges[edges >= 0], fractions[edges >= 0]
        )
    return _joined([active[:0], *done]), active


def _next_cuts(field: Field, cells: Cells, corners: Floats) -> tuple[Ints, Floats]:
    """Returns for each piece the edge to cut, or −1 if it holds no jump, and how far along it."""
    count, edges = len(corners), sx.EDGES[corners.shape[1] - 1]
    centres = corners.mean(axis=1, keepdims=True)
    ends = (corners + _INWARDS * (centres - corners))[:, edges]
    holders = cells[np.repeat(np.arange(count), len(edges))]
    segments = ends.reshape(-1, *ends.shape[2:])

    # The best edge is the one that a jump crosses nearest to its midpoint. Next best is an edge
    # that a jump bends around, which shows on the spoke from its midpoint to the centre.
    merits, fractions = np.zeros(len(segments)), np.full(len(segments), 0.5)
    spokes = np.stack([ends.mean(axis=2), np.broadcast_to(centres, ends[:, :, 0].shape)], axis=2)
    on_spokes = jumps_between(field, holders, spokes.reshape(segments.shape), _HALVINGS_TO_DETECT)
    merits[on_spokes.cells] = _GRAZING
    crossed, along, _ = jumps_between(field, holders, segments, _HALVINGS_TO_LOCATE)
    across = np.minimum(along, 1 - along) > _GRAZING
    fractions[crossed[across]] = along[across]
    merits[crossed[across]] = np.minimum(along, 1 - along)[across]

    best = merits.reshape(count, -1).argmax(axis=1)
    chosen = best + len(edges) * np.arange(count)
    return np.where(merits[chosen] > 0, best, -1), fractions[chosen]


def _split(pieces: Subsimplices, edges: Ints, fractions: Floats | float) -> Subsimplices:
    """Splits each piece in two, at the given fraction of the way along one of its edges."""
    rows, corners = np.arange(len(edges)), pieces.corners
    first, second = sx.EDGES[corners.shape[1] - 1][edges].T
    along = np.reshape(fractions, (-1, 1)) * (corners[rows, second] - corners[rows, first])
    halves = np.array([corners, corners])
    halves[0, rows, first] = halves[1, rows, second] = corners[rows, first] + along
    return Subsimplices(np.tile(pieces.parents, 2), np.concatenate(halves))


def _joined(parts: list[Subsimplices]) -> Subsimplices:
    return Subsimplices(
        np.concatenate([p.parents for p in parts]), np.concatenate([p.corners for p in parts])
    )
