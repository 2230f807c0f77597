from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mifem_dolfinx.estimator.borrowing import borrowed_variance
from mifem_dolfinx.sampling.moments import Moments
from mifem_dolfinx.sampling.noise import Noise, total_noise
from mifem_dolfinx.sampling.schedule import balanced_schedule

numbers = st.lists(st.integers(-1000, 1000), min_size=1, max_size=30)


@given(numbers, numbers, numbers)
def test_merged_moments_are_those_of_all_values(a, b, c):
    first, second, third = (Moments.of(np.array(part, dtype=float)) for part in (a, b, c))
    merged, values = first + second + third, a + b + c
    mean = Fraction(sum(values), len(values))
    assert (merged.count, merged.mean) == (len(values), pytest.approx(float(mean), abs=1e-10))
    for power, found in ((2, merged.m2), (3, merged.m3), (4, merged.m4)):
        size = float(sum(abs(x - mean) ** power for x in values))
        assert abs(found - float(sum((x - mean) ** power for x in values))) <= 1e-11 * size


def test_a_large_mean_does_not_cancel_the_variance():
    values = 1e9 + np.tile([0.0, 1, 2], 100)
    moments = Moments.of(values[:101]) + Moments.of(values[101:])
    assert moments.variance == pytest.approx(200 / 299, rel=1e-8)


def test_equal_values_have_no_variance_and_one_value_has_none_known():
    assert (Moments.of(np.full(7, 0.1)) + Moments.of(np.full(3, 0.1))).variance == 0
    assert np.isnan(Moments.of(np.array([0.1])).variance)


@pytest.mark.parametrize(
    ("decay", "ratio", "symmetrised", "samples", "terms"),
    [
        (2, 1 / 4, False, [1, 16, 256, 4096], [1, 4, 16, 64]),
        (2, 1 / 4, True, [1, 16, 256, 4096], [1, 2, 4, 8]),
        (4, 1 / 4, True, [1, 16, 256, 4096], [1, 2, 2, 2]),
        (2, (2 ** (-2 / 3)) ** 2, True, [1, 7, 41, 256], [1, 2, 3, 4]),
        (2, (2 ** (-2 / 3)) ** 2, False, [1, 7, 41, 256], [1, 3, 7, 16]),
    ],
)
def test_balanced_schedules(decay, ratio, symmetrised, samples, terms):
    schedule = balanced_schedule(decay, ratio, symmetrised)
    assert [schedule.samples(depth) for depth in range(4)] == samples
    assert [schedule.terms(truncation) for truncation in range(4)] == terms


def test_the_half_width_is_students():
    part = Noise(np.array([2.0]), np.array([5.0]), np.array([0.0]))
    assert total_noise([part, part]).half_width == pytest.approx(2 * stats.t.ppf(0.975, 10))


@pytest.mark.parametrize("index", [(3, 0), (0, 2), (2, 1), (1, 3)])
def test_borrowing_is_exact_for_a_product(index):
    variances = {i: np.array([16.0 ** -i[0] * 3.0 ** -i[1]]) for i in np.ndindex(4, 4)}
    expected = variances.pop(index)
    assert borrowed_variance(variances, index) == pytest.approx(expected)
