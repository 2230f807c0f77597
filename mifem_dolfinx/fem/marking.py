"""Spreads an error evenly over the cells, which takes the fewest of them.

A cell's error is taken to fall like n^(−order) if it is cut into n cells. For elements of degree p
in d dimensions, the order is 2p / d.
"""

import numpy as np

from mifem_dolfinx.support.arrays import Floats

# A singularity or a thin layer fills a small part of its cell. So a round halves a cell so often at
# most, and the next finds that part.
_MOST_HALVINGS = 4
_FEW_CELLS = 32  # about as many as meet at a few points
_CLOSURE = 1.2  # Keeping the mesh conforming adds about a fifth to the cells.
# The common share is searched for over so many halvings below the largest, in so many steps.
_SEARCHED_HALVINGS, _SEARCH_STEPS = 16, 14


def gain_of_adapting(errors: Floats, order: float) -> float:
    """Returns how many times fewer cells would give the same total, if all had equal shares."""
    exponent = 1 / (1 + order)
    fewest = np.sum((errors / errors.sum()) ** exponent) ** (1 / (1 - exponent))
    return float(len(errors) / fewest)


def halvings(
    errors: Floats, order: float, share: float, least: Floats, most_cells: float
) -> Floats:
    """Returns how often to halve each cell, so that this `share` of the errors is left.

    Each is halved `least` times at least, and the aim gives way to `most_cells`.
    """
    if not errors.any():
        return least
    with np.errstate(divide="ignore"):
        wanted = np.log2(errors) / (1 + order)

    def down_to(threshold: float) -> Floats:
        return np.maximum(np.ceil(wanted - threshold), least)

    low, high = wanted.max() - _SEARCHED_HALVINGS, wanted.max()
    for _ in range(_SEARCH_STEPS):
        counts = down_to(middle := (low + high) / 2)
        enough = errors @ np.exp2(-order * counts) <= share * errors.sum()
        too_many = _CLOSURE * np.exp2(counts).sum() > most_cells
        low, high = (middle, high) if enough or too_many else (low, middle)
    return np.maximum(np.minimum(down_to(low), _MOST_HALVINGS), least)


def hastened(counts: Floats, depths: Floats) -> Floats:
    """Halves the smallest cells as often as a round may, if only a few of them are still too large.

    They lie at a singular point, where the error falls much more slowly than the order says.
    """
    singular = (counts > 0) & (depths >= depths.max() - 1)
    return np.where(singular, _MOST_HALVINGS, counts) if singular.sum() <= _FEW_CELLS else counts
