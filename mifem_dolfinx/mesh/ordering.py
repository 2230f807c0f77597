"""Orders the cells of a mesh so that neighbours lie near in memory.

DOLFINx numbers the unknowns cell by cell, and ranks add their sums for the fields in that
numbering. So the order has to be the same on every processor. SciPy's reverse Cuthill–McKee order
is not: it breaks ties by a sort that depends on the vector instructions.
"""

import numpy as np

from mifem_dolfinx.support.arrays import Ints
from mifem_dolfinx.support.compiler import kernel


def banded_order(cells: Ints) -> Ints:
    """Returns the cells in the order of a breadth-first search, as in Cuthill and McKee's method.

    It starts at the point with the fewest cells, which is usually a corner.
    """
    cells = np.ascontiguousarray(cells, dtype=np.int32)
    counts = np.bincount(cells.ravel())
    ends, around = np.cumsum(counts, dtype=np.int32), np.empty(cells.size, dtype=np.int32)
    starts = np.append(ends, ends[-1:])
    _list_cells_of_points(cells, starts, around)
    seeds = np.append(np.where(counts, counts, len(cells)).argmin(), np.arange(len(counts)))
    queue, order = np.empty(len(counts), dtype=np.int32), np.empty(len(cells), dtype=np.int64)
    met = np.zeros(len(counts), dtype=bool), np.zeros(len(cells), dtype=bool)
    _search(cells, starts, around, seeds, queue, *met, order)
    return order


@kernel
def _list_cells_of_points(cells: Ints, starts: Ints, around: Ints) -> None:
    """Lists the cells of point p in `around`, from `starts[p]` to `starts[p+1]`.

    At first `starts[p]` has to be where that list ends.
    """
    for cell in range(len(cells) - 1, -1, -1):
        for corner in range(cells.shape[1]):
            starts[cells[cell, corner]] -= 1
            around[starts[cells[cell, corner]]] = cell


@kernel
def _search(
    cells: Ints,
    starts: Ints,
    around: Ints,
    seeds: Ints,
    queue: Ints,
    met_point: np.ndarray,
    met_cell: np.ndarray,
    order: Ints,
) -> None:
    """Writes the cells to `order` as it meets them. Each new component starts at the next seed."""
    taken = queued = listed = 0
    for number in range(len(seeds)):
        if not met_point[seeds[number]]:
            met_point[seeds[number]], queue[queued] = True, seeds[number]
            queued += 1
        while taken < queued:
            for place in range(starts[queue[taken]], starts[queue[taken] + 1]):
                cell = around[place]
                if not met_cell[cell]:
                    met_cell[cell], order[listed] = True, cell
                    listed += 1
                    for corner in range(cells.shape[1]):
                        point = cells[cell, corner]
                        if not met_point[point]:
                            met_point[point], queue[queued] = True, point
                            queued += 1
            taken += 1
