"""Looks ahead at the modes, to size what no solve has seen yet.

Differences cannot tell of a mode that the truncation has not reached, or that averages out in
every cell so far. Its values at scattered points can, at next to no cost.
"""

from collections.abc import Callable
from functools import cached_property
from math import comb, log2

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.cuts import cut_effect
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.jumps import jumps_between
from mifem_dolfinx.support.arrays import Floats, Ints

_EVALUATIONS = 1 << 19  # of all modes up to the horizon together
_POINTS = (512, 4096)
_RULE_ERROR = 0.1  # of a cell's width: by so much a fine rule may misplace a switch
_BATCH = 512  # modes at once
# Fine isotropic scales of log A change the conductivity by only (1/2 − 1/d) times their variance.
# These leave room for the boundary, and for scales that a mesh half resolves.
_ISOTROPIC_RESPONSE = {2: 0.15, 3: 0.25}


class ModeOutlook:
    """A mode changes E[G] by a fraction of the order of its share in Var[A] / E[A]².

    A power law stands in for the modes beyond the horizon.
    """

    def __init__(
        self,
        expansion: Expansion,
        hierarchy: Hierarchy,
        degree: int,
        homogenises: bool = False,
        switches: bool = False,
        finest_whole: Callable[[int], int] = lambda level: level,
    ) -> None:
        """If the problem `homogenises`, its quantities see fine scales of A only through u.

        If it `switches`, a condition in a form changes inside cells, where no rule can follow it.
        """
        self._switches, self._finest_whole = switches, finest_whole
        self._expansion, self._hierarchy, self._degree = expansion, hierarchy, degree
        self._modes = expansion.horizon
        count = int(np.clip(_EVALUATIONS // max(self._modes, 1), *_POINTS))
        # Pairs of points, each pair in one cell of level 0.
        self._cells, self._start, self._weights = scatter(expansion.mesh, count)
        self._end = scatter(expansion.mesh, count, seed=1).barycentric
        # Layers conduct between the two means of A, which lie Var[log A] / 2 from exp E[log A].
        self.response = self._response_in_cells = 0.5 if expansion.exponential else 1.0
        covariance = expansion.covariance
        isotropic = covariance is not None and covariance.isotropic and expansion.order == 1
        if homogenises and isotropic and expansion.exponential:
            self.response = _ISOTROPIC_RESPONSE[expansion.mesh.dim]
            if degree == 1:  # point values would alias, where cell means average
                self._response_in_cells = self.response
        self._roughness: dict[int, Floats] = {}
        self._cuts: dict[int, list[float]] = {}

    def omitted(self, terms: int) -> float:
        """The effect of all modes after the first `terms`."""
        effects, modes, length = self._effects, self._modes, self._expansion.length
        if length is not None and max(terms, modes) >= length:
            return float(effects[terms:].sum())
        last, before = (float(effects[modes // n : 2 * modes // n].sum()) for n in (2, 4))
        ratio = min(last / before, 0.95) if before > 0 else 0.95
        beyond = last * ratio / (1 - ratio)
        if self._remainder is not None and last > 0:
            beyond = max(self._remainder, beyond if self._expansion.law.mean else 0)
            ratio = beyond / (beyond + last)
        return float(effects[terms:].sum() + beyond * ratio ** log2(max(terms / modes, 1)))

    def unresolved(self, level: tuple[int, ...], terms: int) -> float:
        """The effect of what varies inside the cells of `level`, in φ₀ and the first `terms` modes.

        What already falls like the elements' error is left out: the differences measure it.
        """
        excess = self._variation(level[0], terms)
        if level[0] > 0:
            ratio = self._hierarchy.shrink ** (2 * self._degree)
            excess = (excess - ratio * self._variation(level[0] - 1, terms)) / (1 - ratio)
        return excess + self.cut_effect(level[0], terms) + self._switch_effect(level[0])

    def known_ratio(self, level: tuple[int, ...], terms: int) -> float:
        """Where a jump cuts cells, the error falls like h, but in erratic steps."""
        erratic = self._switches or self.cut_effect(level[0], terms) > 0
        return self._hierarchy.shrink**0.75 * erratic

    def cheap_end(self, terms: int) -> int:
        return self._expansion.modes.cheap_end(terms)

    def _variation(self, level: int, terms: int) -> float:
        """By finite differences across a cell, of the order that the elements miss."""
        known, p = self._roughness.get(level, np.empty(0)), self._degree
        step = self._hierarchy.shrink**level * (self._end - self._start) / p
        while len(known) <= terms:
            fields = range(len(known), min(len(known) + _BATCH, terms + 1))
            values = [self._values(fields, self._start + i * step) for i in range(1, p + 1)]
            start = self._fields[fields.start : fields.stop]
            values.insert(
                0, start if len(start) == len(fields) else self._values(fields, self._start)
            )
            squares = self._squares(np.diff(values, p, axis=0)[0]) / comb(2 * p, p)
            for row, j in enumerate(fields):
                if self._expansion.may_jump(j):  # the real cells tell whether a jump cuts them
                    squares[row, self._jumping(j, self._start + p * step)] = 0
            squares *= self._powers(fields)[:, None]
            # A barrier acts through 1/A, not its square, and a pair spans a third of its cell.
            shares = squares / np.sqrt(1 + squares / 9)
            known = self._roughness[level] = np.append(known, np.sum(shares * self._weights, 1))
        return self._response_in_cells * float(known[: terms + 1].sum())

    def _jumping(self, j: int, end: Floats) -> Ints:
        """The points between which and their `end` field j jumps."""
        cells, per_cell, vertices = end.shape
        ends = np.stack([self._start, end], axis=2).reshape(-1, 2, vertices)
        holders = self._cells[np.repeat(np.arange(cells), per_cell)]
        return jumps_between(self._expansion.field(j), holders, ends).cells

    def _switch_effect(self, level: int) -> float:
        cells = self._hierarchy.expected_cells(level)
        return _RULE_ERROR * self._switches * cells ** (-1 / self._expansion.mesh.dim)

    def cut_effect(self, level: int, terms: int) -> float:
        """Of the jumps of A that lie inside the cells of `level`."""
        if (whole := self._finest_whole(level)) < level:  # the share of the cut cells falls like h
            return self.cut_effect(whole, terms) * self._hierarchy.shrink ** (level - whole)
        known, expansion = self._cuts.setdefault(level, []), self._expansion
        for j in range(len(known), terms + 1):
            known.append(0)
            if expansion.may_jump(j):
                cells = Cells.of(self._hierarchy.mesh(level), curved=self._degree > 1)
                known[j] = cut_effect(expansion, cells, j, self._powers(range(j, j + 1))[0])
        return sum(known[: terms + 1])

    def _powers(self, fields: range) -> Floats:
        """The mean square of each field's factor."""
        squares = self._expansion.law.variance + self._factor_means(fields) ** 2
        return np.where(np.array(fields) > 0, squares, 1)

    def _values(self, fields: range, barycentric: Floats) -> Floats:
        """(field, component, point)"""
        values = self._expansion.values(fields, self._cells.at(barycentric))
        return values.reshape(*values.shape[:2], -1)

    def _factor_means(self, fields: range) -> Floats:
        return self._expansion.law.mean * (np.array(fields) > self._expansion.centred)

    def _squares(self, values: Floats) -> Floats:
        """Squared sizes relative to E[A]: (field, component, point) → (field, point)."""
        if (order := self._expansion.order) == 1:
            return (values[:, 0] * self._scale[:, 0, 0] ** 2) ** 2
        relative = self._scale @ tensors.matrices(values, order) @ self._scale
        return np.sum(relative**2, axis=(-1, -2))

    @cached_property
    def _fields(self) -> Floats:
        return self._values(range(self._modes + 1), self._start)

    @cached_property
    def _scale(self) -> Floats:
        """E[A]^(−1/2) at each point, as a matrix. Under exp, modes are relative already."""
        order = self._expansion.order
        if self._expansion.exponential:
            return np.eye(order)[None]
        means = self._factor_means(range(1, self._modes + 1))
        expected = self._fields[0] + np.tensordot(means, self._fields[1:], 1)
        values, axes = np.linalg.eigh(tensors.matrices(expected, order))
        roots = np.sqrt(np.where(values > 0, values, np.inf))  # the samples will report it
        return (axes / roots[:, None]) @ axes.transpose(0, 2, 1)

    @cached_property
    def _effects(self) -> Floats:
        """Of each mode: second order, and first order if its factor has a mean."""
        squares = self._squares(self._fields[1:])
        first = np.abs(self._factor_means(range(1, self._modes + 1)))[:, None] * np.sqrt(squares)
        return (first + self.response * self._expansion.law.variance * squares) @ self._weights

    @cached_property
    def _remainder(self) -> float | None:
        """The effect of the modes beyond the horizon, where a covariance tells it."""
        if (variance := self._expansion.modes.variance) is None:
            return None
        missing = (variance - np.sum(self._fields[1:, 0] ** 2, axis=0)).clip(0)
        identity = np.eye(self._expansion.order)[np.triu_indices(self._expansion.order)]
        (squares,) = self._squares(np.outer(identity, np.sqrt(missing))[None])
        return self.response * self._expansion.law.variance * float(squares @ self._weights)
