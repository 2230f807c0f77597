"""The methods: which differences each adds up, given the multi-index set that bounds its bias."""

from collections.abc import Callable, Collection
from dataclasses import dataclass
from itertools import pairwise

from mifem_dolfinx.sampling.differences import (
    Difference,
    Index,
    Solve,
    Terms,
    mixed_difference,
    single_solve,
)


def multi_index(indices: Collection[Index], terms: Terms) -> dict[Index, Difference]:
    """Returns the mixed difference at each index."""
    return {index: mixed_difference(index, terms) for index in sorted(indices)}


def multilevel(indices: Collection[Index], terms: Terms) -> dict[Index, Difference]:
    """Returns level differences with the longest truncation. All directions are refined at once."""
    *finest, truncation = map(max, zip(*indices, strict=True))
    levels = [tuple(min(k, top) for top in finest) for k in range(max(finest, default=0) + 1)]
    s = terms(truncation)
    differences = [single_solve(levels[0], s)] + [
        Difference((*fine, 0), (Solve(1, fine, s), Solve(-1, coarse, s)))
        for coarse, fine in pairwise(levels)
    ]
    return {(k, 0): difference for k, difference in enumerate(differences)}


def single_level(indices: Collection[Index], terms: Terms) -> dict[Index, Difference]:
    """Returns G(u) itself on the finest level, with the longest truncation."""
    *finest, truncation = map(max, zip(*indices, strict=True))
    return {(0, 0): single_solve(tuple(finest), terms(truncation))}


@dataclass(frozen=True)
class Method:
    """A way to write G(u) on the finest level with the longest truncation as a sum."""

    differences: Callable[[Collection[Index], Terms], dict[Index, Difference]]
    """Returns the terms of the sum. Their keys are a downward-closed set that tells neighbours."""
    telescopes_levels: bool
    """Whether it has a difference for each level, which it needs in order to extrapolate."""
    telescopes_truncations: bool
    """Whether it also has one for each truncation, so that more terms change no difference."""


METHODS = {
    "mimc": Method(multi_index, telescopes_levels=True, telescopes_truncations=True),
    "mlmc": Method(multilevel, telescopes_levels=True, telescopes_truncations=False),
    "mc": Method(single_level, telescopes_levels=False, telescopes_truncations=False),
}
"""The methods, under their values of `--method`."""
