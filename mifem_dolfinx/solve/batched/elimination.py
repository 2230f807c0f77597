"""The symbolic half of a sparse LDLᵀ: the order of the unknowns, and where each update goes."""

from typing import NamedTuple

import numpy as np
from scipy.sparse import csc_array, csr_array, diags_array
from scipy.sparse.csgraph import depth_first_order
from scipy.sparse.linalg import splu

from mifem_dolfinx.solve.batched.lanes import item
from mifem_dolfinx.solve.batched.sparse import Triangle
from mifem_dolfinx.support.arrays import Ints
from mifem_dolfinx.support.compiler import kernel

PANEL = 4  # the most columns in a panel, for which the kernels in `cholesky` are written out
_DOMINANCE = 1e-6  # added to the diagonal of a graph Laplacian, to make it a nonsingular M-matrix


class Pattern(NamedTuple):
    """The sparsity pattern of the factor. Unknowns keep their numbers; only steps are reordered.

    Step j eliminates one unknown. Its column is start[j] ≤ p < start[j+1], with the pivot first,
    and entry p belongs to `unknown[p]`.
    """

    start: Ints
    unknown: Ints
    panels: Ints
    """The first step of each panel, and then the number of steps.

    A panel is a run of up to `PANEL` columns that end with the same rows: a part of a supernode.
    """
    targets: Ints
    """The entry (b, a) that a panel updates, for each panel and each pair a ≤ b of its end rows.

    They come in the order of use: (a, a), then (b, a) and (b, a+1) in turns, for every other a.
    """


class Ordering(NamedTuple):
    """An order of elimination, and the fill that it causes."""

    factor: csc_array
    """A matrix with the pattern of L."""
    step: Ints
    """The step that eliminates each unknown."""

    @property
    def updates_per_unknown(self) -> float:
        """About the number of multiplications in the factorisation, over the unknowns."""
        return float(np.mean(np.diff(self.factor.indptr).astype(float) ** 2) / 2)


def analyse(triangle: Triangle, ordering: Ordering | None = None) -> tuple[Pattern, Ints]:
    """Returns the factor's pattern, and the place in it of each entry of the triangle."""
    factor, step = ordering or minimum_degree(triangle)
    start, row = factor.indptr.astype(np.uint32), factor.indices.astype(np.uint32)
    panels = _panels(factor)
    below = np.diff(factor.indptr)[panels[1:] - 1].astype(np.int64) - 1
    targets = np.empty(np.sum(below * (below + 1) // 2), dtype=np.uint32)
    _find_targets(start, row, panels, targets)

    size = np.int64(triangle.size)
    keys = np.repeat(np.arange(size), np.diff(factor.indptr)) * size + row
    i, j = step[triangle.rows()], step[triangle.column]
    places = np.searchsorted(keys, np.minimum(i, j) * size + np.maximum(i, j))
    unknown = np.argsort(step)[row].astype(np.uint32)
    return Pattern(start, unknown, panels, targets), places.astype(np.uint32)


def minimum_degree(triangle: Triangle) -> Ordering:
    """Returns an order that causes little fill."""
    # SuperLU finds a minimum-degree order and its fill. In an M-matrix nothing cancels.
    links = triangle.symmetric(np.ones(len(triangle.column)))
    dominant = csc_array(diags_array(links.sum(axis=1) + _DOMINANCE) - links)
    lu = splu(dominant, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})
    factor, size = csc_array(lu.L), triangle.size
    factor.eliminate_zeros()
    factor.sort_indices()

    # Finishing each subtree of the elimination tree in turn keeps its updates in the cache.
    tree = csr_array((np.ones(size), (_parents(factor), np.arange(size))), (size + 1, size + 1))
    order = depth_first_order(tree, size, return_predecessors=False)[:0:-1]
    return Ordering(
        csc_array(factor[order][:, order]).sorted_indices(), np.argsort(order)[lu.perm_c]
    )


def _parents(factor: csc_array) -> Ints:
    """Returns the parent of each column in the elimination tree.

    That is the first row below its pivot, or the number of rows if there is none.
    """
    second = np.append(factor.indices, 0)[factor.indptr[:-1] + 1]
    return np.where(np.diff(factor.indptr) > 1, second, factor.shape[0])


def _panels(factor: csc_array) -> Ints:
    """Returns `Pattern.panels`, by cutting the supernodes into runs of `PANEL` columns."""
    steps, lengths = np.arange(factor.shape[0]), np.diff(factor.indptr)
    continues = np.zeros(len(steps), dtype=bool)
    continues[1:] = (_parents(factor)[:-1] == steps[1:]) & (np.diff(lengths) == -1)
    position = steps - np.maximum.accumulate(np.where(continues, 0, steps))
    return np.append(steps[position % PANEL == 0], len(steps)).astype(np.uint32)


@kernel
def _find_targets(start: Ints, row: Ints, panels: Ints, targets: Ints) -> None:
    """Fills in `Pattern.targets`. `start` and `row` are the factor's compressed columns."""
    found = 0
    for panel in range(1, len(panels)):
        first, stop = item(start, item(panels, panel) - 1) + 1, item(start, item(panels, panel))
        for a in range(first, stop, 2):
            targets[found] = upper = item(start, item(row, a))
            lower = item(start, item(row, min(a + 1, stop - 1)))
            found += 1
            for b in range(a + 1, stop):
                while item(row, upper) != item(row, b):
                    upper += 1
                while item(row, lower) != item(row, b):
                    lower += 1
                targets[found], targets[found + 1] = upper, lower
                found += 2
