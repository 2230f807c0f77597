"""The seam between the estimator and whatever it samples.

`Model` is public, and is all that a user has to implement. `ExtendedModel` adds what else a run may
ask, with the answers of a model that has no mesh. Everything behind the seam sees the extended
kind, so nothing has to ask which model it has.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager, nullcontext
from sys import maxsize
from typing import Any, NamedTuple, Protocol

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.sampling.fingerprint import CODE
from mifem_dolfinx.sampling.schedule import Schedule, balanced_schedule
from mifem_dolfinx.support.arrays import Floats, Ints

type Level = tuple[int, ...]
"""One resolution for each direction in which the model can be refined."""

_USUAL_DECAY = 2  # G_N assumes modes of size j^−2, as in the paper, where it cannot look at them


class MeshError(NamedTuple):
    """What an error indicator says of one level, for each quantity, from a few pilot samples."""

    size: Floats
    """The mean of the absolute values of the quantity itself, or 0 if the errors are relative."""
    signed: Floats
    """The estimate of what finer levels would add to it."""
    resolved: Floats
    """The same, with the absolute value taken in each cell, so that nothing cancels."""
    unresolved: Floats
    """The further effect of features of the coefficient that are too small for the cells."""
    stuck: Floats
    """The part of `resolved` in cells that are too small to be refined in double precision."""
    singular: Floats
    """The part of `resolved` in the few cells that have far more than their share."""

    @property
    def bound(self) -> Floats:
        """The sum of both parts, which falls steadily where the error itself is erratic."""
        return self.resolved + self.unresolved


class LevelStep(NamedTuple):
    """The errors of a level and of the one before it. For level 0 they are the same."""

    before: MeshError
    after: MeshError
    adapted: bool
    """Whether the level is refined locally, so that its error is no series in one h."""


type Choices = dict[str, Any]
"""What a run has chosen for its model, as plain data and arrays that a checkpoint can store."""


type OnRoot = Callable[[Callable[[], Any]], Any]
"""A collective function that calls its argument on one rank, and gives all of them the result."""


class Outlook(Protocol):
    """What a model knows in advance about its bias, relative to the size of its quantities."""

    def omitted(self, terms: int) -> float:
        """Returns the effect of all terms after the first `terms`."""

    def unresolved(self, level: Level, terms: int) -> float:
        """Returns the effect of the first `terms` terms that is still invisible on `level`."""

    def known_ratio(self, level: Level, terms: int) -> float:
        """Returns the factor by which the error falls from `level` on, or 0 if it can be fitted."""

    def cheap_end(self, terms: int) -> int:
        """Returns the most terms, up to `terms`, after which the next is much dearer, or 0."""


class Diagonal(Protocol):
    """Ties the truncation to the level, for a model whose terms are scales that a mesh resolves."""

    bulk_response: float | None
    """The relative change of a quantity per unit of variance in very short waves, if known."""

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
    """The names of the values that `evaluate` returns for each sample."""
    directions: int = 1
    """The number of directions in which it can be refined, which is the length of a level."""
    length: int | None = None
    """The number of terms, if it is finite."""
    best_ratio: float = 0.25
    """From one level to the next, the error is never expected to fall below this fraction."""
    accuracy: float = 1e-15
    """The relative error of `evaluate` that no refinement removes."""
    continuous: bool = True
    """False if a value jumps as its point moves. Sobol replicates may then agree by chance."""
    first_samples: int = 32
    """The number of pilot samples that it takes to meet the model's rare values."""
    together: int = 1
    """The batch width of `evaluate`: so many samples take no longer than one."""
    outlook: Outlook | None = None
    """What is known in advance about the bias, if anything is."""

    @abstractmethod
    def evaluate(self, level: Level, points: Floats) -> Floats:
        """Returns the values at points of the unit cube: (sample, term) → (sample, quantity).

        A value must depend on its level and its point alone, or the differences do not telescope.
        """

    @abstractmethod
    def cost(self, level: Level, terms: int) -> float:
        """Returns roughly the seconds of one sample, from a formula and never from a clock."""

    def setup_cost(self, level: Level, terms: int) -> float:
        """Returns, like `cost`, the seconds of the work that is done once for a level."""
        return 0.0

    def memory(self, level: Level, terms: int) -> float:
        """Returns the bytes that a rank holds for a level with so many terms."""
        return 0.0

    def setup_seconds(self) -> float:
        """Returns the time that `evaluate` has spent on one-off work, and not on samples."""
        return 0.0


class LevelFacts(NamedTuple):
    """The size of a level's mesh, its free unknowns, and the name of its solver."""

    cells: int
    dofs: int
    solver: str


class ExtendedModel(Model):
    """A model with all that a run may ask of it. The defaults suit one that has no mesh."""

    diagonal: Diagonal | None = None
    """If it is set, a run to a tolerance refines the mesh and the truncation together."""

    first_terms: int = 0
    """The first truncation of a run to a tolerance has at least so many terms."""
    tail_terms: int = 0
    """A run to a tolerance looks for heavy tails and rare events in so many leading terms."""

    below: int = 0
    """The number of levels below level 0, which are control variates for it."""
    refinable: bool = True
    """False if level 0 is the model itself, and has no bias but that of its truncation."""
    judges_level_0: bool = False
    """Whether the error indicator can give the bias of level 0 without any finer level."""

    def descend(self, spare_bytes: float) -> Floats:
        """Builds the levels below if they fit, and returns some values as (solve, quantity)."""
        return np.empty((0, len(self.quantities)))

    def most_terms(self, level: int) -> int:
        """Returns the number of terms beyond which more are of no use on a level below."""
        return maxsize

    def error_of_level_0(self, terms: int) -> MeshError | None:
        """Measures the error of level 0 on samples with all these terms, if it can."""
        return None

    def prepare(
        self, level: int, terms: int, on_root: OnRoot, choices: Choices, check: Callable[[], None]
    ) -> None:
        """Chooses the meshes up to a level, and measures their errors with so many terms.

        It is collective. The root takes what its `choices` hold, and adds what they lack. Between
        long steps it calls `check`, which may raise.
        """

    def step_to(self, level: int) -> LevelStep | None:
        """Returns the measured errors of a level that has been prepared, if there are any."""
        return None

    def is_adapted(self, level: int) -> bool:
        """Tells whether a level has been refined locally."""
        return False

    def switch_effect(self, level: int) -> float:
        """Returns the relative error that a level makes by misplacing a threshold."""
        return 0.0

    def is_erratic(self) -> np.ndarray:
        """Tells for each quantity whether its error on regular levels is no series in h."""
        return np.zeros(len(self.quantities), dtype=bool)

    def may_be_flat(self) -> np.ndarray:
        """Tells for each quantity whether it may be constant for most points and not for all."""
        return np.full(len(self.quantities), self.length != 0)

    def plain(self) -> AbstractContextManager["ExtendedModel"]:
        """Provides the model without anything that a run has chosen for it."""
        return nullcontext(self)

    def facts(self, level: Level) -> LevelFacts | None:
        """Returns the size and the solver of a level that this rank has evaluated."""
        return None

    def expected_cells(self, level: Level) -> float | None:
        """Returns about how many cells a level has, without building it."""
        return None

    def is_split(self, level: Level) -> bool:
        """Tells whether all ranks of a group have to evaluate a level together."""
        return False

    def slowdown(self, level: Level, terms: int) -> float:
        """Returns how many times longer than `cost` a solve takes with the solver that was chosen.

        The plan ignores it, so that all solvers draw the same samples. Only the schedule heeds it.
        """
        return 1.0

    def inputs_of(self, terms: int) -> dict[str, Ints]:
        """Returns the positions of each input's terms among the first. By default each is one."""
        return {f"term {n + 1}": np.arange(n, min(n + 1, terms)) for n in range(self.length or 0)}

    def check_terms(self, terms: int) -> None:
        """Raises `InputError` if the expansion cannot be cut after so many terms."""
        if self.length is not None and terms > self.length:
            raise InputError(f"--terms {terms}: the expansion has only {self.length}.")

    def check_memory(self, spare_bytes: float) -> None:
        """Raises `InputError` if no level that fits in the memory could give an answer."""

    def schedule(self, symmetrised: bool) -> Schedule:
        """Returns the numbers of terms and of samples for the paper's estimator G_N."""
        return balanced_schedule(_USUAL_DECAY, self.best_ratio, symmetrised)

    def warnings(self, level: Level, terms: int) -> list[str]:
        """Returns what the user should know about a run whose finest solve was this one."""
        return []

    def checksums(self) -> dict[Level, int]:
        """Returns a checksum of each level that this rank has built, which all ranks must share."""
        return {}

    def fingerprint(self) -> dict[str, dict[str, Any]]:
        """Returns what the samples depend on, as plain data under "problem" and "mesh"."""
        length = None if self.length is None else int(self.length)
        return {"problem": {"kind": CODE, "directions": self.directions, "length": length}}


class _OwnModel(ExtendedModel):
    """A user's model. It is wrapped, so that its own attributes may have any names."""

    def __init__(self, model: Model) -> None:
        self._model = model
        for attribute in Model.__annotations__:
            setattr(self, attribute, getattr(model, attribute))

    def evaluate(self, level: Level, points: Floats) -> Floats:
        return self._model.evaluate(level, points)

    def cost(self, level: Level, terms: int) -> float:
        return self._model.cost(level, terms)

    def setup_cost(self, level: Level, terms: int) -> float:
        return self._model.setup_cost(level, terms)

    def memory(self, level: Level, terms: int) -> float:
        return self._model.memory(level, terms)

    def setup_seconds(self) -> float:
        return self._model.setup_seconds()


def extended(model: Model) -> ExtendedModel:
    """Returns the model itself if it is an extended one, and else a wrapper with the defaults."""
    return model if isinstance(model, ExtendedModel) else _OwnModel(model)
