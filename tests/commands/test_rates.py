import json
import re
from itertools import product

import numpy as np
import pytest
from helpers import sampling_of

from benchmarks.models import Exponential
from mifem_dolfinx.estimator.survey import fitted_rate, grid_plan, telescoping


class Forgetful(Exponential):
    """Its mesh error changes a little with every call."""

    def evaluate(self, level, points):
        return super().evaluate(level, points) * (1 + 1e-9 * self.evaluations)


class Batchwise(Exponential):
    """Its last level depends on the other samples of a batch."""

    def evaluate(self, level, points):
        return super().evaluate(level, points) + (len(points) > 200) * (level == (2,))


@pytest.mark.parametrize("kind", [Exponential, Forgetful, Batchwise])
def test_the_telescoping_check_fails_for_an_inconsistent_model(kind):
    *grid, top = plan = grid_plan((2,), 2, None, 128)
    with sampling_of(kind(), "sobol") as sampling:
        sampling.extend(plan)
        assert telescoping(sampling, grid, top).holds == (kind is Exponential)


def test_the_rates_of_a_product_are_exact_and_zeros_are_left_out():
    values = {(a, b): 7 * 4.0**-a * 8.0**-b * (a != b) for a, b in product(range(6), range(5))}
    doubling = {n: 2.0**n for n in range(6)}
    assert fitted_rate(values, 0, doubling) == pytest.approx((-2, 0), abs=1e-12)
    assert fitted_rate(values, 1, doubling) == pytest.approx((-3, 0), abs=1e-12)
    assert np.isnan(fitted_rate({(0, 0): 1, (1, 0): 0.5}, 0, doubling).exponent)


@pytest.mark.slow
def test_the_command_finds_the_squares_rates(mifem_command):
    process = mifem_command("rates square --levels 5 --truncations 3 --json", ranks=2)
    found = json.loads(process.stdout)
    assert (process.returncode, len(found["indices"])) == (0, 24)
    assert found["rates"]["mean"]["G"]["h"]["exponent"] == pytest.approx(2, abs=0.15)
    assert found["rates"]["variance"]["G"]["h"]["exponent"] == pytest.approx(4, abs=0.3)
    assert found["rates"]["variance"]["G"]["terms"]["exponent"] < -2
    assert all(index["kurtosis"]["G"] >= 1 for index in found["indices"])


@pytest.mark.slow
def test_the_command_prints_tables(mifem_command):
    printed = mifem_command("rates lshape --levels 2 --truncations 0").stdout
    assert re.search(r"mean of G\(D\) ∝ h\^\(\d\.\d\d\) s\^\(unknown\)", printed)
    assert "The differences telescope" in printed
