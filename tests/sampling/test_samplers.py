"""What the estimator relies on, for every entry of `SAMPLERS`."""

from functools import cache

import numpy as np
import pytest
from helpers import slope
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from benchmarks.models import Exponential
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.noise import noise_of_replicates
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sobol import NET_RATE

EACH = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


@EACH
@given(cut=st.integers(1, 39), terms=st.sampled_from([0, 1, 5, 300]), many=st.booleans())
def test_a_sample_does_not_depend_on_its_chunk(sampler, cut, terms, many):
    points, stream = (
        (sampler.for_many_terms() if many else sampler).points,
        np.random.SeedSequence(1),
    )
    parts = [points(stream, part, terms) for part in (range(cut), range(cut, 40))]
    assert np.array_equal(np.vstack(parts), points(stream, range(40), terms))


@EACH
def test_a_point_is_uniform_and_independent_of_the_next_replicate(sampler):
    streams = np.random.SeedSequence(2).spawn(500)
    points = np.array([sampler.points(stream, range(32, 34), 3) for stream in streams])
    columns = points.reshape(len(streams), -1).T
    assert min(stats.kstest(column, "uniform").pvalue for column in columns) > 1e-4
    assert np.abs(np.corrcoef(columns) - np.eye(6)).max() < 4 / len(streams) ** 0.5


@cache
def replicates(name, trials, points):
    """Returns points in two terms, as (trial, point, replicate, term)."""
    sampler, streams = SAMPLERS[name], np.random.SeedSequence(0).spawn(trials)
    draw = sampler.points
    if sampler.points_for_model:
        draw = sampler.points_for_model(Exponential(length=2), {})
    drawn = [draw(stream, range(points * sampler.replicates), 2) for stream in streams]
    return np.reshape(drawn, (trials, points, sampler.replicates, 2))


@pytest.mark.parametrize(("name", "rate"), [("sobol", 3), ("lattice", 4), ("interlaced", 5)])
def test_the_variance_for_a_smooth_integrand_falls_at_the_rate_of_the_rule(name, rate):
    # The mean of exp(t) is e − 1. In one dimension the rates have no logarithmic factor.
    errors = np.exp(replicates(name, 20, 512)[..., 0]) - (np.e - 1)
    counts = 2 ** np.arange(3, 10)
    squares = [np.mean(errors[:, :count].mean(axis=1) ** 2) for count in counts]
    assert slope(counts, squares) == pytest.approx(-rate, abs=0.2)


def coverage(name, integrand, mean, points, best_rate):
    """Returns the share of the intervals that hold the mean, and their mean half-width."""
    values = integrand(*np.moveaxis(replicates(name, 1000, 16)[:, :points], -1, 0))
    samples = Moments.of(values.reshape(len(values), -1))
    noise = noise_of_replicates(Moments.of(values.mean(axis=1)), samples, True, best_rate)
    return np.mean(np.abs(samples.mean - mean) <= noise.half_width), noise.half_width.mean()


HOLDS = 0.93  # three standard errors of 1,000 trials below 95 %
INTEGRANDS = {
    "smooth": (lambda s, t: np.exp(s + t / 4), 4 * np.expm1(1) * np.expm1(1 / 4)),
    "kink": (lambda s, t: np.maximum(s - 0.3, 0), 0.7**2 / 2),
    "root": (lambda s, t: np.sqrt(s), 2 / 3),
    "boundary layer": (lambda s, t: t + 0.1 * np.exp(-200 * s), 0.5005),
}


@pytest.mark.parametrize("integrand", INTEGRANDS)
@pytest.mark.parametrize("name", ["lattice", "interlaced"])
def test_the_interval_of_a_rule_of_order_2_holds_with_its_lower_floor(name, integrand):
    for points in (2, 4, 16):
        assert coverage(name, *INTEGRANDS[integrand], points, SAMPLERS[name].best_rate)[0] >= HOLDS


@pytest.mark.parametrize("name", ["lattice", "interlaced"])
def test_the_floor_of_nets_would_hide_the_gain_and_a_still_lower_one_would_fail(name):
    rate = SAMPLERS[name].best_rate
    own, of_nets = (coverage(name, *INTEGRANDS["smooth"], 16, r)[1] for r in (rate, NET_RATE))
    assert own < of_nets / 2
    assert coverage(name, *INTEGRANDS["boundary layer"], 16, rate + 1)[0] < HOLDS
