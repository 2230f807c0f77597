"""Each correction to Student's interval, with a law on which the interval fails without it."""

from functools import cache
from math import exp, inf

import numpy as np
import pytest
from scipy.special import ndtri

from mifem_dolfinx.sampling import noise
from mifem_dolfinx.sampling.moments import Moments

TRIALS, REPLICATES = 4000, 16
HOLDS = 0.94  # three standard errors of so many trials below 95 %


def uniform(*shape):
    return np.random.default_rng(0).random((TRIALS, *shape))


def independent(values, mean):
    """Returns how often the interval of each row of values holds the mean."""
    moments = Moments.of(values)
    return np.mean(np.abs(moments.mean - mean) <= noise.noise_of_mean(moments).half_width)


@cache
def strata(count):
    """Returns replicates of one point in each stratum, which is a scrambled net in 1D."""
    return (np.arange(count) + uniform(REPLICATES, count)) / count


def replicated(values, continuous=True):
    samples = Moments.of(values.reshape(TRIALS, -1).astype(float))
    return samples.mean, noise.noise_of_replicates(Moments.of(values.mean(-1)), samples, continuous)


def stratified(values, mean, continuous=True):
    means, found = replicated(values, continuous)
    return np.mean(np.abs(means - mean) <= found.half_width)


def sum_of_a_poorly_and_a_well_known_part():
    parts = Moments.of(ndtri(uniform(3))), Moments.of(0.1 * ndtri(uniform(100))[::-1])
    half_width = noise.total_noise(map(noise.noise_of_mean, parts)).half_width
    return np.mean(np.abs(parts[0].mean + parts[1].mean) <= half_width)


def an_event_seen_once_may_be_as_frequent_as_poisson_allows():
    """The exact 95 % interval for one event reaches an expected count of 5.57."""
    found = {n: noise.noise_of_mean(Moments.of(np.eye(n)[:1])).half_width for n in (32, 64, 1024)}
    return np.mean([1 + n * half_width >= 5.57 for n, half_width in found.items()])


def stays_within_a_few_standard_errors():
    _, found = replicated(np.exp(-64 * strata(64)))  # bounded, with a skewness of 7.5
    return np.mean(found.half_width < 4.5 * np.sqrt(found.variance))


RULES = {
    "skewness widens the interval": (
        lambda: independent(-np.log(uniform(16)), 1),
        {"_SKEW_WIDENING": 0},
    ),
    "kurtosis lowers the degrees of freedom": (
        an_event_seen_once_may_be_as_frequent_as_poisson_allows,
        {"_degrees_of_freedom": lambda moments: moments.count - 1},
    ),
    "a sum has the degrees of freedom of its largest part": (
        sum_of_a_poorly_and_a_well_known_part,
        {"_pooled_freedom": lambda shares, freedom: freedom.sum(axis=0)},
    ),
    "replicates agree no better than nets can": (
        lambda: stratified(strata(16) < (8 + 1 / 32) / 16, (8 + 1 / 32) / 16),
        {"_floor_of_smooth_integrands": lambda samples, replicates, rate: 0},
    ),
    "all replicates may miss a step": (
        lambda: stratified(strata(64) < 32.1 / 64, 32.1 / 64, continuous=False),
        {"_floor_of_steps": noise._floor_of_smooth_integrands},
    ),
    "they may miss a rare step just as well": (
        lambda: stratified(strata(64) < 1.12 / 64, 1.12 / 64, continuous=False),
        {"_MISSED_SHARE": inf},
    ),
    "replicates are as skewed as the tail of the samples": (
        lambda: stratified(np.exp(ndtri(strata(64))), exp(0.5)),
        {"_skewness_of_the_tail": lambda samples, replicates: 0},
    ),
    "a large skewness counts only so far": (
        stays_within_a_few_standard_errors,
        {"_MOST_SKEW": inf},
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_of_the_half_width_has_a_case_that_fails_without_it(name, monkeypatch):
    share_of_trials, without = RULES[name]
    with_it = share_of_trials()
    for attribute, neutral in without.items():
        monkeypatch.setattr(noise, attribute, neutral)
    assert with_it >= HOLDS > share_of_trials()
