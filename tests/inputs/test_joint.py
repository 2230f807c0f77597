"""Several inputs as one expansion: their laws, their independence and the order of their terms."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import assert_holds, flow_problem, model_of, torsion_problem
from scipy import stats

import mifem_dolfinx as mifem
from mifem_dolfinx.inputs.order import Order, sorted_by_effect
from mifem_dolfinx.inputs.realisations import Realisations
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.problem.numbers import random_number

FIELD = {"covariance": {"kind": "matern", "length": 0.5, "smoothness": 1.5}}


@pytest.mark.parametrize(
    ("table", "law"),
    [
        ({"law": "normal", "mean": 3, "std": 2}, stats.norm(3, 2)),
        ({"law": "normal", "mean": 3, "std": 2, "range": [1, 9]}, stats.truncnorm(-1, 3, 3, 2)),
        ({"law": "normal", "mean": 0, "std": 1, "range": [6, np.inf]}, stats.truncnorm(6, np.inf)),
        ({"law": "uniform", "range": [1, 3]}, stats.uniform(1, 2)),
        ({"law": "LogUniform", "range": [1e-3, 10]}, stats.loguniform(1e-3, 10)),
        ({"law": "triangular", "range": [1, 5], "mode": 2}, stats.triang(0.25, 1, 4)),
        ({"psi": "-2 * log(1 - t)"}, stats.expon(scale=2)),
        (stats.gamma(3), stats.gamma(3)),
        (stats.poisson(3), stats.poisson(3)),
    ],
)
def test_a_number_has_the_quantiles_of_its_law(table, law):
    t = np.array([1e-6, 0.01, 0.3, 0.5, 0.9, 1 - 1e-6])
    assert random_number("random.k", table).psi(t) == pytest.approx(law.ppf(t), rel=1e-8)


def test_a_lognormal_number_has_the_stated_mean_and_deviation_itself():
    number = random_number("random.h", {"law": "lognormal", "mean": 25, "std": 5})
    values = number.psi((np.arange(200_000) + 0.5) / 200_000)
    assert (values.mean(), values.std()) == pytest.approx((25, 5), rel=1e-4)


def test_two_fields_with_the_same_covariance_are_independent():
    # The covariance of each is that of the sum of its squared modes, and theirs is exactly 0.
    problem = flow_problem(mifem.Coefficient(value="exp(K + L)"), random={"K": FIELD, "L": FIELD})
    with model_of(problem) as model:
        inputs, terms = model.inputs, 600
        place = Cells.of(inputs.mesh)[:3].at(np.full((1, 3), 1 / 3))
        samples = Realisations.of(inputs, inputs.factors(stats.norm.cdf(np.eye(terms))))
        K, L = (samples.named(name, place)[..., 0] for name in "KL")
    assert np.abs(K.T @ L).max() < 1e-9
    modes = inputs.fields["K"].values(range(1, terms // 2 + 1), place)[:, 0, :, 0]
    assert np.allclose([K.T @ K, L.T @ L], modes.T @ modes, atol=1e-9)


def test_the_product_of_two_independent_fields_has_the_product_of_their_means():
    # With one field in place of two, the mean would be e² and not e.
    lognormal = FIELD | {"transform": "exp"}
    quantities = {"G": {"integral": "K * L"}}
    problem = torsion_problem(1, random={"K": lognormal, "L": lognormal}, quantities=quantities)
    assert_holds(mifem.estimate(problem, rtol=1e-2), np.e)


def test_the_inputs_that_matter_most_come_first_and_an_unused_one_has_no_term():
    def around_1(width):
        return {"law": "uniform", "range": [1 - width, 1 + width]}

    random = {"a": around_1(0.01), "idle": around_1(0.5), "b": around_1(0.5), "c": around_1(0.1)}
    problem = replace(torsion_problem(1, 0.06, 0.001), random=random, load={"value": "a * b * c"})
    with model_of(problem) as model:
        assert model.inputs.order.head == ("b", "c", "coefficient", "a", "coefficient")
        assert model.warnings((0,), 5) == ["random.idle: nothing uses it."]
    with model_of(problem, order=["a", "b", "c", "coefficient", "coefficient"]) as model:
        assert model.inputs.order.head[0] == "a"


def test_a_mode_precedes_the_later_modes_of_its_field():
    changes = np.array([[1.0], [0.0], [9.0], [3.0]])
    values = 100 + np.vstack([[0], changes, -changes])
    assert sorted_by_effect(["a", "K", "K", "b"], values) == ["K", "K", "b", "a"]


def test_a_shorter_truncation_is_a_prefix_in_which_the_fields_advance_together():
    def order():
        growths = {"K": lambda r: int(30 * 2.0**r), "L": lambda r: int(10 * 2.0**r)}
        return Order(["a", "K", "L"], growths, None)

    long = {name: order().places(name, 5000) for name in "aKL"}
    assert np.array_equal(np.sort(np.concatenate(list(long.values()))), np.arange(5000))
    for terms in (2, 77, 1000):
        assert np.array_equal(order().places("K", terms), long["K"][long["K"] < terms])
    assert order().count("K", 1000) == pytest.approx(750, abs=2)
    assert order().covering({"L": 100}) == long["L"][99] + 1


def test_a_rough_field_that_a_smooth_one_hides_counts_as_unmeasured():
    """The response to the last waves is the smooth field's, and all that is left is the other."""
    rough = {"covariance": {"kind": "exponential", "variance": 0.002, "length": 0.3}}
    smooth = {"covariance": {"kind": "gaussian", "length": 0.05}}
    problem = flow_problem(mifem.Coefficient(value="exp(K + L)"), random={"K": rough, "L": smooth})
    with model_of(problem) as model:
        mixture, level = model.diagonal, 4
        own = mixture.waves["K"].omitted_variance(model.inputs.count("K", mixture.terms(level)))
        assert mixture.waves["K"].unmeasured_variance(level) == 0
        assert mixture.unmeasured_variance(level) > 0.9 * own
