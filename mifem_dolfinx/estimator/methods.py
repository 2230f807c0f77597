"""Which differences each method adds up, given the multi-index set that bounds its bias."""

from collections.abc import Callable, Collection
from itertools import pairwise

from mifem_dolfinx.sampling.differences import (
    Difference,
    Index,
    Solve,
    Terms,
    mixed_difference,
    single_solve,
)

type Method = Callable[[Collection[Index], Terms], dict[Index, Difference]]
"""The keys form a downward-closed set, which tells who is whose neighbour."""


def multi_index(indices: Collection[Index], terms: Terms) -> dict[Index, Difference]:
    return {index: mixed_difference(index, terms) for index in sorted(indices)}


def multilevel(indices: Collection[Index], terms: Terms) -> dict[Index, Difference]:
    """Level differences with the longest truncation. Several directions are refined together."""
    *finest, truncation = map(max, zip(*indices, strict=True))
    levels = [tuple(min(k, top) for top in finest) for k in range(max(finest, default=0) + 1)]
    s = terms(truncation)
    differences = [single_solve(levels[0], s)] + [
        Difference((*fine, 0), (Solve(1, fine, s), Solve(-1, coarse, s)))
        for coarse, fine in pairwise(levels)
    ]
    return {(k, 0): difference for k, difference in enumerate(differences)}


def single_level(indices: Collection[Index], terms: Terms) -> dict[Index, Difference]:
    *finest, truncation = map(max, zip(*indices, strict=True))
    return {(0, 0): single_solve(tuple(finest), terms(truncation))}


METHODS: dict[str, Method] = {"mimc": multi_index, "mlmc": multilevel, "mc": single_level}
