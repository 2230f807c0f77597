"""The random coefficient A(x, ω) = φ₀(x) + Σⱼ ψ(ωⱼ) φⱼ(x), with ωⱼ uniform on [0, 1]."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from itertools import product
from math import isqrt

from mifem_dolfinx.arrays import Floats

type Field = Callable[[Floats], Floats]
"""A function of position: `x[0]`, `x[1]` are arrays of one shape, and so is the value."""


def centred_uniform(t: Floats) -> Floats:
    return t - 0.5


@dataclass(frozen=True)
class Expansion:
    mean: Field
    mode: Callable[[int], Field]
    """φⱼ for j = 1, 2, …"""
    decay: float = 2.0
    """The rate r in |φⱼ| ≲ j^(−r). It balances a schedule; no result relies on it."""
    length: int | None = None
    """The number of modes, if the sum is finite."""
    psi: Callable[[Floats], Floats] = centred_uniform


def wave_numbers(j: int) -> tuple[int, int]:
    """The j-th pair k₁, k₂ ≥ 1, ordered by k₁² + k₂² and then by k₁."""
    return _first_wave_numbers(1 << j.bit_length())[j - 1]


@cache
def _first_wave_numbers(count: int) -> list[tuple[int, int]]:
    # A square of side √count holds `count` pairs, so none of the first lies beyond its diagonal.
    reach = range(1, isqrt(2 * count) + 3)
    return sorted(product(reach, reach), key=lambda k: (k[0] ** 2 + k[1] ** 2, k[0]))[:count]
