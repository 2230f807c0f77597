"""One numbering of the free unknowns for all pieces of a level."""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.pieces import Piece, scrambled
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Ints


class Numbering(NamedTuple):
    numbers: Ints
    """For each unknown of the piece. It is −1 for those that are fixed or not needed."""
    own: range
    """The numbers that this rank holds in PETSc's vectors."""
    total: int


def number_unknowns(forms: Discretisation, piece: Piece, group: Ranks) -> Numbering:
    """Collective. An unknown belongs to the first rank that has it in a cell of its own."""
    order, dofs = forms.mesh.cells.numbers, forms.space.dofmap.list
    own, needed = piece.own[order], piece.touching(piece.own)[order]
    (seam,) = np.nonzero(needed & piece.touching(~piece.own)[order])
    unknowns, first = np.unique(dofs[seam], return_index=True)
    names = _names(forms, piece.names[piece.cells[order[seam]]]).ravel()[first]
    free, mine = np.zeros((2, forms.size), dtype=bool)
    free[forms.free], mine[dofs[own]] = True, True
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


def _names(forms: Discretisation, vertices: Ints) -> Ints:
    """Of the nodes of cells, from the names of their vertices. Both are (cell, …)."""
    nodes = forms.on.nodes(forms.problem.degree)
    weights = np.round(nodes * 1000).astype(np.int64)
    names = (scrambled(vertices[:, None] + weights) * (weights > 0)).sum(axis=2)
    return names + scrambled(vertices.sum(axis=1))[:, None] * (forms.penalty is not None)
