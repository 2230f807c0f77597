"""The seam between the estimator and whatever it samples."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import NamedTuple, Protocol

from mifem_dolfinx.support.arrays import Floats

type Level = tuple[int, ...]
"""One resolution for each direction in which the model can be refined."""


class Outlook(Protocol):
    """What a model knows in advance about its bias, relative to the size of its quantities."""

    def omitted(self, terms: int) -> float:
        """The effect of all terms after the first `terms`."""

    def unresolved(self, level: Level, terms: int) -> float:
        """The effect of the first `terms` terms that is still invisible on `level`."""

    def known_ratio(self, level: Level, terms: int) -> float:
        """The factor by which the error falls from `level` on, if a fit would be misled. Else 0."""

    def cheap_end(self, terms: int) -> int:
        """The most terms, up to `terms`, after which the next would be much dearer. Else 0."""


class Diagonal(Protocol):
    """Ties the truncation to the level, for a model whose terms are scales that a mesh resolves."""

    def terms(self, level: int) -> int:
        """Returns the truncation of a level, which grows with it."""

    def omitted_variance(self, terms: int) -> float:
        """Returns the variance of log A in all terms after the first `terms`."""

    def element_error(self, level: int, terms: int) -> float:
        """Returns the error of a level's elements on the first terms, up to a constant factor."""

    def unmeasured_variance(self, level: int) -> float:
        """Returns the part of a level's omitted variance that may act unlike the terms it has."""


class Model(ABC):
    """A function of random numbers that converges as its level and its number of terms grow.

    Subclass it, and write `evaluate` and `cost`.
    """

    name: str = "model"
    quantities: Sequence[str] = ("G",)
    directions: int = 1
    """The length of a level."""
    length: int | None = None
    """The number of terms, if it is finite."""
    best_ratio: float = 0.25
    """From one level to the next, the error is never expected to fall below this fraction."""
    accuracy: float = 1e-15
    """The relative error of `evaluate` that no refinement removes."""
    continuous: bool = True
    """False if a value jumps as its point moves. Sobol replicates may then agree by chance."""
    first_samples: int = 32
    """So many are needed to meet its rare values."""
    together: int = 1
    """So many samples take `evaluate` no longer than one."""
    outlook: Outlook | None = None

    @abstractmethod
    def evaluate(self, level: Level, points: Floats) -> Floats:
        """Points of the unit cube as (sample, term) → values as (sample, quantity).

        A value must depend on its level and its point alone, or the differences do not telescope.
        """

    @abstractmethod
    def cost(self, level: Level, terms: int) -> float:
        """Roughly the seconds that one sample takes, from a formula and never from a clock."""

    def setup_cost(self, level: Level, terms: int) -> float:
        """Like `cost`, for the work that is done once for a level with so many terms."""
        return 0.0

    def memory(self, level: Level, terms: int) -> float:
        """The bytes that a rank holds for a level with so many terms."""
        return 0.0

    def setup_seconds(self) -> float:
        """The time that `evaluate` has spent on one-off work, which is not sampling time."""
        return 0.0


class LevelFacts(NamedTuple):
    cells: int
    dofs: int
    solver: str


class ExtendedModel(Model):
    """One whose levels are meshes."""

    diagonal: Diagonal | None = None
    """If it is set, a run to a tolerance refines the mesh and the truncation together."""

    @abstractmethod
    def facts(self, level: Level) -> LevelFacts:
        """Of a level that this rank has evaluated."""

    @abstractmethod
    def is_split(self, level: Level) -> bool:
        """Whether all ranks of a group have to evaluate it together."""


def diagonal_of(model: Model) -> Diagonal | None:
    """Returns what ties the model's truncation to its level, if anything does."""
    return model.diagonal if isinstance(model, ExtendedModel) else None
