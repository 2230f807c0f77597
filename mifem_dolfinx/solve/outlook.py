"""Looks ahead at the modes, to size what no solve has seen yet.

Differences cannot tell of a mode that the truncation has not reached, or that averages out in
every cell so far. Its values at scattered points can, at next to no cost.
"""

from functools import cached_property
from math import log2

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.problem.expansion import Expansion, Field

HORIZON = 1024  # modes that are looked at; a power law stands in for the later ones
_EVALUATIONS = 1 << 19  # of all those modes together
_POINTS = 4096  # at most, unless level 0 has more cells


class ModeOutlook:
    """A mode changes E[G] by a fraction of the order of its share in Var[A] / E[A]²."""

    def __init__(self, expansion: Expansion, hierarchy: Hierarchy) -> None:
        self._expansion, self._shrink = expansion, hierarchy.shrink
        self._modes = min(HORIZON, HORIZON if expansion.length is None else expansion.length)
        factors = expansion.psi((np.arange(4096) + 0.5) / 4096)
        self._psi_mean, self._psi_variance = factors.mean(), factors.var()

        # Pairs of points, each pair in one cell of level 0, laid out as (coordinate, point).
        mesh = hierarchy.mesh(0)
        cells = mesh.points[mesh.cells]
        per_cell = -(-min(_POINTS, _EVALUATIONS // max(self._modes, 1)) // len(cells))
        shape = (2, len(cells), per_cell)
        barycentric = np.random.default_rng(0).dirichlet(np.ones(mesh.dim + 1), shape)
        self._x, self._partner = np.einsum("pcnv,cvd->pdcn", barycentric, cells).reshape(
            2, mesh.dim, -1
        )
        volumes = np.repeat(np.abs(np.linalg.det(cells[:, 1:] - cells[:, :1])), per_cell)
        self._weights = volumes / volumes.sum()
        self._roughness: dict[int, list[float]] = {}

    def omitted(self, terms: int) -> float:
        """The effect of all modes after the first `terms`."""
        effects, modes = self._effects, self._modes
        if self._expansion.length is not None and max(terms, modes) >= self._expansion.length:
            return float(effects[terms:].sum())
        last, before = effects[modes // 2 :].sum(), effects[modes // 4 : modes // 2].sum()
        ratio = min(float(last / before), 0.95) if before > 0 else 0.95
        beyond = last * ratio ** (1 + log2(max(terms / modes, 1))) / (1 - ratio)
        return float(effects[terms:].sum() + beyond)

    def unresolved(self, level: tuple[int, ...], terms: int) -> float:
        """The effect of what varies inside the cells of `level`, in φ₀ and the first `terms` modes.

        The part that already falls like h² is left out, since the differences measure it.
        """
        if level[0] == 0:
            return self._variation(0, terms)
        ratio = self._shrink**2
        excess = self._variation(level[0], terms) - ratio * self._variation(level[0] - 1, terms)
        return excess / (1 - ratio)

    def _variation(self, level: int, terms: int) -> float:
        known = self._roughness.setdefault(level, [])
        near = self._x + self._shrink**level * (self._partner - self._x)
        for j in range(len(known), terms + 1):
            change = (self._field(j)(near) - self._field(j)(self._x)) / self._expected
            power = self._psi_variance + self._psi_mean**2 if j else 1
            known.append(power * (self._weights @ change**2) / 2)
        return float(sum(known[: terms + 1]))

    def _field(self, j: int) -> Field:
        return self._expansion.mode(j) if j else self._expansion.mean

    @cached_property
    def _expected(self) -> Floats:
        """E[A] at the points. Where it is not positive, the samples will say so."""
        expected = self._field(0)(self._x)
        if abs(self._psi_mean) > 1e-12 * self._psi_variance**0.5:
            modes = sum(self._field(j + 1)(self._x) for j in range(self._modes))
            expected = expected + self._psi_mean * modes
        return np.where(expected > 0, expected, np.inf)

    @cached_property
    def _effects(self) -> Floats:
        """Of each mode: second order, and first order if its factor has a mean."""
        sizes = (np.abs(self._field(j + 1)(self._x)) / self._expected for j in range(self._modes))
        first, second = abs(self._psi_mean), self._psi_variance
        return np.array([self._weights @ (first * size + second * size**2) for size in sizes])
