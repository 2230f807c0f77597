"""Sobol indices, as the means of a model that solves for several mixtures of two points.

With independent points a and b, and a point aᵢ that has the terms of input i from b and all others
from a, the variance and the numerators of the first-order and the total index are the means of

    V = (G(a) − G(b))² / 2,    (G(b) − m) (G(aᵢ) − G(a)),    (G(a) − G(aᵢ))² / 2.

From each numerator a pilot estimate S₀ of its index, times V, is subtracted. What is left has about
the error of the ratio itself, in which most of the bias cancels.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.estimator.goal import Goal
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.estimator.truncations import Truncations
from mifem_dolfinx.sampling.derived import Derived
from mifem_dolfinx.sampling.differences import Difference, Plan
from mifem_dolfinx.sampling.importance import TAIL_TERMS
from mifem_dolfinx.sampling.model import (
    Choices,
    Diagonal,
    ExtendedModel,
    Level,
    MeshError,
    OnRoot,
    Outlook,
)
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support.arrays import Floats

# An index has the error 0.02 if its numerator has the first, the variance the second as a share of
# itself, and the error of the variance moves the correction of the pilot's index by the third.
_OF_A_NUMERATOR, _OF_THE_VARIANCE, _OF_THE_CORRECTION = 0.016, 0.05, 0.003
_PILOTS = 256
_MOST_INPUTS = 64


class Indices(NamedTuple):
    """The Sobol indices of one quantity, as (first-order or total, input). NaN is unknown."""

    inputs: list[str]
    values: Floats
    errors: Floats


def check_inputs(model: ExtendedModel) -> None:
    """Raises `InputError` if a model has no inputs, or too many, for Sobol indices."""
    if model.length is None and not model.inputs_of(1):
        raise InputError("sensitivity: a Model needs a finite length, whose terms are its inputs.")
    if (count := len(model.inputs_of(1))) > _MOST_INPUTS:
        raise InputError(
            f"sensitivity: there are {count:,} inputs, and the limit is {_MOST_INPUTS}."
        )


class PickFreeze(Derived):
    """The model whose means give the indices. Its even terms are those of a, and the odd ones b's.

    For each chosen quantity it has V, then the first-order numerators, and then the total ones.
    """

    def __init__(self, sampling: Sampling, chosen: Sequence[int]) -> None:
        """Takes the pilot estimates from a run of the source model. It is collective."""
        source, self._chosen = sampling.model, list(chosen)
        first = self._pilot_terms = Truncations(source, bool(sampling.statistics))(0)
        if source.diagonal and source.refinable:
            first, self._pilot_terms = source.diagonal.terms(0), source.first_terms
        terms = source.length if source.length and not source.outlook else first
        self.source, self.inputs = source, list(source.inputs_of(terms))
        level = sampling.probed_level(terms)

        def pilots() -> list[Floats]:
            values = self._mixtures(level, np.random.default_rng(0).random((_PILOTS, 2 * terms)))
            centres = values[:2].mean(axis=(0, 1))
            means = _moments(values, centres).mean(axis=0)
            variances = np.where(means[:, :1] > 0, means[:, :1], 1)
            return [
                centres,
                variances,
                np.where(np.arange(means.shape[1]), means / variances, 0).clip(0, 1),
            ]

        self._centres, self._variances, self._guesses = sampling.chosen(
            f"pilot indices of {chosen}", pilots
        )
        columns = 1 + 2 * len(self.inputs)
        super().__init__(
            source, np.repeat(chosen, columns).tolist(), np.sqrt(self._variances).repeat(columns)
        )
        self.flat[:] = False  # an input that does not matter has numerators of exactly 0
        self.length = source.length and 2 * source.length
        self.first_terms = 2 * (source.first_terms if source.diagonal else terms)
        # Squares have far heavier tails than the quantities, also those of a model of one's own.
        self.tail_terms = 2 * (source.tail_terms if source.outlook else min(terms, TAIL_TERMS))
        self.outlook = source.outlook and _Doubled(source.outlook)
        self.diagonal = source.diagonal and _DoubledDiagonal(source.diagonal)

    def evaluate(self, level: Level, points: Floats) -> Floats:
        moments = _moments(self._mixtures(level, points), self._centres)
        return ((moments - self._guesses * moments[..., :1]) / self._variances).reshape(
            len(points), -1
        )

    def indices(self, summary: Summary) -> list[Indices]:
        """Returns the indices of each chosen quantity, from the estimate of the means."""
        found, shape = [], self._guesses.shape
        sampled = np.where(np.isnan(summary.bias), np.nan, summary.error).reshape(shape)
        for guess, means, errors in zip(
            self._guesses, summary.mean.reshape(shape), sampled, strict=True
        ):
            with np.errstate(all="ignore"):
                changes = np.where(means[0] > 0, means[1:] / means[0], np.nan)
                widths = (errors[1:] + np.abs(changes) * errors[0]) / max(means[0] - errors[0], 0)
            first, total = (guess[1:] + changes).clip(0, 1).reshape(2, -1)
            widths = np.minimum(widths, 1).reshape(2, -1)
            # No first-order index exceeds its total one, so it may take that one's bar too.
            widths[0] = np.where(first > total, widths.max(axis=0), widths[0])
            found.append(Indices(self.inputs, np.array([np.minimum(first, total), total]), widths))
        return found

    def goal(self, limits: Goal) -> Goal:
        """Returns the goal that gives each index to ± 0.02, within the limits of another."""
        return _IndexGoal(0, 1, limits.deadline, limits.memory, columns=self._guesses.shape[1])

    def _mixtures(self, level: Level, points: Floats) -> Floats:
        """Returns G(a), G(b) and each G(aᵢ), as (mixture, sample, quantity)."""
        terms = points.shape[1] // 2
        a, b = points[:, : 2 * terms : 2], points[:, 1::2]
        values = [self.source.evaluate(level, np.ascontiguousarray(own)) for own in (a, b)]
        for places in self.source.inputs_of(terms).values():
            if 0 < len(places) < terms:
                mixed = a.copy()
                mixed[:, places] = b[:, places]
                values.append(self.source.evaluate(level, mixed))
            else:
                values.append(values[bool(len(places))])
        return np.reshape(values, (len(values), len(points), -1))[..., self._chosen]

    def cost(self, level: Level, terms: int) -> float:
        return (2 + len(self.inputs)) * self.source.cost(level, terms // 2)

    def setup_cost(self, level: Level, terms: int) -> float:
        return self.source.setup_cost(level, terms // 2)

    def memory(self, level: Level, terms: int) -> float:
        return self.source.memory(level, terms // 2)

    def most_terms(self, level: int) -> int:
        return 2 * self.source.most_terms(level)

    def error_of_level_0(self, terms: int) -> MeshError | None:
        error = self.source.error_of_level_0(terms // 2)
        return error and self.errors(error)

    def errors(self, error: MeshError) -> MeshError:
        """The sign of a quantity's error says nothing of that of an index."""
        found = super().errors(error)
        return found._replace(signed=0 * found.signed)

    def prepare(
        self, level: int, terms: int, on_root: OnRoot, choices: Choices, check: Callable[[], None]
    ) -> None:
        """Goes on with the source's levels, whose pilot samples have its own first truncation."""
        self.source.prepare(level, self._pilot_terms, on_root, choices, check)


def doubled(plan: Plan) -> Plan:
    """Returns the plan of a `PickFreeze` that has the levels and truncations of its source's."""
    return {
        Difference(d.index, tuple(s._replace(terms=2 * s.terms) for s in d.solves)): count
        for d, count in plan.items()
    }


def _moments(values: Floats, centres: Floats) -> Floats:
    """Returns V and the numerators of each sample, as (sample, quantity, column)."""
    a, b, mixed = values[0], values[1], values[2:]
    columns = [[(a - b) ** 2 / 2], (b - centres) * (mixed - a), (a - mixed) ** 2 / 2]
    return np.concatenate(columns).transpose(1, 2, 0)


@dataclass(frozen=True)
class _IndexGoal(Goal):
    """The tolerances of a `PickFreeze`, which has so many `columns` for each quantity."""

    columns: int = 1

    def tolerance(self, mean: Floats) -> Floats:
        means = mean.reshape(-1, self.columns)
        variances = np.where(means[:, :1] > 0, means[:, :1], 1)
        largest = np.abs(means[:, 1:] / variances).max(axis=1, initial=_OF_THE_CORRECTION)
        shares = np.full(means.shape, _OF_A_NUMERATOR)
        shares[:, 0] = np.minimum(_OF_THE_VARIANCE, _OF_THE_CORRECTION / largest)
        return np.asarray(shares * variances).ravel()


@dataclass(frozen=True)
class _Doubled:
    """The `Outlook` of a model that has two terms for each of another's."""

    single: Outlook

    def omitted(self, terms: int) -> float:
        return self.single.omitted(terms // 2)

    def unresolved(self, level: Level, terms: int) -> float:
        return self.single.unresolved(level, terms // 2)

    def known_ratio(self, level: Level, terms: int) -> float:
        return self.single.known_ratio(level, terms // 2)

    def cheap_end(self, terms: int) -> int:
        return 2 * self.single.cheap_end(terms // 2)


class _DoubledDiagonal:
    """The `Diagonal` of such a model."""

    bulk_response: float | None = None

    def __init__(self, single: Diagonal) -> None:
        self._single = single

    def terms(self, level: int) -> int:
        return 2 * self._single.terms(level)

    def omitted_variance(self, terms: int) -> float:
        return self._single.omitted_variance(terms // 2)

    def element_error(self, level: int, terms: int) -> float:
        return self._single.element_error(level, terms // 2)

    def unmeasured_variance(self, level: int) -> float:
        return self._single.unmeasured_variance(level)
