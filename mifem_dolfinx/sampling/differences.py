"""Indices (ℓ, …, ν), and the mixed difference that belongs to each."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import product
from typing import NamedTuple

from mifem_dolfinx.sampling.model import Level

type Index = tuple[int, ...]
"""A level followed by a truncation."""

type Terms = Callable[[int], int]
"""The function ν ↦ s_ν, which gives the number of terms of each truncation."""


def corners(index: Index) -> Iterator[tuple[int, Index]]:
    """Yields the sign and the index of each term of the mixed difference at `index`."""
    for step in product((0, 1), repeat=len(index)):
        corner = tuple(i - s for i, s in zip(index, step, strict=True))
        if min(corner) >= 0:
            yield (-1) ** sum(step), corner


def shifted(index: Index, direction: int, steps: int) -> Index:
    """Returns the index that lies so many steps further in one direction."""
    return tuple(i + steps if d == direction else i for d, i in enumerate(index))


def box(top: Index) -> Iterator[Index]:
    """Yields all indices that are nowhere larger than `top`."""
    return product(*(range(i + 1) for i in top))


def simplex(size: int, total: int) -> list[Index]:
    """Returns all indices of length `size` whose entries add up to at most `total`."""
    if size == 0:
        return [()]
    return [(i, *rest) for i in range(total + 1) for rest in simplex(size - 1, total - i)]


class Solve(NamedTuple):
    """One term of a difference: ± G(u) on a level, with so many terms of the expansion."""

    sign: int
    level: Level
    terms: int


@dataclass(frozen=True)
class Difference:
    """The sum of `solves`, all for the same ω. The finest solve comes first."""

    index: Index
    """Its place in the index set, which also chooses its stream of points."""
    solves: tuple[Solve, ...]

    @property
    def level(self) -> Level:
        """The level of its finest solve."""
        return self.solves[0].level

    @property
    def terms(self) -> int:
        """The number of terms of its finest solve."""
        return self.solves[0].terms

    @property
    def old_terms(self) -> int:
        """The number of coordinates that the previous truncation has too. The others are new."""
        return max((solve.terms for solve in self.solves if solve.terms < self.terms), default=0)


type Plan = Mapping[Difference, int]
"""The number of samples of each difference."""


def mixed_difference(index: Index, terms: Terms) -> Difference:
    """Returns D(index), where truncation ν has `terms(ν)` terms."""
    return _mixed_difference(index, (terms(index[-1]), terms(max(index[-1] - 1, 0))))


def distinct_differences(
    indices: Iterable[Index], wanted: Terms, length: int | None
) -> list[Difference]:
    """Returns D at the indices, for the truncations `wanted` of an expansion of this `length`.

    Where s_ν repeats, D is zero and is left out.
    """

    def terms(truncation: int) -> int:
        return wanted(truncation) if length is None else min(wanted(truncation), length)

    kept = (i for i in indices if i[-1] == 0 or terms(i[-1]) > terms(i[-1] - 1))
    return [mixed_difference(index, terms) for index in kept]


@lru_cache(maxsize=4096)  # planning asks for the same ones over and over
def _mixed_difference(index: Index, terms: tuple[int, int]) -> Difference:
    index = tuple(map(int, index))  # NumPy's integers are equal keys, and must not come back
    solves = (Solve(sign, c[:-1], terms[index[-1] - c[-1]]) for sign, c in corners(index))
    return Difference(index, tuple(solves))


def single_solve(level: Level, terms: int) -> Difference:
    """Returns G(u) itself, on one level and one truncation."""
    return Difference((*level, 0), (Solve(1, level, terms),))


def most_terms(differences: Iterable[Difference]) -> dict[Level, int]:
    """Returns the longest truncation that the differences have on each level."""
    return {d.level: d.terms for d in sorted(differences, key=lambda difference: difference.terms)}
