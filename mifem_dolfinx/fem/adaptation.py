"""Chooses each level's mesh by the error indicator, and keeps what the indicator says of it.

A level is the regular refinement of the one before for as long as that serves, since its error can
be extrapolated. After that, cells are bisected where the indicator is large, until it has fallen by
as much as a smooth solution's would. No choice depends on the seed, the tolerance or the ranks.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.fem.indicator import Indication, IndicatorError
from mifem_dolfinx.fem.marking import gain_of_adapting, halvings, hastened
from mifem_dolfinx.mesh.adapted import Adapted, Stage, Steps, divisible
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.sampling.model import LevelStep, MeshError
from mifem_dolfinx.support.arrays import Floats, quotient

# Regular refinement ends where the best mesh would reach its error with so many times fewer cells,
# since smooth solutions have gains of 1.1 to 2.3, which are worth less than extrapolation.
_WORTH_ADAPTING = 3
# It also ends where the gain rises by this factor in a step, while the error falls with less than
# this share of the elements' order.
_RISING_GAIN, _SLOW_ORDER = 1.4, 0.75
# Where that gain grows by less than this factor from level to level, nothing singular is coming.
_STEADY_GAIN = 1.08
# The modelled seconds of an indicator that is always affordable, and of the dearest that is.
_CHEAP_SECONDS, _MOST_SECONDS = 0.05, 30
# An error that falls by a ratio within this factor of the elements' one has reached their rate.
_AT_THE_RATE = 1.1
_SMALL_SHARE = 1 / 50  # of a level's cells: an indicator on so few adds a tenth to its set-up
_COMMON = 0.25  # Pilots that share less of their errors have a feature in different places.
_ROUNDING = 1e-10  # of a quantity: a smaller indicator is noise, and must not steer the mesh
_MOST_GROWTH = 1.25  # A level may have this multiple of its usual cells, or as many as are cheap.
_NEAR_ENOUGH = 1.3  # A level is done within this factor of its aim, in the error or in the cells.
_MOST_ROUNDS = 40  # for one level. The strongest singularities take about 10.
_TOO_LARGE = "the mesh is too large for it"


class Record(NamedTuple):
    """How a level comes from the one before, and what the indicator says of that step."""

    steps: Steps
    """The bisections, of which a regular level has none."""
    errors: LevelStep | None
    obstacle: str = ""
    """The reason why there are no `errors`, if there are none."""


@dataclass(frozen=True)
class Indicator:
    """The error indicator of one problem, for its pilot samples."""

    on: Callable[[Triangulation], Indication]
    evaluate: Callable[[int], Floats | None]
    """Returns the mean quantities that a level itself gives, unless that level is split."""
    seconds_per_cell: float
    degree: int
    stands_for_level_1: bool = False
    """Whether level 0 is examined however large it is, since level 1 would cost more."""
    metric: Floats | None = None
    """The map under which a strongly anisotropic A becomes isotropic, and cells should be round."""


class Adaptation:
    """Works out the levels in order. Only the root does that, and the others get its records."""

    def __init__(
        self,
        hierarchy: Hierarchy,
        indicator: Indicator,
        best_ratio: float,
        everywhere: bool,
        singular: bool,
        moving: bool = False,
    ) -> None:
        """If errors that the pilots lack may lie `everywhere`, cells keep up with regular ones.

        If u or an adjoint is known to be `singular`, the levels are adapted from the first on.
        Data that are formulas in the position and the inputs may have `moving` features.
        """
        self._singular, self._moving = singular, moving
        self._hierarchy, self._indicator = hierarchy, indicator
        self._best_ratio, self._everywhere = best_ratio, everywhere
        self._dim = hierarchy.mesh(0).dim
        self._order = 2 * indicator.degree / self._dim  # of the error, in the number of cells
        self._measured: dict[int, Indication] = {}

    def record(self, level: int, last: Record | None, check: Callable[[], None]) -> Record:
        """Chooses a level, given the record of the one before. `check` may raise to stop that."""
        if last and last.errors is None:
            return self._unexamined(level, last.obstacle)
        needed = level <= 1 and self._indicator.stands_for_level_1
        try:
            if last and last.errors and self._has_settled(level - 1):
                return Record((), self._forecast(level, last.errors))
            if self._seconds(max(level - 1, 0)) > _MOST_SECONDS and not needed:
                return self._unexamined(level, _TOO_LARGE)
            return self._examined(level, check)
        except IndicatorError as error:
            return self._unexamined(level, str(error))

    def _examined(self, level: int, check: Callable[[], None]) -> Record:
        hierarchy, before = self._hierarchy, self._error(max(level - 1, 0))
        adaptable = level > 0 and isinstance(hierarchy, Adapted)
        if adaptable and (hierarchy.is_adapted(level - 1) or self._is_irregular(level - 1)):
            assert isinstance(hierarchy, Adapted)
            stage, self._measured[level] = self._adapted(hierarchy, level, check)
            hierarchy.adapt(level, stage.steps, stage)
            return Record(stage.steps, LevelStep(before, self._error(level), adapted=True))
        if level == 0 or self._seconds(level) <= _CHEAP_SECONDS:
            after = self._error(level)
        else:  # It is measured only if the run goes further.
            after = self._continued(self._error(level - 2) if level > 1 else None, before)
        return Record((), LevelStep(before, after, adapted=False))

    def _unexamined(self, level: int, obstacle: str) -> Record:
        """Returns a level that halves every cell in every direction."""
        hierarchy = self._hierarchy
        if not (isinstance(hierarchy, Adapted) and hierarchy.is_adapted(level - 1)):
            return Record((), None, obstacle)
        stage = hierarchy.stage(level - 1).halved(hierarchy.geometry, self._indicator.metric)
        hierarchy.adapt(level, stage.steps, stage)
        return Record(stage.steps, None, obstacle)

    def _forecast(self, level: int, last: LevelStep) -> LevelStep:
        """Returns the step to a regular level that is not examined, given the step before it.

        On a very coarse mesh, the error falls more slowly than it will later. That ratio would
        overstate it more with each level, so it is measured again on a level that is now small.
        """
        earlier, before, _ = last
        slow = before.resolved > _AT_THE_RATE * self._best_ratio * earlier.resolved
        affordable = min(_SMALL_SHARE * self._seconds(level), _MOST_SECONDS)
        small = max((n for n in range(level) if self._seconds(n) <= affordable), default=0)
        if np.any(slow & _matters(before)) and self._has_settled(small):
            earlier, before = self._error(small - 1), self._error(small)
            for _ in range(small + 1, level):
                earlier, before = before, self._continued(earlier, before)
        return LevelStep(before, self._continued(earlier, before), adapted=False)

    def _continued(self, earlier: MeshError | None, last: MeshError) -> MeshError:
        """Returns the error of the next regular level, at the rates of the last step."""
        resolved, unresolved = np.array(self._best_ratio), np.array(1.0)
        if earlier is not None:
            resolved = quotient(last.resolved, earlier.resolved, resolved).clip(max=1)
            unresolved = quotient(last.unresolved, earlier.unresolved, 1).clip(max=1)
        return last._replace(
            signed=resolved * last.signed,
            resolved=resolved * last.resolved,
            unresolved=unresolved * last.unresolved,
            singular=resolved * last.singular,
        )

    # When to leave the regular levels

    def _has_settled(self, level: int) -> bool:
        """Tells whether a regular level is dear to examine, and promises nothing new."""
        return not self._hierarchy.is_adapted(level) and any(
            self._seconds(n + 1) > _CHEAP_SECONDS
            and self._gain(n) <= _STEADY_GAIN * self._gain(n - 1)
            and not self._is_irregular(n)
            for n in range(1, level)
        )

    def _is_irregular(self, level: int) -> bool:
        """Tells whether the error of a level is concentrated, or falls slowly and becomes so."""
        if self._moving and not self._singular and self._indication(level).overlap.max() < _COMMON:
            return False  # other samples will have their errors elsewhere
        if self._gain(level) > _WORTH_ADAPTING:
            return True
        after = self._indication(level).total
        if level == 0:
            return self._singular and bool(_matters(after).any())
        if self._gain(level) < _RISING_GAIN * self._gain(level - 1):
            return False  # a feature that fills the domain is best resolved by regular levels
        before = self._indication(level - 1).total
        slow = after.bound > self._best_ratio**_SLOW_ORDER * before.bound
        return bool(np.any(slow & _matters(after) & _matters(before)))

    def _gain(self, level: int) -> float:
        total, in_cells, *_ = self._indication(level)
        return max((gain_of_adapting(e, self._order) for e in in_cells[_matters(total)]), default=1)

    # Local refinement

    def _adapted(
        self, hierarchy: Adapted, level: int, check: Callable[[], None]
    ) -> tuple[Stage, Indication]:
        """Refines and measures in rounds, until the error or the number of cells is at its aim.

        A level has four times the cells of the last, also in 3D where it can, since a run to a
        tolerance overshoots by a part of that factor.
        """
        stage, indication = hierarchy.stage(level - 1), self._indication(level - 1)
        growth = hierarchy.shrink ** -(self._dim if self._everywhere else 2)
        aim = growth**-self._order * _reducible(indication.total)
        aim = np.maximum(aim, _noise(indication.total))[:, None]
        cheap = 2 * _CHEAP_SECONDS / self._indicator.seconds_per_cell
        most_cells = max(_MOST_GROWTH * growth * len(stage.mesh.cells), cheap)
        for _ in range(_MOST_ROUNDS):
            check()
            errors = np.where(divisible(stage.mesh), indication.in_cells / aim, 0)
            excess, worst = float(errors.sum(axis=1).max()), errors.max(axis=0)
            near = excess <= _NEAR_ENOUGH or _NEAR_ENOUGH * len(worst) >= most_cells
            if near and stage.steps:
                break
            least = np.maximum(self._least_depths(stage, level) - stage.depths, 0)
            more = halvings(worst, self._order, 1 / max(excess, 1), least, most_cells)
            if not (more.any() or stage.steps):  # a level must differ from the one before
                more += 1
            if stage.steps:
                more = hastened(more, stage.depths)
            refined = stage.deepened(
                stage.depths + more, hierarchy.geometry, self._indicator.metric
            )
            if refined is stage:
                break
            stage, indication = refined, self._indicator.on(refined.mesh)
        return stage, indication

    def _least_depths(self, stage: Stage, level: int) -> Floats:
        """Returns the depths that the cells have at least, whatever the indicator says.

        Every cell is halved once a level, so that the differences show what the pilot samples do
        not. Curved cells keep up with a regular level, as no indicator sees the geometry's error.
        """
        regular = -self._dim * level * np.log2(self._hierarchy.shrink)
        keep_up = np.full(len(stage.depths), self._everywhere)
        if stage.mesh.bulges is not None:
            keep_up |= stage.mesh.bulges.any(axis=(1, 2))
        return np.round(np.where(keep_up, regular, regular / self._dim))

    # The indicator on the levels

    def _seconds(self, level: int) -> float:
        return self._indicator.seconds_per_cell * self._hierarchy.expected_cells(level)

    def _indication(self, level: int) -> Indication:
        if level not in self._measured:
            self._measured[level] = self._indicator.on(self._hierarchy.mesh(level))
        return self._measured[level]

    def _error(self, level: int) -> MeshError:
        return self._indication(level).against(self._indicator.evaluate(level))


def _reducible(error: MeshError) -> Floats:
    return error.bound - error.stuck


def _noise(error: MeshError) -> Floats:
    return _ROUNDING * np.where(error.size > 0, error.size, 1)


def _matters(error: MeshError) -> np.ndarray:
    """Tells for each quantity whether its indicator is more than rounding."""
    return error.bound > _noise(error)
