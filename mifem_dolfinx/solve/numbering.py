"""One numbering of the free unknowns for all pieces of a level.

DOLFINx numbers the unknowns only of its own distributed meshes: see `mesh/pieces.py` for why a
piece is not one of those.
"""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.pieces import Piece, hash64
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Ints

# Barycentric coordinates become integers in these steps, so that rounding cannot alter a name.
_BARYCENTRIC_STEPS = 1000


class Numbering(NamedTuple):
    """The global numbers of the free unknowns, as one rank sees them."""

    numbers: Ints
    """The global number of each unknown of the piece, or −1 if it is fixed or not needed."""
    own: range
    """The numbers that this rank holds in PETSc's vectors."""
    total: int
    """The number of free unknowns on all ranks."""


def number_unknowns(discretisation: Discretisation, piece: Piece, group: Ranks) -> Numbering:
    """Numbers the free unknowns of a split level. The call is collective.

    An unknown belongs to the first rank that has it in a cell of its own.
    """
    order, dofs = discretisation.mesh.cells.numbers, discretisation.space.dofmap.list
    own, needed = piece.own[order], piece.touching(piece.own)[order]
    (seam,) = np.nonzero(needed & piece.touching(~piece.own)[order])
    unknowns, first = np.unique(dofs[seam], return_index=True)
    names = _node_names(discretisation, piece.names[piece.cells[order[seam]]]).ravel()[first]
    free, mine = np.zeros((2, discretisation.size), dtype=bool)
    free[discretisation.free], mine[dofs[own]] = True, True
    unknowns, names = unknowns[free[unknowns]], names[free[unknowns]]

    claims = group.share(names[mine[unknowns]])
    mine[unknowns[np.isin(names, np.concatenate([names[:0], *claims[: group.rank]]))]] = False
    mine &= free
    counts = group.share(int(mine.sum()))
    start = sum(counts[: group.rank])
    numbers = np.where(mine, start + np.cumsum(mine) - 1, -1)

    known = np.hstack(group.share(np.array([names, numbers[unknowns]])[:, mine[unknowns]]))
    known = known[:, np.argsort(known[0])]
    numbers[unknowns] = known[1, sx.positions(known[0], names)]
    return Numbering(numbers, range(start, start + counts[group.rank]), sum(counts))


def _node_names(discretisation: Discretisation, vertices: Ints) -> Ints:
    """Returns names for the nodes of cells, on which all ranks agree.

    They are hashes of the names of the vertices. Layout: (cell, vertex) → (cell, node).
    """
    nodes = discretisation.on.nodes(discretisation.problem.degree)
    weights = np.round(nodes * _BARYCENTRIC_STEPS).astype(np.int64)
    names = (hash64(vertices[:, None] + weights) * (weights > 0)).sum(axis=2)
    if discretisation.penalty is None:
        return names
    return names + hash64(vertices.sum(axis=1))[:, None]  # with DG, cells share no node
