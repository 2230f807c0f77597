"""A model whose quantities are functions of another's, on the same levels."""

from collections.abc import Callable, Sequence

import numpy as np

from mifem_dolfinx.sampling.model import (
    Choices,
    ExtendedModel,
    Level,
    LevelFacts,
    LevelStep,
    MeshError,
    Model,
    OnRoot,
)
from mifem_dolfinx.support.arrays import Floats


class Derived(ExtendedModel):
    """Each of its quantities has the mesh errors of one of the source's, in a unit of its own."""

    def __init__(
        self, source: ExtendedModel, origins: Sequence[int], units: Floats | float = 1.0
    ) -> None:
        for attribute in (*Model.__annotations__, *ExtendedModel.__annotations__):
            setattr(self, attribute, getattr(source, attribute))
        self.source, self._origins, self._units = source, list(origins), units
        self.quantities = [source.quantities[number] for number in origins]
        self.flat = source.may_be_flat()[self._origins]
        """What `may_be_flat` returns."""

    def errors(self, error: MeshError) -> MeshError:
        """Returns the errors of its own quantities, given those of the source's."""
        units = np.where(error.size[self._origins] > 0, self._units, 1)  # else they are relative
        return MeshError(*(part[self._origins] / units for part in error))

    def step_to(self, level: int) -> LevelStep | None:
        step = self.source.step_to(level)
        return step and LevelStep(self.errors(step.before), self.errors(step.after), step.adapted)

    def is_erratic(self) -> np.ndarray:
        return self.source.is_erratic()[self._origins]

    def may_be_flat(self) -> np.ndarray:
        return self.flat

    def evaluate(self, level: Level, points: Floats) -> Floats:
        return self.source.evaluate(level, points)[:, self._origins]

    def cost(self, level: Level, terms: int) -> float:
        return self.source.cost(level, terms)

    def prepare(
        self, level: int, terms: int, on_root: OnRoot, choices: Choices, check: Callable[[], None]
    ) -> None:
        self.source.prepare(level, terms, on_root, choices, check)

    def most_terms(self, level: int) -> int:
        return self.source.most_terms(level)

    def setup_seconds(self) -> float:
        return self.source.setup_seconds()

    def is_adapted(self, level: int) -> bool:
        return self.source.is_adapted(level)

    def switch_effect(self, level: int) -> float:
        return self.source.switch_effect(level)

    def facts(self, level: Level) -> LevelFacts | None:
        return self.source.facts(level)

    def is_split(self, level: Level) -> bool:
        return self.source.is_split(level)
