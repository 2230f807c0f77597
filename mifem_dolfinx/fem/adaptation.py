"""Chooses each level's mesh by the error indicator, and keeps what the indicator says of it.

A level is the regular refinement of the one before for as long as that serves, since its error can
be extrapolated. After that, cells are bisected where the indicator is large, until it has fallen by
as much as a smooth solution's would. No choice depends on the seed, the tolerance or the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.fem.indicator import Indication
from mifem_dolfinx.mesh.adapted import Adapted, Stage, Steps, divisible
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.sampling.model import LevelStep, MeshError
from mifem_dolfinx.support.arrays import Floats, quotient

# Regular refinement ends where the best mesh would reach its error with so many times fewer cells,
# or where its error falls with less than this share of the elements' order.
_WORTH_ADAPTING, _SLOW_ORDER = 3, 0.75
# Where that gain grows by less than this factor from level to level, nothing singular is coming.
_STEADY_GAIN = 1.03
# The seconds of an indicator that is always affordable, and of the dearest that is ever computed.
_CHEAP_SECONDS, _MOST_SECONDS = 0.05, 30
_ROUNDING = 1e-10  # of a quantity: a smaller indicator is noise, and must not steer the mesh
# A level may have this multiple of the cells of a regular one, or as many as are cheap.
_MOST_GROWTH = 1.25
_NEAR_ENOUGH = 1.3  # A level is done within this factor of its aim, in the error or in the cells.
_MOST_ROUNDS = 40  # for one level. The strongest singularities take about 10.


class Record(NamedTuple):
    """How a level comes from the one before, and what the indicator says of that step."""

    steps: Steps
    """The bisections, of which a regular level has none."""
    errors: LevelStep | None
    """It is None where the indicator could not be computed."""


@dataclass(frozen=True)
class Indicator:
    """The error indicator of one problem."""

    on: Callable[[Triangulation], Indication]
    seconds_per_cell: float
    """Its time by the work model."""
    degree: int
    evaluate: Callable[[int], Floats | None]
    """Returns the mean quantities of the pilot samples on a level, unless that level is split."""


class Adaptation:
    """Works out the levels in order. Only the root does that, and the others get its records."""

    def __init__(
        self, hierarchy: Hierarchy, indicator: Indicator, best_ratio: float, everywhere: bool
    ) -> None:
        """If errors may lie `everywhere`, no cell is ever larger than on a regular level."""
        self._hierarchy, self._indicator = hierarchy, indicator
        self._best_ratio, self._everywhere = best_ratio, everywhere
        self._dim = hierarchy.mesh(0).dim
        self._measured: dict[int, Indication] = {}

    def record(self, level: int, last: Record | None, check: Callable[[], None]) -> Record:
        """Chooses a level, given the record of the one before. `check` may raise to end the work."""
        hierarchy = self._hierarchy
        if level == 0:
            error = self._error(0) if self._seconds(0) <= _MOST_SECONDS else None
            return Record((), error and LevelStep(error, error, adapted=False))
        known = last.errors if last else None
        if known is None:
            return Record((), None)
        dear = self._seconds(level - 1) > _MOST_SECONDS
        if dear or (not known.adapted and self._has_settled(level - 1)):
            return self._unexamined(level, known)
        if isinstance(hierarchy, Adapted) and (known.adapted or self._is_irregular(level - 1)):
            stage, indication = self._adapted(hierarchy, level, check)
            hierarchy.adapt(level, stage.steps, stage)
            self._measured[level] = indication
            return Record(stage.steps, LevelStep(self._error(level - 1), self._error(level), True))
        before = self._error(level - 1)
        if self._seconds(level) <= _CHEAP_SECONDS:
            return Record((), LevelStep(before, self._error(level), adapted=False))
        earlier = self._error(level - 2) if level > 1 else None
        return Record((), LevelStep(before, self._continued(earlier, before), adapted=False))

    def _unexamined(self, level: int, known: LevelStep) -> Record:
        """Halves every cell, and continues the errors at the rate of the last step."""
        steps: Steps = ()
        if known.adapted and isinstance(self._hierarchy, Adapted):
            stage = self._hierarchy.stage(level - 1)
            stage = stage.deepened(stage.depths + self._dim, self._hierarchy.geometry)
            self._hierarchy.adapt(level, steps := stage.steps, stage)
            return Record(steps, None)
        after = self._continued(known.before if level > 1 else None, known.after)
        return Record(steps, LevelStep(known.after, after, adapted=False))

    def _continued(self, earlier: MeshError | None, last: MeshError) -> MeshError:
        """Returns the error of the next regular level, from the last two."""
        q = self._best_ratio
        if earlier is None:
            return last._replace(signed=q * last.signed, resolved=q * last.resolved)
        resolved = quotient(last.resolved, earlier.resolved, q).clip(max=1)
        unresolved = quotient(last.unresolved, earlier.unresolved, 1).clip(max=1)
        return last._replace(
            signed=resolved * last.signed,
            resolved=resolved * last.resolved,
            unresolved=unresolved * last.unresolved,
        )

    # When to leave the regular levels

    def _has_settled(self, level: int) -> bool:
        """Tells whether a level is dear to examine, and the ones before promise nothing new."""
        examined = [n for n in range(level) if n < 2 or not self._has_settled(n)]
        if level < 2 or self._seconds(level) <= _CHEAP_SECONDS:
            return False
        last = examined[-1]
        steady = self._gain(last) <= _STEADY_GAIN * self._gain(last - 1)
        return steady and not self._is_irregular(last)

    def _is_irregular(self, level: int) -> bool:
        """Tells whether the error of a level is concentrated, or has fallen too slowly."""
        if self._gain(level) > _WORTH_ADAPTING:
            return True
        if level == 0:
            return False
        before, after = (self._indication(n).total for n in (level - 1, level))
        slow = after.bound > self._best_ratio**_SLOW_ORDER * before.bound
        return bool(np.any(slow & _matters(after) & _matters(before)))

    def _gain(self, level: int) -> float:
        """Returns how many times fewer cells would do if all had equal shares in the error.

        A cell's error falls like n^(−2p/d) if it is cut into n. So an error of 1 takes at least
        (Σ η^γ)^(1/(1 − γ)) cells, with γ = d / (2p + d).
        """
        total, in_cells, _ = self._indication(level)
        shares = (in_cells / np.where(_matters(total), total.bound, np.inf)[:, None])[
            _matters(total)
        ]
        gamma = self._dim / (2 * self._indicator.degree + self._dim)
        fewest = np.sum(shares**gamma, axis=1) ** (1 / (1 - gamma))
        return float(np.max(in_cells.shape[1] / fewest, initial=1))

    # Local refinement

    def _adapted(
        self, hierarchy: Adapted, level: int, check: Callable[[], None]
    ) -> tuple[Stage, Indication]:
        """Refines and measures in rounds, until the error has reached its aim or the cells theirs."""
        stage, indication = hierarchy.stage(level - 1), self._indication(level - 1)
        growth = hierarchy.shrink ** -(self._dim if self._everywhere else 2)
        aim = growth ** (-2 * self._indicator.degree / self._dim) * indication.total.bound
        aim = np.maximum(aim, _ROUNDING * indication.total.size)
        most_cells = max(
            _MOST_GROWTH * growth * len(stage.mesh.cells),
            2 * _CHEAP_SECONDS / self._indicator.seconds_per_cell,
        )
        for _ in range(_MOST_ROUNDS):
            check()
            errors = quotient(indication.in_cells, aim[:, None], 0).max(axis=0) * divisible(
                stage.mesh
            )
            excess = float(np.max(quotient(indication.total.bound, aim, 0)))
            least = np.maximum(self._least_depths(stage, level) - stage.depths, 0)
            halvings = self._halvings(errors, least, errors.sum() / max(excess, 1), most_cells)
            if not (halvings.any() or stage.steps):  # a level must differ from the one before
                halvings += 1
            refined = stage.deepened(stage.depths + halvings, hierarchy.geometry)
            if refined is stage:
                break
            stage, indication = refined, self._indicator.on(refined.mesh)
            reached = np.all(indication.total.bound <= _NEAR_ENOUGH * aim)
            if reached or _NEAR_ENOUGH * len(stage.mesh.cells) >= most_cells:
                break
        return stage, indication

    def _least_depths(self, stage: Stage, level: int) -> Floats:
        """Returns the depths that the cells have at least, whatever the indicator says.

        Every cell is halved once a level, so that the differences show what the pilot samples do
        not. Curved cells keep up with a regular level, as no indicator sees the geometry's error.
        """
        regular = -self._dim * level * np.log2(self._hierarchy.shrink)
        full = np.full(len(stage.depths), self._everywhere)
        if stage.mesh.bulges is not None:
            full |= stage.mesh.bulges.any(axis=(1, 2))
        return np.round(np.where(full, regular, regular / self._dim))

    def _halvings(self, errors: Floats, least: Floats, aim: float, most_cells: float) -> Floats:
        """Returns how often to halve each cell, so that all come near one share of the `aim`."""
        order = 2 * self._indicator.degree / self._dim  # of the error, in the number of cells
        with np.errstate(divide="ignore"):
            wanted = np.log2(errors) / (1 + order)
        if not errors.any():
            return least

        def halvings(threshold: float) -> Floats:
            return np.maximum(np.ceil(wanted - threshold), least)

        low, high = wanted.max() - _SEARCHED_HALVINGS, wanted.max()
        for _ in range(_BISECTIONS):
            k = halvings(middle := (low + high) / 2)
            enough = errors @ np.exp2(-order * k) <= aim
            too_many = _CLOSURE * np.exp2(k).sum() > most_cells
            low, high = (middle, high) if enough or too_many else (low, middle)
        # A singularity or a thin layer fills a small part of its cell, which the next round finds.
        return np.maximum(np.minimum(halvings(low), ceil(_MOST_HALVINGS)), least)

    # The indicator on the levels

    def _seconds(self, level: int) -> float:
        return self._indicator.seconds_per_cell * self._hierarchy.expected_cells(level)

    def _indication(self, level: int) -> Indication:
        if level not in self._measured:
            self._measured[level] = self._indicator.on(self._hierarchy.mesh(level))
        return self._measured[level]

    def _error(self, level: int) -> MeshError:
        """Returns the error of a level, whose own rules for A and the geometry add to it."""
        total, _, improved = self._indication(level)
        own = self._indicator.evaluate(level)
        if own is None:
            return total
        return total._replace(signed=np.where(total.size > 0, improved - own, 0))


_SEARCHED_HALVINGS, _BISECTIONS, _MOST_HALVINGS, _CLOSURE = 16, 14, 4, 1.2


def _matters(error: MeshError) -> np.ndarray:
    """Tells for each quantity whether its indicator is more than rounding."""
    return error.bound > _ROUNDING * np.where(error.size > 0, error.size, 1)
