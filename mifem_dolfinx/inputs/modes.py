"""The modes φ₁, φ₂, … that the user states, as a list or as a family."""

from functools import cache, partial
from itertools import product
from math import ceil
from typing import NamedTuple, Protocol

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.inputs.discrete import discrete_values
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.problem.coefficient import WAVE_NUMBERS, Coefficient
from mifem_dolfinx.support.arrays import Floats


class Effort(NamedTuple):
    seconds: float
    bytes: float


class Modes(Protocol):
    """A mode's numbers never depend on which others are asked for, or nothing would telescope."""

    key: str
    length: int | None
    horizon: int
    """So many are cheap enough to look at in advance."""
    variance: float | None
    """Σⱼ φⱼ(x)², if it is known."""

    def values(self, numbers: range, places: Places) -> list[Floats]:
        """For each j: (cell, point), or (row, column, cell, point)."""

    def discrete(self, numbers: range, cells: Cells, degree: int) -> list[Floats]:
        """As `values`, at the points by which they enter elements of this degree."""

    def may_jump(self, j: int) -> bool:
        """Inside a cell."""

    def finding(self, terms: int) -> Effort:
        """What it takes, once, to find so many."""

    def cheap_end(self, terms: int) -> int:
        """The last number up to `terms` after which `finding` takes a step, or 0."""

    def seconds(self, terms: int, cells: float, points: int) -> float:
        """What `discrete` takes for so many, with `points` values in each cell."""


class StatedModes:
    horizon = 1024
    variance: float | None = None

    def __init__(self, coefficient: Coefficient) -> None:
        self._family, self._listed = coefficient.family_field, coefficient.listed
        self.key = "coefficient.family" if self._family else "coefficient.modes"
        self.length = None if self._family else len(self._listed)
        names = self._family.names if self._family else set()
        self._waves = max((n for n, k in enumerate(WAVE_NUMBERS, 1) if k in names), default=0)
        if (
            self._waves
            and not names >= set(WAVE_NUMBERS[: self._waves])
            and coefficient.terms is None
        ):
            raise InputError(
                f"{self.key}: it has k{self._waves} without all the ones before it, so its modes "
                "repeat without end and its series does not converge."
            )

    def values(self, numbers: range, places: Places) -> list[Floats]:
        return [self._value(j, places) for j in numbers]

    def discrete(self, numbers: range, cells: Cells, degree: int) -> list[Floats]:
        if self._family:
            members = [partial(self._value, j) for j in numbers]
            return discrete_values(members, cells, degree, self._family)
        listed = (self._listed[j - 1] for j in numbers)
        return [discrete_values([mode], cells, degree, mode)[0] for mode in listed]

    def may_jump(self, j: int) -> bool:
        return (self._family or self._listed[j - 1]).may_jump

    def finding(self, terms: int) -> Effort:
        return Effort(0, 0)

    def cheap_end(self, terms: int) -> int:
        return 0

    def seconds(self, terms: int, cells: float, points: int) -> float:
        # A coarse mesh needs as many points as its modes have waves, however few its cells are.
        each = max(0.25 * cells, 5 * terms) if points == 1 else 0.03 * cells * points
        return 1e-6 * terms * (200 + each)

    def _value(self, j: int, places: Places) -> Floats:
        if self._family is None:
            return self._listed[j - 1](places)
        waves = wave_numbers(j, self._waves) if self._waves else ()
        return self._family(places, j=j, **dict(zip(WAVE_NUMBERS, waves, strict=False)))


def wave_numbers(j: int, count: int = 2) -> tuple[int, ...]:
    """The j-th tuple k₁, k₂, … ≥ 1, ordered by the sum of their squares and then by k₁, k₂."""
    return _first_wave_numbers(1 << j.bit_length(), count)[j - 1]


@cache
def _first_wave_numbers(tuples: int, count: int) -> list[tuple[int, ...]]:
    # A cube that holds so many tuples has none of the first beyond its diagonal.
    reach = range(1, ceil(count**0.5 * ceil(tuples ** (1 / count))) + 1)
    return sorted(product(reach, repeat=count), key=lambda k: (sum(i * i for i in k), k))[:tuples]
