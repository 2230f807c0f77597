"""Runs to a tolerance whose truncation grows with the level, and the bias that they leave.

If the terms of an expansion are the scales of a stationary field, level ℓ takes the s_ℓ terms that
its mesh resolves. To second order in the field, the mean of a quantity is then off by

    E[G(ℓ, s)] − E[G] = a · omitted(s) + b · elements(ℓ, s) + m(ℓ).

The spectrum gives the variance of the omitted terms, and the error of the elements on the others. m
is the error for the mean coefficient, which takes a single solve on each level. The responses a and
b depend on the problem and on the quantity, and may have any sign. They are measured: b by the step
to a finer mesh with the same terms, and a by the step that adds terms too. The estimate is
corrected by all three errors, and its bias is judged by how much a and b still change from one
level to the next. `tests/estimator/test_diagonal.py` has for each rule the case that fails without
it.

A large level 0 may stand alone. The error indicator then takes the place of the step to a finer
mesh, and steps to its last terms that of the step along the diagonal.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from math import floor, inf, log2
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.estimator.allocation import Growth
from mifem_dolfinx.estimator.assessment import Assessment
from mifem_dolfinx.estimator.below import Joined, pieces, placed_pieces
from mifem_dolfinx.estimator.bias import SAFETY, Grid, bias_of_level_0, tails
from mifem_dolfinx.estimator.combinations import Means
from mifem_dolfinx.estimator.search import DEAR_SECONDS, Search
from mifem_dolfinx.estimator.summary import Summary
from mifem_dolfinx.sampling.differences import (
    Difference,
    Index,
    Plan,
    Solve,
    mixed_difference,
    single_solve,
)
from mifem_dolfinx.sampling.model import Diagonal, MeshError
from mifem_dolfinx.support.arrays import Floats, quotient

# No quantity that is of degree ±1 in A responds more: layers conduct like E[A] along them and like
# 1 / E[1/A] across, which lie a factor of exp(±variance / 2) from the median.
_LARGEST_RESPONSE = 0.5
# Of a correction, so much counts as bias even where two levels agree, which they may by chance.
_LEAST_SHARE = 0.1
_PILOT_SAMPLES = (8, 64)
_PILOTS_OF_A_LARGE_MESH = 16  # Its step from the level below has next to none of the variance.
_MEAN_FIELD_SAMPLES = 2  # all are equal, and a second one shows that to the error bar
_FIRST_LEVELS = (2, 3)  # the start reaches the first unless it is dear, and the second if cheap
_CHEAP_SECONDS = 0.1
# A level 0 that stands alone measures the response to its last terms, which raise their number by
# this factor. That is spared if the omitted variance is so small that the largest response will do.
_LAST_WAVES_FACTOR, _LAST_WAVES_SAMPLES, _SMALL_VARIANCE = 4, 16, 0.004
_UNCORRECTED_SHARE = 0.25  # of the indicator, which has two samples and one degree more


@dataclass(frozen=True)
class DiagonalSearch(Search):
    """The index sets {(0, 0), …, (L, L)}, and the differences that each method samples for them.

    Multilevel Monte Carlo adds up the steps along the diagonal. Multi-index Monte Carlo splits
    each step into mixed differences, and so fills the triangle ν ≤ ℓ. Plain Monte Carlo samples
    the last index alone, and needs the steps only for its bias.
    """

    diagonal: Diagonal
    """The model's tie between its levels and its truncations."""
    most_terms = 1 << 23

    @property
    def keeps_samples(self) -> bool:
        return self.method.telescopes_levels

    @property
    def pilot_terms(self) -> int:
        return self.sampling.model.first_terms  # the errors of later waves show in their responses

    def first(self, seconds: float = inf) -> frozenset[Index]:
        """Returns enough levels to compare two measurements of the responses."""
        least, most = (_up_to(level) for level in _FIRST_LEVELS)
        dear = min(seconds, DEAR_SECONDS)
        if self.starts_on_level_0(_up_to(1), seconds):
            return _up_to(0)
        if not self.fits(least) or self.extra_cost(frozenset(), least) > dear:
            return _up_to(1)
        cheap = self.fits(most) and self.extra_cost(least, most) < _CHEAP_SECONDS
        return most if cheap else least

    def prepare(self, indices: frozenset[Index], seconds: float = inf) -> None:
        if len(indices) > 1:
            super().prepare(indices, seconds)
        else:
            self.sampling.judge_level_0(self.terms_of(0))

    def grown(self, indices: frozenset[Index], new: Iterable[Index]) -> frozenset[Index]:
        return _up_to(max([*indices, *new])[0])

    def stored_indices(self, stored: Mapping[Difference, list[int]]) -> list[Index]:
        levels = {difference.level[0] for difference in stored}
        return [(k, k) for k in levels if k > 0 and all(map(stored.get, self.step(k)))]

    def pilots(self, indices: Iterable[Index]) -> Plan:
        finest = max(indices)[0]
        random = [d for level in range(finest + 1) for d in self.step(level)]
        random += [d for level in _measured_levels(finest) for d in self.mesh_step(level)]
        random += self.summed(finest).values()
        plan = {difference: self.pilot(difference) for difference in random}
        if finest == 0:
            return plan | dict.fromkeys(self.last_waves(), _LAST_WAVES_SAMPLES)
        return plan | {mean_field_step(level): _MEAN_FIELD_SAMPLES for level in range(finest + 1)}

    def pilot(self, difference: Difference) -> int:
        """Returns about as many samples as take as long as the set-up of the level.

        New waves act through their squares, so a step is skewed. A few samples that miss its tail
        have both too low a mean and too low a variance, and the run would stop on them.
        """
        work, (least, most) = self.sampling.work, _PILOT_SAMPLES
        affordable = work.setup_cost([difference]) / work.cost(difference)
        if self.sampling.model.below and difference.level == (0,):
            most = _PILOTS_OF_A_LARGE_MESH
        return max(super().pilot(difference), least, min(2 ** floor(log2(1 + affordable)), most))

    def terms_of(self, truncation: int) -> int:
        return self.diagonal.terms(truncation)

    def assess(self, indices: frozenset[Index]) -> Assessment:
        return _assess(self, indices) if len(indices) > 1 else _assess_level_0(self)

    def summed(self, finest: int) -> dict[Index, Difference]:
        """Returns what adds up to G(finest, s_finest), with keys that tell the neighbours."""
        if not self.method.telescopes_levels:
            return {(0, 0): single_solve((finest,), self.terms_of(finest))}
        whole: dict[Index, Difference] = {(0, 0): single_solve((0,), self.terms_of(0))}
        for level in range(1, finest + 1):
            steps = self.step(level)
            whole |= {d.index if len(steps) > 1 else (level, 0): d for d in steps}
        return placed_pieces(whole, self.sampling.model)

    def step(self, level: int) -> list[Difference]:
        """Returns differences that add up to G(ℓ, s_ℓ) − G(ℓ − 1, s_(ℓ−1))."""
        if level == 0:
            return pieces(single_solve((0,), self.terms_of(0)), self.sampling.model)
        fine = Solve(1, (level,), self.terms_of(level))
        coarse = Solve(-1, (level - 1,), self.terms_of(level - 1))
        if self.method.telescopes_truncations:
            more_terms = Difference((level, level), (fine, coarse._replace(level=(level,))))
            return [*self.mesh_step(level), more_terms]
        return [Difference((level, level), (fine, coarse))]

    def last_waves(self) -> list[Difference]:
        """Returns the two steps on level 0 that add its last terms, if they are worth measuring."""
        terms = [self.terms_of(0) // _LAST_WAVES_FACTOR**back for back in (2, 1, 0)]
        omitted = [self.diagonal.omitted_variance(s) for s in terms]
        falls = omitted[0] > omitted[1] > omitted[2] > _SMALL_VARIANCE
        most_is_known = omitted[2] < self.diagonal.omitted_variance(0) / 2
        only_waves = terms[0] > max(self.sampling.model.first_terms - 1, 0)
        if self.diagonal.bulk_response is None or not (falls and most_is_known and only_waves):
            return []
        return [mixed_difference((0, nu), terms.__getitem__) for nu in (1, 2)]

    def mesh_step(self, level: int) -> list[Difference]:
        """Returns differences that add up to G(ℓ, s_(ℓ−1)) − G(ℓ − 1, s_(ℓ−1))."""
        if self.method.telescopes_truncations:
            return [mixed_difference((level, nu), self.terms_of) for nu in range(level)]
        return [mixed_difference((level, 0), lambda _: self.terms_of(level - 1))]


def mean_field_step(level: int) -> Difference:
    """Returns G(ℓ, 0) − G(ℓ − 1, 0), which is not random."""
    return mixed_difference((level, 0), lambda _: 0)


def _up_to(level: int) -> frozenset[Index]:
    return frozenset((k, k) for k in range(level + 1))


def _measured_levels(finest: int) -> range:
    """Returns the levels on which the responses are measured."""
    return range(max(finest - 1, 1), finest + 1)


def _means(search: DiagonalSearch, finest: int) -> Means:
    """Returns the means of all differences that are sampled up to a level."""
    return Means(search.sampling, search.pilots(_up_to(finest)), search.summed(finest))


class _Responses(NamedTuple):
    """The responses a and b, as combinations of the means."""

    to_omitted: Floats
    to_elements: Floats


def _responses(search: DiagonalSearch, means: Means, level: int, gain: Floats) -> _Responses:
    """Solves for a and b from the two steps to a level. `gain` scales the mean field's step."""
    diagonal, old, new = search.diagonal, search.terms_of(level - 1), search.terms_of(level)
    mean_field = gain * means.sum_of([mean_field_step(level)])
    before = diagonal.element_error(level - 1, old)
    removed = np.array(before - diagonal.element_error(level, old))
    b = quotient(mean_field - means.sum_of(search.mesh_step(level)), removed, 0)
    elements = b * (diagonal.element_error(level, new) - before)
    added = np.array(diagonal.omitted_variance(old) - diagonal.omitted_variance(new))
    a = quotient(mean_field + elements - means.sum_of(search.step(level)), added, 0)
    return _Responses(a, b)


class _MeanField(NamedTuple):
    """What the solves with the mean coefficient say about the error m."""

    gain: Floats
    """The factor by which the random terms scale the quantity, and so its error m."""
    correction: Floats
    """The estimate of −m, as a combination of the means."""
    bias: Floats
    """The bias that this estimate leaves."""


def _mean_field_line(search: DiagonalSearch, finest: int) -> Grid:
    steps = map(mean_field_step, range(finest + 1))
    return {step.index: search.sampling.tallies[step] for step in steps}


def _mean_field(search: DiagonalSearch, means: Means, finest: int, total: Floats) -> _MeanField:
    """Judges the solves with the mean coefficient like any other line of levels."""
    steps = [mean_field_step(level) for level in range(finest + 1)]
    line = _mean_field_line(search, finest)
    tail = tails(line, search.sampling.model, lambda _: 0, extrapolate_from=0)[0]
    # A quantity that vanishes for the mean coefficient has no meaningful ratio.
    most = np.exp(_LARGEST_RESPONSE * search.diagonal.omitted_variance(0))
    gain = quotient(np.abs(total), np.abs(means.value(means.sum_of(steps))), 1).clip(1 / most, most)
    return _MeanField(gain, gain * tail.weight * means.sum_of(steps[-1:]), gain * tail.bias)


def _assess(search: DiagonalSearch, indices: frozenset[Index]) -> Assessment:
    """Corrects the sum by the errors that are measured, and estimates the bias that is left."""
    sampling, diagonal, finest = search.sampling, search.diagonal, max(indices)[0]
    means, terms = _means(search, finest), search.terms_of(finest)
    path = means.sum_of(d for level in range(finest + 1) for d in search.step(level))
    mean_field = _mean_field(search, means, finest, means.value(path))
    responses = [_responses(search, means, k, mean_field.gain) for k in _measured_levels(finest)]
    omitted, elements = diagonal.omitted_variance(terms), diagonal.element_error(finest, terms)
    if len(responses) > 1:
        (before, last), unmeasured = responses, diagonal.unmeasured_variance(finest)
    else:  # nothing confirms a single measurement
        before, last, unmeasured = _Responses(0 * path, 0 * path), responses[0], omitted

    truncation_error = last.to_omitted * (omitted - unmeasured)
    element_error = last.to_elements * elements
    correction = mean_field.correction - truncation_error - element_error
    of_truncation = [
        _drift(last.to_omitted, before.to_omitted) * (omitted - unmeasured),
        (_LEAST_SHARE + _unsettled_share(omitted, diagonal.omitted_variance(0))) * truncation_error,
    ]
    of_mesh = [
        _drift(last.to_elements, before.to_elements) * elements,
        _LEAST_SHARE * element_error,
    ]
    if not (search.extrapolates and search.method.telescopes_levels):
        of_mesh.append(correction)
        correction = 0 * correction

    summed = search.summed(finest).values()
    estimate, zero = means.sum_of(summed) + correction, 0 * mean_field.bias
    added = means.value(correction), means.variance_of_quantity(correction)
    tallies = {difference: sampling.tallies[difference] for difference in summed}
    summary = Summary(tallies, means.noise(estimate), zero, zero, *added)
    bound = summary.scale * _largest_effect(unmeasured)
    truncation_bias = bound + sum(map(means.size, of_truncation))
    bias = truncation_bias + mean_field.bias + sum(map(means.size, of_mesh))
    uncertain = np.sum([means.uncertain_parts(part) for part in of_truncation + of_mesh], axis=0)

    growths, blocked = _next_level(search, finest, bias - uncertain.sum(axis=0))
    rounding = search.irreducible(summary, _mean_field_line(search, finest))
    return Assessment(
        indices,
        replace(summary, bias=bias + rounding, truncation_bias=truncation_bias),
        dict(zip(means.differences, means.variances(estimate), strict=True)),
        dict(zip(means.differences, uncertain, strict=True)),
        growths,
        blocked,
        rounding,
    )


def _assess_level_0(search: DiagonalSearch) -> Assessment:
    """Judges a large level 0 without a finer one. It is corrected where that leaves less error."""
    sampling, means, error = search.sampling, _means(search, 0), search.sampling.error_of_level_0
    whole = Joined({d: sampling.tallies[d] for d in search.summed(0).values()})
    path, zero = means.sum_of(whole.tallies), 0 * whole.measured.mean
    grid: Grid = {(0, 0): whole.measured}
    scale = Summary(whole.tallies, means.noise(path), zero, zero).scale
    truncation_bias = scale * _largest_effect(search.diagonal.omitted_variance(search.terms_of(0)))
    mesh_bias = bias_of_level_0(grid, error) if error else scale
    correction, uncertain = 0 * path, 0 * path

    if error and search.last_waves():
        found, parts = _correction_of_level_0(search, means, path, error)
        left = _UNCORRECTED_SHARE * np.maximum(error.resolved, np.abs(error.signed))
        of_mesh = bias_of_level_0(grid, error._replace(signed=zero, resolved=left))
        if not (search.extrapolates and search.method.telescopes_levels):
            found, parts = 0 * found, [*parts, found]
        of_truncation = sum(map(means.size, parts))
        noise = np.sum([means.uncertain_parts(part) for part in parts], axis=0)
        better = of_mesh + of_truncation - noise.sum(axis=0) < mesh_bias + truncation_bias
        mesh_bias = np.where(better, of_mesh, mesh_bias)
        truncation_bias = np.where(better, of_truncation, truncation_bias)
        correction, uncertain = better * found, better * noise

    added = means.value(correction), means.variance_of_quantity(correction)
    bias = mesh_bias + truncation_bias
    summary = Summary(whole.tallies, means.noise(path + correction), bias, truncation_bias, *added)
    rounding = search.irreducible(summary, grid)
    return Assessment(
        _up_to(0),
        replace(summary, bias=bias + rounding),
        dict(zip(means.differences, means.variances(path + correction), strict=True)),
        dict(zip(means.differences, uncertain, strict=True)),
        *_next_level(search, 0, bias - uncertain.sum(axis=0)),
        rounding,
    )


def _correction_of_level_0(
    search: DiagonalSearch, means: Means, path: Floats, error: MeshError
) -> tuple[Floats, list[Floats]]:
    """Returns the correction, and what its part for the truncation may be off by, as combinations.

    The indicator gives b, and the steps that add the last waves then give a.
    """
    diagonal, terms = search.diagonal, search.terms_of(0)
    size = np.sign(means.value(path)) * path
    elements = quotient(error.signed, error.size, 0) * size
    responses = []
    for step in search.last_waves():
        old, new = step.old_terms, step.terms
        stiffer = diagonal.element_error(0, new) - diagonal.element_error(0, old)
        change = means.sum_of([step]) + elements * stiffer / diagonal.element_error(0, terms)
        responses.append(change / (diagonal.omitted_variance(old) - diagonal.omitted_variance(new)))
    before, last = np.array(responses) * diagonal.omitted_variance(terms)
    bulk = (diagonal.bulk_response or 0) * diagonal.omitted_variance(terms) * size
    parts = [_drift(last, before), _LEAST_SHARE * last, _gap_to_the_bulk(means, last, bulk)]
    return elements + last, parts


def _gap_to_the_bulk(means: Means, measured: Floats, bulk: Floats) -> Floats:
    """Returns by how much a response changes once waves fit into every layer, strip and well.

    A fine mesh does not tell how narrow those are, as the shortest edge of a coarse one does.
    """
    return measured - np.sign(means.value(measured)) * bulk


def _next_level(search: DiagonalSearch, finest: int, bias: Floats) -> tuple[list[Growth], Floats]:
    """Returns the next index if it fits, and the part of this significant bias that is blocked."""
    larger = _up_to(finest + 1)
    if not search.fits(larger):
        return [], bias
    return [Growth(max(larger), bias, search.extra_cost(_up_to(finest), larger))], 0 * bias


def _drift(last: Floats, before: Floats) -> Floats:
    """Returns how much a response may still change: about as much as it did in the last step."""
    return SAFETY * (last - before)


def _unsettled_share(omitted: float, variance: float) -> float:
    """Returns by which share a response may change while much of the variance is omitted.

    Early terms have few directions, and a response may depend on the direction. With a third of
    the variance omitted, layered media are off by a third of their correction.
    """
    return omitted / variance


def _largest_effect(variance: float) -> float:
    """Returns the relative change of a quantity by terms whose response is not known."""
    return float(np.expm1(_LARGEST_RESPONSE * variance))
