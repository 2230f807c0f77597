"""Heavy tails, rare events, and samples that are all equal."""

from math import exp

import meshio
import numpy as np
import pytest
import ufl
from helpers import assert_holds, flow_problem, for_seeds
from scipy.special import ndtr, ndtri

import mifem_dolfinx as mifem
from mifem_dolfinx.sampling.importance import find_stretch

TERMS = 12
DIAGONAL = np.ones(TERMS) / TERMS**0.5


def of_normals(function):
    return lambda points: np.array(function(ndtri(points)), dtype=float).reshape(len(points), -1)


LOGNORMAL = exp(8) - exp(4)  # the variance of exp(2ξ)
# Each function has its mean and its variance.
TAILS = {
    "one factor": (lambda xi: np.exp(2 * xi[:, 3]), exp(2), LOGNORMAL),
    "many factors together": (lambda xi: np.exp(2 * xi @ DIAGONAL), exp(2), LOGNORMAL),
    "four factors, each alone": (
        lambda xi: np.exp(2 * xi[:, :4]).mean(axis=1),
        exp(2),
        LOGNORMAL / 4,
    ),
    "both ends": (lambda xi: np.cosh(2 * xi[:, 0]), exp(2), (exp(8) + 1) / 2 - exp(4)),
    "a rare event": (lambda xi: xi @ DIAGONAL < -4, ndtr(-4), ndtr(-4)),
}


@pytest.mark.parametrize("name", TAILS)
def test_weighted_samples_have_the_mean_and_a_small_variance(name):
    function, true, plain_variance = TAILS[name]
    evaluate, count = of_normals(function), 100_000
    stretch = find_stretch(evaluate, TERMS, 512)
    uniform = np.random.default_rng(1).random((count, TERMS + 1))
    points, weights = stretch.applied(uniform[:, :-1], uniform[:, -1])
    values = weights * evaluate(points)[:, 0]
    assert abs(values.mean() - true) < 4 * values.std() / count**0.5
    assert values.var() < plain_variance / 5


def test_points_that_cannot_be_solved_do_not_hide_a_tail():
    evaluate = of_normals(lambda xi: np.where(xi[:, 0] < -6, np.nan, np.exp(2 * xi[:, 0])))
    assert find_stretch(evaluate, TERMS, 512).variances == pytest.approx([17 / 3], rel=0.05)


def test_a_shorter_truncation_has_weights_of_its_own():
    stretch = find_stretch(of_normals(TAILS["many factors together"][0]), TERMS, 512)
    uniform = np.random.default_rng(1).random((100_000, 4))
    points, weights = stretch.applied(uniform[:, :-1], uniform[:, -1])
    assert np.mean(weights[:, None] * points, axis=0) == pytest.approx([0.5] * 3, abs=0.01)


@pytest.mark.parametrize(
    "function",
    [lambda xi: xi[:, 0], lambda xi: np.tanh(xi @ DIAGONAL), lambda xi: xi[:, 1] > 0.5],
)
def test_a_light_tail_is_left_alone(function):
    assert find_stretch(of_normals(function), TERMS, 512) is None


def lognormal_factor(deviation):
    return mifem.Coefficient(modes=[deviation], law="normal", transform="exp")


@pytest.mark.parametrize("sampler", ["sobol", "plain", "symmetric", "lattice"])
def test_a_log_variance_of_4_has_its_mean_and_its_variance(sampler):
    problem = flow_problem(lognormal_factor(2))
    results = [mifem.estimate(problem, rtol=0.1, sampler=sampler, seed=seed) for seed in range(5)]
    for result in results:
        assert_holds(result, exp(2))
    variances = [result.quantities["G"].variance for result in results]
    assert np.median(variances) == pytest.approx(exp(8) - exp(4), rel=0.15)


def test_a_tail_beyond_the_points_of_the_cube_is_in_the_bar():
    result = mifem.estimate(flow_problem(lognormal_factor(6.5)), rtol=1e-3)
    assert result.limit == "precision"
    assert_holds(result, exp(6.5**2 / 2))


def test_weighted_samples_give_the_fields(tmp_path):
    # With a unit inflow, u = x / A.
    problem = flow_problem(
        lognormal_factor(1.5),
        dirichlet={"left": 0},
        load=lambda v, on: v * on.measure("right"),
        quantities={"G": lambda A, u, on: u * ufl.dx},
    )
    mifem.estimate(problem, rtol=1e-2, output=tmp_path, fields=True)
    fields = meshio.read(tmp_path / "fields.vtu")
    coarse = fields.points[:, 0] % 0.5 == 0  # elsewhere the few fine samples add their noise
    x = fields.points[coarse, 0]
    found = {name: values[coarse] for name, values in fields.point_data.items()}
    assert found["mean"] == pytest.approx(exp(1.125) * x, rel=0.02, abs=1e-9)
    assert found["variance"] == pytest.approx((exp(4.5) - exp(2.25)) * x**2, rel=0.1, abs=1e-9)


def exceeds(limit):
    return {"G": lambda A, u, on: ufl.conditional(on.field(limit) < A, 1, 0) * ufl.dx}


def test_a_probability_of_one_in_a_million():
    problem = flow_problem(lognormal_factor(1), quantities=exceeds(exp(-ndtri(1e-6))))
    result = mifem.estimate(problem, rtol=0.1)
    assert result.converged
    assert_holds(result, 1e-6)


def test_a_loose_tolerance_does_not_stop_on_a_few_hits_with_small_weights():
    problem = flow_problem(lognormal_factor(1), quantities=exceeds(exp(-ndtri(1e-4))))
    for seed in range(8):
        assert_holds(mifem.estimate(problem, atol=1e-3, seed=seed), 1e-4)


def test_an_event_that_no_sample_meets_has_an_upper_bound():
    problem = flow_problem(lognormal_factor(1), quantities=exceeds(exp(3)))
    for result in for_seeds(problem, 3, N=2):  # which are not weighted
        assert 0 < abs(result.quantities["G"].mean - ndtr(-3)) <= result.quantities["G"].error
    never = mifem.estimate(flow_problem(lognormal_factor(1), quantities=exceeds(1e9)), atol=1e-3)
    assert never.quantities["G"].mean == 0 < never.quantities["G"].error <= 1e-3


class RareStep(mifem.Model):
    length = 1

    def evaluate(self, level, points):
        return points[:, 0] < 1e-5

    def cost(self, level, terms):
        return 1e-6


def test_equal_samples_of_any_model_do_not_prove_an_error_of_zero():
    G = mifem.estimate(RareStep(), atol=1e-2).quantities["G"]
    assert G.mean == 0
    assert 1e-5 < G.error <= 1e-2
    assert mifem.estimate(RareStep(), rtol=0.1).quantities["G"].error > 0


def test_a_linear_quantity_that_is_constant_has_no_sampling_error():
    problem = flow_problem(lognormal_factor(1), quantities={"G": mifem.PointValue([0, 0.3])})
    G = mifem.estimate(problem, rtol=1e-8).quantities["G"]
    assert (G.mean, G.half_width) == (pytest.approx(1, abs=1e-14), 0)


def test_rounding_at_the_farthest_points_is_no_share_of_a_constant_mean():
    def values(points):
        xi = ndtri(points[:, 0])
        return np.column_stack([np.exp(2 * xi), 1 + 1e-3 * (xi > 7)])

    assert find_stretch(values, 1, 64).beyond_reach[1] < 1e-12
