"""Sparse LDLᵀ on lane arrays: one symbolic factorisation serves all samples."""

from typing import Any

from mifem_dolfinx.solve.batched.elimination import Pattern
from mifem_dolfinx.solve.batched.lanes import item, load, store
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import inlined, kernel


@kernel
def factorise(pattern: Pattern, factor: Floats) -> None:
    """Turns the matrix's entries into L·D below the pivots and 1/D on them, panel by panel.

    Layout: factor (entry of the pattern, lane).
    """
    start, _, panels, targets = pattern
    target = 0
    for panel in range(len(panels) - 1):
        first, stop = item(panels, panel), item(panels, panel + 1)
        for k in range(first, stop):
            pivot = item(start, k)
            inverse = 1 / load(factor, pivot)
            store(factor, pivot, inverse)
            for j in range(k + 1, stop):
                offset = pivot + j - k - item(start, j)
                multiplier = load(factor, pivot + j - k) * inverse
                for p in range(item(start, j), item(start, j + 1)):
                    store(factor, p, load(factor, p) - multiplier * load(factor, p + offset))
        # With a width that it knows, the compiler drops the columns that a panel lacks.
        if stop - first == 4:
            target = _update_later_columns(start, first, 4, targets, target, factor)
        elif stop - first == 1:
            target = _update_later_columns(start, first, 1, targets, target, factor)
        else:
            target = _update_later_columns(start, first, stop - first, targets, target, factor)


@inlined
def _update_later_columns(
    start: Ints, first: int, width: int, targets: Ints, target: int, factor: Floats
) -> int:
    """Subtracts a panel's L D Lᵀ from the later columns, and returns the next `target`.

    Rows count back from the ends of the columns. Two later columns go together, so that each load
    serves two products.
    """
    last = first + width - 1
    below = item(start, last + 1) - item(start, last) - 1
    i, j, k, m = first, min(first + 1, last), min(first + 2, last), last
    pivots = item(start, i), item(start, j), item(start, k), item(start, m)
    ends = item(start, i + 1), item(start, j + 1), item(start, k + 1), item(start, m + 1)
    inverses = _panel_row(pivots, 0, factor)
    for a in range(-below, 0, 2):
        row = _panel_row(ends, a, factor)
        upper = _times(row, inverses)
        _subtract(upper, row, width, item(targets, target), factor)
        target += 1
        if a < -1:
            lower = _times(_panel_row(ends, a + 1, factor), inverses)
            for b in range(a + 1, 0):
                row = _panel_row(ends, b, factor)
                _subtract(upper, row, width, item(targets, target), factor)
                _subtract(lower, row, width, item(targets, target + 1), factor)
                target += 2
    return target


@inlined
def _panel_row(places: Any, offset: int, factor: Floats) -> Any:
    """Loads one row of a panel: the entries at `offset` from four places in the factor."""
    i, j, k, m = places
    return (
        load(factor, i + offset), load(factor, j + offset),
        load(factor, k + offset), load(factor, m + offset),
    )  # fmt: skip


@inlined
def _times(x: Any, y: Any) -> Any:
    return x[0] * y[0], x[1] * y[1], x[2] * y[2], x[3] * y[3]


@inlined
def _subtract(x: Any, y: Any, width: int, p: int, factor: Floats) -> None:
    """Subtracts the dot product of the first `width` items of x and y from entry p."""
    rest = load(factor, p) - x[0] * y[0]
    if width > 1:
        rest -= x[1] * y[1]
    if width > 2:
        rest -= x[2] * y[2]
    if width > 3:
        rest -= x[3] * y[3]
    store(factor, p, rest)


@kernel
def substitute(pattern: Pattern, factor: Floats, x: Floats, rho: Floats) -> None:
    """Overwrites x with K⁻¹ x by forward and back substitution, and adds xᵀ K⁻¹ x to rho.

    Layout: factor (entry of the pattern, lane); x (unknown, lane); rho (1, lane).
    """
    start, unknown, _, _ = pattern
    total = load(rho, 0)
    for j in range(len(x)):
        pivot = item(start, j)
        scaled = load(x, item(unknown, pivot)) * load(factor, pivot)
        total += scaled * load(x, item(unknown, pivot))
        for p in range(pivot + 1, item(start, j + 1)):
            store(x, item(unknown, p), load(x, item(unknown, p)) - load(factor, p) * scaled)
    store(rho, 0, total)
    for j in range(len(x) - 1, -1, -1):
        pivot = item(start, j)
        rest = load(x, item(unknown, pivot))
        for p in range(item(start, j + 1) - 1, pivot, -1):
            rest -= load(factor, p) * load(x, item(unknown, p))
        store(x, item(unknown, pivot), rest * load(factor, pivot))
