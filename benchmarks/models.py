"""Models with a known mean, each built to fool an adaptive estimator in one way."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

import mifem_dolfinx as mifem


@dataclass
class Exponential(mifem.Model):
    """G = unit · (Π (1 + mesh_error(ℓ)) · exp(Σ aⱼ yⱼ) − offset), y uniform on ±½ or normal."""

    amplitude: Callable = lambda j: j**-2.0
    mesh_error: Callable = lambda level: 0.5 * 4.0**-level
    seen_from: Callable = np.zeros_like  # the first level on which each mode has an effect
    length: int | None = None
    directions: int = 1
    normal: bool = False
    unit: float = 1.0
    offset: float = 0.0
    evaluations: int = field(default=0, init=False)

    def evaluate(self, level, points):
        self.evaluations += len(points)
        j = np.arange(1.0, points.shape[1] + 1)
        a = self.amplitude(j) * (self.seen_from(j) <= min(level, default=0))
        y = ndtri(points) if self.normal else points - 0.5
        mesh = np.prod([1 + self.mesh_error(entry) for entry in level])
        return self.unit * (mesh * np.exp(y @ a) - self.offset)

    def cost(self, level, terms):
        return 2e-8 * (20 + terms) * 2.0 ** sum(level)

    def moment(self, power):
        """E[exp(power · Σ aⱼ yⱼ)] in the limit."""
        a = power * self.amplitude(np.arange(1.0, (self.length or 10**6) + 1))
        a = a[a != 0]
        return np.exp(np.sum(a**2 / 2 if self.normal else np.log(np.sinh(a / 2) / (a / 2))))

    @property
    def mean(self):
        return self.unit * (self.moment(1) - self.offset)

    @property
    def variance(self):
        return self.unit**2 * (self.moment(2) - self.moment(1) ** 2)


class Threshold(mifem.Model):
    """The probability 0.3² / 2 that t₁ + t₂ < 0.3, with a threshold that converges like h²."""

    length, mean = 2, 0.045

    def evaluate(self, level, points):
        total = points.sum(axis=1) + 0.1 * (2 - points.shape[1])
        return total < 0.3 + 0.1 * 4.0 ** -level[0]

    def cost(self, level, terms):
        return 4e-7 * 2.0 ** level[0]


class Case(NamedTuple):
    model: mifem.Model
    tolerance: dict


def _vanishing(level):
    """Levels 1 and 2 are the same, and so are 4 and 5."""
    return 0.5 * 4.0 ** -(level - (level >= 2) - (level >= 5))


def _cancelling(level):
    """Terms in h and h⁴ whose effects on the extrapolated sum cancel at level 3."""
    return 0.004 * 2.0**-level + 0.004 * 512 / 90 * 16.0**-level


def _late(j):
    return np.where(j == 1, 0.5, np.where((j > 70) & (j <= 75), 0.6, 0))


CASES = {
    "smooth": Case(Exponential(), {"rtol": 1e-3}),
    "no mesh error": Case(Exponential(mesh_error=lambda level: 0, length=4), {"rtol": 1e-3}),
    "vanishing differences": Case(
        Exponential(amplitude=lambda j: ((j < 2) | (j > 4)) / j, mesh_error=_vanishing, length=40),
        {"rtol": 3e-3},
    ),
    "finite expansion": Case(
        Exponential(amplitude=lambda j: 0.4 + 0 * j, length=7), {"rtol": 3e-3}
    ),
    "slow expansion": Case(Exponential(amplitude=lambda j: j**-0.8), {"rtol": 1e-2}),
    "singular solution": Case(
        Exponential(mesh_error=lambda level: 0.5 * 4.0**-level + 0.05 * 2 ** (-0.7 * level)),
        {"rtol": 3e-3},
    ),
    "errors of opposite sign": Case(
        Exponential(mesh_error=lambda level: 0.5 * 4.0**-level - 0.03 * 2.0**-level), {"rtol": 1e-3}
    ),
    "a singularity of opposite sign": Case(
        Exponential(mesh_error=lambda level: 0.5 * 4.0**-level - 0.03 * 2 ** (-0.7 * level)),
        {"rtol": 2e-3},
    ),
    "a weak singularity behind h²": Case(
        Exponential(mesh_error=lambda level: 0.5 * 4.0**-level + 0.002 * 2.0**-level),
        {"rtol": 2e-4},
    ),
    "h² log h": Case(
        Exponential(mesh_error=lambda level: 0.1 * (level + 2) * 4.0**-level), {"rtol": 3e-4}
    ),
    "defects that cancel": Case(
        Exponential(mesh_error=lambda level: 0.5 * 4.0**-level + _cancelling(level)), {"rtol": 3e-4}
    ),
    "uneven levels": Case(
        Exponential(mesh_error=lambda level: (0.5 + 0.05 * np.sin(level**2)) * 4.0**-level),
        {"rtol": 3e-4},
    ),
    "late modes": Case(Exponential(amplitude=_late), {"rtol": 3e-3}),
    "modes that coarse levels miss": Case(
        Exponential(amplitude=_late, seen_from=lambda j: 4 * (j > 1)), {"rtol": 5e-3}
    ),
    "heavy tails": Case(Exponential(amplitude=lambda j: 1.8 / j**2, normal=True), {"rtol": 5e-2}),
    "a jump": Case(Threshold(), {"rtol": 2e-2}),
    "zero mean": Case(Exponential(offset=Exponential().moment(1)), {"atol": 1e-3}),
    "no randomness": Case(Exponential(amplitude=np.zeros_like), {"rtol": 1e-4}),
    "size 1e-15": Case(Exponential(unit=1e-15), {"rtol": 2e-3}),
    "size 1e15": Case(Exponential(unit=1e15), {"rtol": 2e-3}),
    "two mesh directions": Case(Exponential(directions=2, length=4), {"rtol": 3e-3}),
}
