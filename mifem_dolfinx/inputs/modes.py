"""The interface of the modes φ₁, φ₂, …, and the modes that a user states as a list or family."""

from collections.abc import Iterable
from functools import cache, partial
from itertools import product
from math import ceil
from typing import NamedTuple, Protocol

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.inputs.discrete import discrete_values
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.problem.coefficient import WAVE_NUMBERS, Coefficient
from mifem_dolfinx.support.arrays import Floats

# The cost model of a stated mode, in microseconds: a fixed part, and one cell mean or point value.
_MODE_COST, _CELL_MEAN_COST, _POINT_COST = 200, 0.25, 0.03
# A coarse mesh needs as many points as its modes have waves, however few its cells are. So the cell
# means of a mode cost at least so many microseconds times the number of terms.
_COARSE_MESH_COST = 5


class Effort(NamedTuple):
    """The modelled time and memory of a piece of work."""

    seconds: float
    bytes: float


class Modes(Protocol):
    """The modes φ₁, φ₂, … of an expansion, numbered from 1.

    The values of a mode must never depend on which other modes are asked for, or the differences
    would not telescope.
    """

    key: str
    """The key under which the user gave the modes, for messages."""
    length: int | None
    """The number of modes, or None if they never end."""
    horizon: int
    """The number of modes that are cheap enough to examine in advance."""
    variance: float | None
    """The sum Σⱼ φⱼ(x)² over all modes, or None if it is not known."""

    def values(self, numbers: range, places: Places) -> list[Floats]:
        """Returns each mode at the places, as (cell, point) or (row, column, cell, point)."""

    def discrete(self, numbers: range, cells: Cells, degree: int) -> Iterable[Floats]:
        """Returns the values by which each mode enters elements of this degree.

        The layout is that of `values`. On a large mesh, they may be computed as they are taken.
        """

    def may_jump(self, j: int) -> bool:
        """Tells whether mode j may jump inside a cell."""

    def setup_effort(self, terms: int) -> Effort:
        """Returns the one-off time and memory that it takes to compute the first `terms` modes."""

    def cheap_end(self, terms: int) -> int:
        """Returns the last mode up to `terms` after which `setup_effort` jumps, or 0."""

    def seconds(self, terms: int, cells: float, points: int) -> float:
        """Returns the modelled time of `discrete` for `terms` modes and `points` values a cell."""


class StatedModes:
    """The `Modes` that the user gave as a list or as a family."""

    horizon = 1024
    variance: float | None = None

    def __init__(self, coefficient: Coefficient) -> None:
        self._family, self._listed = coefficient.family_field, coefficient.listed
        self.key = "coefficient.family" if self._family else "coefficient.modes"
        self.length = None if self._family else len(self._listed)
        names = self._family.names if self._family else set()
        # The family uses the wave numbers k1, k2, … up to this one, or none if it is 0.
        self._wave_axes = max((n for n, k in enumerate(WAVE_NUMBERS, 1) if k in names), default=0)
        if (
            self._wave_axes
            and not names >= set(WAVE_NUMBERS[: self._wave_axes])
            and coefficient.terms is None
        ):
            raise InputError(
                f"{self.key}: it has k{self._wave_axes} without all the ones before it, so its "
                "modes repeat without end and its series does not converge."
            )

    def values(self, numbers: range, places: Places) -> list[Floats]:
        return [self._value(j, places) for j in numbers]

    def discrete(self, numbers: range, cells: Cells, degree: int) -> Iterable[Floats]:
        if self._family:
            members = [partial(self._value, j) for j in numbers]
            return discrete_values(members, cells, degree, self._family)
        listed = (self._listed[j - 1] for j in numbers)
        return (
            values for mode in listed for values in discrete_values([mode], cells, degree, mode)
        )

    def may_jump(self, j: int) -> bool:
        return (self._family or self._listed[j - 1]).may_jump

    def setup_effort(self, terms: int) -> Effort:
        return Effort(0, 0)

    def cheap_end(self, terms: int) -> int:
        return 0

    def seconds(self, terms: int, cells: float, points: int) -> float:
        if points == 1:
            each = max(_CELL_MEAN_COST * cells, _COARSE_MESH_COST * terms)
        else:
            each = _POINT_COST * cells * points
        return 1e-6 * terms * (_MODE_COST + each)

    def _value(self, j: int, places: Places) -> Floats:
        if self._family is None:
            return self._listed[j - 1](places)
        waves = wave_numbers(j, self._wave_axes) if self._wave_axes else ()
        return self._family(places, j=j, **dict(zip(WAVE_NUMBERS, waves, strict=False)))


def wave_numbers(j: int, count: int = 2) -> tuple[int, ...]:
    """Returns the j-th tuple of `count` integers k₁, k₂, … ≥ 1.

    The tuples are ordered by the sum of their squares, and then lexicographically.
    """
    return _first_wave_numbers(1 << j.bit_length(), count)[j - 1]


@cache
def _first_wave_numbers(tuples: int, count: int) -> list[tuple[int, ...]]:
    """Returns the first `tuples` tuples in the order of `wave_numbers`."""
    # A cube that holds so many tuples has none of the first beyond its diagonal.
    reach = range(1, ceil(count**0.5 * ceil(tuples ** (1 / count))) + 1)
    return sorted(product(reach, repeat=count), key=lambda k: (sum(i * i for i in k), k))[:tuples]
