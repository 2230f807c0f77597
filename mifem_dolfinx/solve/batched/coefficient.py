"""The sum of the expansion for groups of samples."""

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.solve.batched.compiler import inlined, kernel
from mifem_dolfinx.solve.batched.lanes import load, store

_TILE = 256  # values whose sums stay in the first-level cache while all modes pass by


@kernel
def expand(table: Floats, factors: Floats, out: Floats) -> None:
    """out = table[0] + Σⱼ factors[j] · table[j+1]. Further rows of `out` are left alone.

    Layout: table (field, value); factors (group, term, lane); out (group, value, lane).
    """
    for group in range(len(factors)):
        for first in range(0, table.shape[1], _TILE):
            stop = min(first + _TILE, table.shape[1])
            _expand_tile(table[:, first:stop], factors[group], out[group, first:stop])


@inlined
def _expand_tile(fields: Floats, factors: Floats, tile: Floats) -> None:
    terms = len(factors)
    for c in range(len(tile)):
        store(tile, c, fields[0, c])
    for j in range(0, terms - 3, 4):  # four modes for each load and store of a sum
        y0, y1 = load(factors, j), load(factors, j + 1)
        y2, y3 = load(factors, j + 2), load(factors, j + 3)
        for c in range(len(tile)):
            pair = load(tile, c) + y0 * fields[j + 1, c] + y1 * fields[j + 2, c]
            store(tile, c, pair + y2 * fields[j + 3, c] + y3 * fields[j + 4, c])
    for j in range(terms - terms % 4, terms):
        y0 = load(factors, j)
        for c in range(len(tile)):
            store(tile, c, load(tile, c) + y0 * fields[j + 1, c])
