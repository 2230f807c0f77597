"""The cell means of A for a group of samples."""

from math import inf

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.solve.batched.compiler import kernel
from mifem_dolfinx.solve.batched.lanes import load, minimum, spread, store

_TILE = 256  # cells whose sums stay in the first-level cache while all modes pass by


@kernel
def expand(table: Floats, factors: Floats, out: Floats, lowest: Floats) -> None:
    """out = table[0] + Σⱼ factors[j] · table[j+1], and its minimum over the cells.

    Layout: table (field, cell); factors (term, lane); out (cell, lane); lowest (1, lane).
    """
    terms, least = len(factors), spread(inf, out)
    for first in range(0, len(out), _TILE):
        tile = out[first : first + _TILE]
        fields = table[:, first : first + _TILE]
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
        for c in range(len(tile)):
            least = minimum(least, load(tile, c))
    store(lowest, 0, least)
