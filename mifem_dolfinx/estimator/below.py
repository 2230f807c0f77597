"""Telescopes what is sampled on level 0 over the levels below it.

Those levels are control variates, and not approximations whose errors follow a rate. So the index
sets and the bias know nothing of them. They see a difference on level 0, whose mean happens to be
a sum of independent pieces.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from mifem_dolfinx.sampling.differences import Difference, Index, Solve, shifted
from mifem_dolfinx.sampling.model import ExtendedModel
from mifem_dolfinx.sampling.noise import total_noise
from mifem_dolfinx.sampling.tally import Measured, Tally
from mifem_dolfinx.support.arrays import Floats, quotient


def pieces(difference: Difference, model: ExtendedModel) -> list[Difference]:
    """Returns differences whose means add up to that of this one, from the coarsest up.

    A single solve has on each level only the terms that are of use there. A step to more terms
    leaves out the levels for which they are of no use.
    """
    if not model.below or difference.level != (0,) or difference.terms == 0:
        return [difference]

    def on(level: int, sign: int) -> list[Solve]:
        most = model.most_terms(level) if level else difference.terms
        return [Solve(sign * s.sign, (level,), min(s.terms, most)) for s in difference.solves]

    levels = [
        level
        for level in range(-model.below, 1)
        if len(difference.solves) == 1 or on(level, 1)[0].terms == difference.terms
    ]
    return [
        Difference(
            (k, difference.index[-1]), (*on(k, 1), *(on(k - 1, -1) if k > levels[0] else ()))
        )
        for k in levels
    ]


def all_pieces(differences: Iterable[Difference], model: ExtendedModel) -> list[Difference]:
    """Returns the pieces of all the differences."""
    return [piece for difference in differences for piece in pieces(difference, model)]


def placed_pieces(
    differences: Mapping[Index, Difference], model: ExtendedModel
) -> dict[Index, Difference]:
    """Returns all pieces, with keys that tell their neighbours and count levels from the lowest."""
    if not model.below:
        return dict(differences)
    return {
        shifted(index, 0, model.below + min(piece.level[0], 0)): piece
        for index, difference in differences.items()
        for piece in pieces(difference, model)
    }


@dataclass(frozen=True)
class _Sum:
    """A `Measured` mean that is the sum of several."""

    mean: Floats
    size: Floats
    half_width: Floats
    count: int


class Joined:
    """The tallies of the pieces of one difference."""

    def __init__(self, tallies: Mapping[Difference, Tally]) -> None:
        self.tallies, parts = tallies, list(tallies.values())
        self.measured: Measured = parts[0]
        """What they say of the mean of the difference."""
        self.shares: dict[Difference, Floats | float] = dict.fromkeys(tallies, 1.0)
        """The share of each piece in the variance of that mean."""
        if len(parts) > 1:
            mean, noise = sum(t.mean for t in parts), total_noise(t.noise for t in parts)
            size = np.hypot(mean, np.sqrt(sum(t.samples.m2 / t.count for t in parts)))
            count = min(t.count for t in parts)
            self.measured = _Sum(np.asarray(mean), size, noise.half_width, count)
            for piece, tally in tallies.items():
                self.shares[piece] = quotient(tally.noise.variance, noise.variance, 1 / len(parts))
