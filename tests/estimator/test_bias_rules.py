"""Each rule of the bias estimate and of borrowed variances, with a case that fails without it.

A case has the true differences of a line of indices, and the sample means of its first few. A rule
either keeps the bias above the true error, or keeps it from being far too large.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from itertools import pairwise
from math import inf
from types import SimpleNamespace

import numpy as np
import pytest

from benchmarks.models import Exponential
from mifem_dolfinx.estimator import bias, borrowing
from mifem_dolfinx.sampling.model import LevelStep, MeshError, extended
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.tally import Tally

STEPS = np.arange(200.0)


def tally(mean, deviation=0.0, count=64, zeros=0):
    """Returns the tally of independent normal samples with exactly this mean and deviation."""
    squares = (count - 1) * deviation**2
    moments = Moments(count, *np.array([mean, squares, 0, 3 * squares**2 / count])[:, None, None])
    return Tally(moments, np.zeros((1, 1)), np.zeros((1, 1, 1)), np.array([count]), zeros, 0.0)


def continued(first, ratio):
    """Returns the first differences, followed by a geometric series from the last of them."""
    return np.append(first, first[-1] * ratio ** STEPS[1:])


def outlook(omitted=lambda terms: 0, unresolved=0, known_ratio=0):
    return SimpleNamespace(
        omitted=omitted,
        unresolved=lambda level, terms: unresolved,
        known_ratio=lambda level, terms: known_ratio,
    )


@dataclass
class Line:
    """A line of levels, or with `directions=0` one of truncations with 4^ν terms."""

    true: np.ndarray
    sampled: int
    """The number of differences that have samples."""
    noisy: dict = field(default_factory=dict)
    """The tallies that are not exact, by their place."""
    extrapolate: bool = False
    at_most: float = inf
    """A bias above this is far too large."""
    directions: int = 1
    best_ratio: float = 0.25
    continuous: bool = True
    outlook: object = None
    erratic: bool = False
    misplaced: float = 0
    steps: dict = field(default_factory=dict)
    """What the error indicator says of each level."""
    quantities = ("G",)
    refinable, judges_level_0 = True, False

    def step_to(self, level):
        return self.steps.get(level)

    def is_adapted(self, level):
        return level in self.steps and self.steps[level].adapted

    def is_erratic(self):
        return np.array([self.erratic])

    def switch_effect(self, level):
        return self.misplaced

    @property
    def length(self):
        return 1 if self.directions else None

    def grid(self):
        tallies = (self.noisy.get(k, tally(self.true[k])) for k in range(self.sampled))
        return {(k, 0)[: self.directions + 1]: found for k, found in enumerate(tallies)}

    def passes(self):
        grid = self.grid()
        tails = bias.tails(grid, self, lambda nu: 4**nu, 0 if self.extrapolate else inf)
        added = sum(tail.weight * grid[tail.last].mean for tail in tails)
        error = abs(self.true[self.sampled :].sum() - added)
        return (error <= bias.total_bias(tails, self)[0]).item() and tails[0].bias < self.at_most


@dataclass
class Corner(Line):
    """The line also has a second truncation on level 0, whose differences are half of its own."""

    length = 4

    def grid(self):
        return super().grid() | {(0, 1): tally(self.true[0] / 2)}

    def passes(self):
        tails = bias.tails(self.grid(), self, lambda nu: 4**nu)
        error = self.true[self.sampled :].sum() + self.true[1:].sum() / 2
        return (error <= sum(tail.bias for tail in tails if tail.direction == 0)).item()


@dataclass
class Rule:
    case: Line
    without: dict[str, Callable | float] = field(default_factory=dict)
    """What replaces the rule in the module."""
    or_with: dict = field(default_factory=dict)
    """What replaces it in the case, if the rule is a fact about the model."""


def nothing(*_):
    return np.zeros(1)


def ratio_of_the_means(pairs, best):
    ((before, after),) = pairs
    return (np.abs(after.mean / before.mean),) * 2


def regular(size=1.2125, signed=0.0, resolved=0.0, unresolved=0.0):
    """Returns the indicator of level 4, on which the line `CLEAN` ends."""
    error = MeshError(*np.array([size, signed, resolved, unresolved, 0, 0])[:, None])
    return {4: LevelStep(error, error, adapted=False)}


def adapted(*bounds, signed=0.0, unresolved=0.0):
    """Returns the indicator of adapted levels with these bounds, from level 0 on."""
    errors = [
        MeshError(*np.array([2.26, signed, b - unresolved, unresolved, 0, 0])[:, None])
        for b in bounds
    ]
    return {level: LevelStep(*pair, adapted=True) for level, pair in enumerate(pairwise(errors), 1)}


FALLING = (0.64, 0.16, 0.04, 0.01)
CLEAN = [1, 0.16, 0.04, 0.01, 0.0025]
H2, H4, SINGULAR = (ratio ** (STEPS - 4) for ratio in (1 / 4, 1 / 16, 0.6))  # each 1 on level 4
OBSERVED = {1: (0.1, 0.8), 2: (0.03, 0.48), 3: (0.009, 0.29), 4: (0.003, 0.17)}

RULES = {
    "a safety factor, for a ratio that drifts": Rule(
        Line(continued(CLEAN, 0.32), 5), {"SAFETY": 1}
    ),
    "a series from each of three differences, as two may vanish": Rule(
        Line(np.append([1, 0.4, 0.1, 0, 0], 0.1 / 64 * 0.25**STEPS), 5), {"_STEPS": 2}
    ),
    "no faster than the elements' order": Rule(
        Line(continued([1, 0.1, 5e-3, 2.5e-4, 1.25e-5], 0.25), 5), or_with={"best_ratio": 1e-3}
    ),
    "no faster than h until two steps agree": Rule(
        Line(continued([1, 0.1, 0.025], 0.5), 3), {"_UNCONFIRMED_RATIO": 0}
    ),
    "differences that still grow give a large bias": Rule(
        Line(continued([1, 0.1, 0.11, 0.12, 0.13], 0.8), 5), {"_SLOWEST_RATIO": inf}
    ),
    "the step from a vanishing difference does not decide the fit": Rule(
        Line(continued([1, 1e-12, 0.04, 0.01, 0.0025], 0.25), 5, at_most=0.2),
        {"_LARGEST_LEAP": 1e30},
    ),
    "noisy means decay like their samples": Rule(
        Line(continued([1, 0.06], 0.6), 5, {k: tally(*seen) for k, seen in OBSERVED.items()}),
        {"_step_ratio": ratio_of_the_means},
    ),
    "a noisy last step is no faster than the trend": Rule(
        Line(continued([1, 0.1], 0.6), 5, {4: tally(0.004, 0.012, count=4)}),
        {"_no_faster_than_the_trend": lambda ratios, largest: ratios[-1]},
    ),
    "rising ratios go on rising": Rule(
        Line(4**-STEPS + 0.02 * 0.8**STEPS, 5), {"_continued_rise": nothing}
    ),
    "a line without a difference takes the first ratio of the others": Rule(
        Corner(continued([1, 0.4], 0.25), 3), {"_first_ratio": nothing}
    ),
    "a lone sample of new terms is noise": Rule(
        Line(continued([1, 1e-3], 0.25), 3, {2: tally(0.05, count=1)}, at_most=0.1, directions=0),
        {"_is_mere_noise": lambda tally, index: False},
    ),
    "erratic differences have the ratio that the outlook knows": Rule(
        Line(continued(CLEAN, 0.5), 5, outlook=outlook(known_ratio=0.6)),
        or_with={"outlook": outlook()},
    ),
    "without an outlook, truncations gain a factor of four at best": Rule(
        Line(continued([1, 0.1, 5e-3, 2.5e-4, 1.25e-5], 0.25), 5, directions=0),
        {"_BEST_TRUNCATION_RATIO": 1e-3},
    ),
    "the outlook covers a mode that comes late": Rule(
        Line(np.array([1, 0, 0, 0, 0.05]), 3, directions=0, outlook=outlook(lambda s: 0.05)),
        {"_expected_response": nothing},
    ),
    "the last truncations measure a sensitive quantity": Rule(
        Line(continued([1, 0.1], 0.25), 4, directions=0, outlook=outlook(lambda s: 1e-3 / s)),
        {"_measured_response": lambda *_: []},
    ),
    "truncations that add next to nothing measure nothing": Rule(
        Line(
            np.array([1, 0, 0, 0.05]),
            3,
            {1: tally(1e-4, 1e-3)},
            at_most=0.1,
            directions=0,
            outlook=outlook(lambda s: 0.05 + 1e-6 / s),
        ),
        {"_LEAST_ADDED_SHARE": 1e30},
    ),
    "the outlook covers a mode that the cells average out": Rule(
        Line(np.append(CLEAN, [0, 0.05]), 5, outlook=outlook(unresolved=0.05)),
        {"_unresolved_modes": nothing},
    ),
    "a clean rate is extrapolated": Rule(
        Line(H2, 5, extrapolate=True, at_most=0.01), or_with={"extrapolate": False}
    ),
    "level 0 is no evidence of a rate": Rule(
        Line(continued([1.6, 0.4, 0.1], 0.5), 3, extrapolate=True), {"_EXTRAPOLATED_FROM": 2}
    ),
    "a threshold is not extrapolated": Rule(
        Line(continued(CLEAN, 0.32), 5, extrapolate=True, continuous=False),
        {"_has_an_error_expansion": lambda *_: True},
    ),
    "a point inside cells is not extrapolated": Rule(
        Line(continued(CLEAN, 0.32), 5, extrapolate=True, erratic=True), or_with={"erratic": False}
    ),
    "means within their noise are not extrapolated": Rule(
        Line(
            8 * 0.85 ** (STEPS - 4),
            5,
            {k: tally(H2[k], 48 * 0.85 ** (k - 4)) for k in range(1, 5)},
            extrapolate=True,
        ),
        {"_clear_of_noise": lambda line: np.ones((3, 1), dtype=bool)},
    ),
    "differences that fall faster than expected are not extrapolated": Rule(
        Line(H4, 5, extrapolate=True, at_most=10), {"_leaves_less_bias": lambda *_: True}
    ),
    "a singularity may hide behind fast defects": Rule(
        Line(H2 + 0.02 * (SINGULAR - H4 / 30), 5, extrapolate=True), {"_SLOW_ORDER": 1}
    ),
    "a series from each of two defects, as one may vanish": Rule(
        Line(H2 + 0.02 * (SINGULAR + H4 * 7 / 36), 5, extrapolate=True), {"_DEFECTS": 1}
    ),
    "two small defects do not prove the rate": Rule(
        Line(continued(CLEAN, 0.251), 5, extrapolate=True), {"_LEAST_BIAS": 0}
    ),
    "noise may hide a defect": Rule(
        Line(continued([1, 16, 3.3, 1], 0.3), 4, {2: tally(4, 3)}, extrapolate=True),
        {"_with_standard_error": lambda defect, half_width: defect},
    ),
    "what is added has the noise of the last difference": Rule(
        Line(H2 + 0.05 * SINGULAR, 5, {4: tally(1 + 0.05 / 2.4, 0.14)}, extrapolate=True),
        {"_noise_of_what_is_added": lambda weight, half_width: 0},
    ),
    "defects show a slow term of the other sign": Rule(
        Line(H2 - 0.77 * SINGULAR, 5), {"_with_hidden_slow_term": lambda tail, *_: tail}
    ),
    "the indicator finds an error where the differences vanish": Rule(
        Line(np.append(CLEAN, 0.01), 5, steps=regular(signed=0.01)),
        {"_checked": lambda tail, *_: tail},
    ),
    "the indicator contradicts an extrapolation": Rule(
        Line(np.append(CLEAN, 0.004), 5, extrapolate=True, steps=regular(signed=0.004)),
        {"_DISAGREEMENT": 1e9},
    ),
    "an indicator within its own error contradicts nothing": Rule(
        Line(
            continued(CLEAN, 0.25),
            5,
            extrapolate=True,
            at_most=1e-4,
            steps=regular(signed=0.003, resolved=0.03),
        ),
        {"_INDICATOR_ERROR": 0},
    ),
    "a feature that no level resolves comes on top": Rule(
        Line(np.append(CLEAN, [0, 0.3]), 5, steps=regular(unresolved=0.25)),
        {"_unresolved_features": nothing},
    ),
    "a mean far above the pilots has a larger error": Rule(
        Line(np.append(CLEAN, 0.01), 5, steps=regular(size=0.25, signed=0.002)),
        {"_PILOT_FACTORS": (1, 1)},
    ),
    "pilots that happen to vanish do not scale their error without bound": Rule(
        Line(continued(CLEAN, 0.25), 5, at_most=0.1, steps=regular(size=1e-9, signed=0.001)),
        {"_PILOT_FACTORS": (0, inf)},
    ),
    "adapted levels that have just resolved a feature fall like the bound": Rule(
        Line(
            continued([1, 0.01, 0.2, 0.15], 0.25),
            4,
            at_most=0.2,
            steps=adapted(0.41, 0.4, 0.2, 0.05),
        ),
        {"_calibrated": lambda tail, *_: tail},
    ),
    "two steps calibrate the bound, as one may vanish": Rule(
        Line(np.array([1, 0.9, 0.24, 0, 0.02]), 4, steps=adapted(*FALLING)),
        {"_CALIBRATING_STEPS": 1},
    ),
    "a bound that has risen gives a large bias": Rule(
        Line(np.array([1, 0.1, 0.1, 0.5]), 3, steps=adapted(0.1, 0.11, 0.12)), {"_LEAST_FALL": -inf}
    ),
    "errors that have cancelled may cease to": Rule(
        Line(np.array([1, 0, 0, 0, 5e-4]), 4, steps=adapted(*FALLING)), {"_LEAST_UNCANCELLED": 0}
    ),
    "an adapted step is extrapolated only as far as the indicator confirms it": Rule(
        Line(
            np.array([1, 0.96, 0.24, 0.06, 0.01]),
            4,
            extrapolate=True,
            steps=adapted(*FALLING, signed=0.01),
        ),
        {"_gap_to_the_indicator": nothing},
    ),
    "the last step and the indicator can err alike": Rule(
        Line(
            np.array([1, 0.96, 0.24, 0.06, 0.0215]),
            4,
            extrapolate=True,
            steps=adapted(*FALLING, signed=0.02),
        ),
        {"_LEAST_REMAINDER": 0},
    ),
    "a half-resolved feature has more error than either estimate": Rule(
        Line(
            np.array([1, 0.96, 0.24, 0.06, 0.0235]),
            4,
            extrapolate=True,
            steps=adapted(*FALLING, signed=0.02, unresolved=9e-4),
        ),
        {"_cross_term": nothing},
    ),
    "a threshold may be misplaced on any level": Rule(
        Line(np.append(CLEAN, [0, 0.02]), 5, steps=regular(), misplaced=0.02),
        or_with={"misplaced": 0},
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_of_the_bias_has_a_case_that_fails_without_it(name, monkeypatch):
    rule = RULES[name]
    assert rule.case.passes()
    for attribute, neutral in rule.without.items():
        monkeypatch.setattr(bias, attribute, neutral)
    assert not replace(rule.case, **rule.or_with).passes()


def relative_half_width(tallies, deviation):
    """Returns that of the last tally, over what it should be for samples with this deviation."""
    index = max(tallies)
    found = borrowing.index_noise(tallies, extended(Exponential()))[index].half_width.item()
    return found / (1.96 * deviation / tallies[index].count ** 0.5)


HALVING = {(0, 0): tally(1, 0.4), (1, 0): tally(0.1, 0.2)}
JUMPING = {(0, 0): tally(0.2, 0.4, zeros=51), (1, 0): tally(1 / 32, 0.18, zeros=62)}
BORROWING = {
    "three samples that agree by chance": (
        HALVING | {(2, 0): tally(0.02, 0.01, count=3)},
        0.1,
        {"_TRUSTED_SAMPLES": 0},
    ),
    "two samples, whose own quantile would be 12.7": (
        HALVING | {(2, 0): tally(0.02, 0.1, count=2)},
        0.1,
        {"_BORROWED_FREEDOM": 1.0},
    ),
    "a lone sample of terms that matter more than the earlier ones": (
        {(0, 0): tally(1, 0.4), (0, 1): tally(0, 0.02), (0, 2): tally(0.3, count=1)},
        0.3,
        {"_variance_of_a_lone_sample": nothing},
    ),
    "a probability whose rare jumps were all missed": (
        JUMPING | {(2, 0): tally(0, 0, zeros=64)},
        0.08,
        {"_squared_jump": nothing},
    ),
}


@pytest.mark.parametrize("name", BORROWING)
def test_a_rule_of_borrowing_has_a_case_that_fails_without_it(name, monkeypatch):
    tallies, deviation, without = BORROWING[name]
    assert 0.9 < relative_half_width(tallies, deviation) < 2
    for attribute, neutral in without.items():
        monkeypatch.setattr(borrowing, attribute, neutral)
    assert not 0.9 < relative_half_width(tallies, deviation) < 2
