"""Standard deviations, quantiles, exceedances and Sobol indices, against closed forms."""

import json
from dataclasses import replace

import numpy as np
import pytest
from helpers import TORSION, problem_file, torsion_problem
from scipy import stats
from scipy.special import ndtri

import mifem_dolfinx as mifem
from benchmarks.statistics import CASES, trial
from mifem_dolfinx.sampling.law import below

LOGNORMAL = stats.lognorm(0.5)


class Lognormal(mifem.Model):
    """G = exp(0.3 ξ₁ + 0.4 ξ₂), whose levels are off by a factor that depends on ξ₁."""

    length, name = 2, "lognormal"

    def evaluate(self, level, points):
        xi = np.pad(ndtri(points.clip(1e-16, 1 - 1e-16)), [(0, 0), (0, 2 - points.shape[1])])
        return np.exp(xi @ [0.3, 0.4] + 0.1 * 4.0 ** -level[0] * (1 + xi[:, 0] / 2))

    def cost(self, level, terms):
        return 1e-7 * 4 ** level[0]


def G_of(model, asked, **options):
    result = mifem.estimate(model, statistics={"G": asked}, **options)
    return result, result.quantities["G"]


def assert_near(statistic, true):
    """A bar of 95 % is missed now and then, and one with twice its sampling part next to never."""
    assert abs(statistic.value - true) <= statistic.error + (
        statistic.half_width or statistic.error
    )


def test_the_smoothing_is_exact_for_cubic_distribution_functions():
    z = (np.arange(100_000) + 0.5) / 50_000 - 1
    moments = [np.mean((below(z) - (z < 0)) * z**power) for power in range(4)]
    assert moments[:3] == pytest.approx([0, 0, 0], abs=1e-9)
    assert abs(moments[3]) > 1e-3


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"method": "mlmc"},
        pytest.param({"method": "mc", "rtol": 0.05}, marks=pytest.mark.slow),
        {"sampler": "symmetric", "rtol": 0.05},
    ],
    ids=str,
)
def test_the_statistics_of_a_model_of_ones_own(options):
    asked = {"std": True, "quantiles": [0.95, 0.05, 0.5], "exceeds": [2, 1], "sensitivity": True}
    result, G = G_of(Lognormal(), asked, **options)
    assert result.converged
    assert_near(G.std, LOGNORMAL.std())
    for q in G.quantiles:
        assert_near(q, LOGNORMAL.ppf(q.probability))
        assert q.error <= options.get("rtol", 1e-2) * q.value
    for p in G.exceeds:
        assert_near(p, LOGNORMAL.sf(p.threshold))
        assert p.error <= options.get("rtol", 0.1) * p.value
    shares = np.expm1([0.3**2, 0.4**2]) / np.expm1(0.5**2)
    for found, first, total in zip(G.sensitivity.values(), shares, 1 - shares[::-1], strict=True):
        assert_near(found.first, first)
        assert_near(found.total, total)
        assert max(found.first.error, found.total.error) <= 0.02
    values, heights, errors = map(np.array, vars(G.distribution).values())
    assert np.all(np.abs(heights - LOGNORMAL.cdf(values)) <= 2 * errors)
    assert errors.max() < 0.1


def test_an_event_of_one_in_a_million_takes_far_fewer_samples():
    result, G = G_of(Lognormal(), {"exceeds": LOGNORMAL.isf(1e-6), "rtol": 0.1})
    assert_near(G.exceeds[0], 1e-6)
    assert result.converged
    assert sum(index.samples for index in result.indices) < 1e6


def test_an_event_that_cannot_happen_has_an_upper_bound():
    problem = torsion_problem(1, 1, statistics={"G": {"exceeds": [1, -1], "atol": 1e-3}})
    result = mifem.estimate(problem)
    never, always = result.quantities["G"].exceeds
    assert (never.value, always.value, result.converged) == (0, 1, True)
    assert 0 < never.error <= 1e-3
    assert 0 < always.error <= 1e-3


def test_without_randomness_every_quantile_is_the_value():
    asked = {"std": True, "quantiles": [0.1, 0.9], "exceeds": [0.03], "sensitivity": True}
    result, G = G_of(torsion_problem(1), asked)
    assert (result.converged, G.std.value, G.exceeds[0].value, G.sensitivity) == (True, 0, 1, {})
    for q in G.quantiles:
        assert_near(q, TORSION)


@pytest.mark.parametrize("name", ["an atom", pytest.param("skewed", marks=pytest.mark.slow)])
def test_the_bars_hold_with_a_real_mesh_bias(name):
    assert max(bars for _, bars in trial(CASES[name], seed=0)) <= 1.5


def test_the_outflow_of_a_lognormal_square_is_as_often_large_as_small():
    # By duality, the logarithm of the outflow is symmetric about 0.
    asked = {"quantiles": [0.05, 0.5, 0.95], "exceeds": [1]}
    result = mifem.estimate(mifem.load_problem("darcy"), rtol=0.03, statistics={"outflow": asked})
    G = result.quantities["outflow"]
    low, median, high = G.quantiles
    assert_near(median, 1)
    assert_near(G.exceeds[0], 0.5)
    assert abs(low.value * high.value - 1) <= low.error * high.value + high.error * low.value


def test_a_fixed_plan_has_statistics_too():
    asked = {"std": True, "quantiles": [0.5], "sensitivity": True}
    _, G = G_of(Lognormal(), asked, level=5, terms=2, samples=4000)
    assert G.quantiles[0].error is None
    assert abs(G.quantiles[0].value - 1) < 2 * G.quantiles[0].half_width < 0.1
    assert G.sensitivity["term 2"].total.value == pytest.approx(0.67, abs=0.1)
    _, G = G_of(Lognormal(), asked, N=4)
    assert_near(G.std, LOGNORMAL.std())


@pytest.mark.parametrize("samples", [1, 2])
def test_a_few_samples_give_no_error_bar_of_a_law(samples):
    asked = {"std": True, "quantiles": [0.95], "exceeds": [3]}
    _, G = G_of(Lognormal(), asked, level=1, terms=2, samples=samples)
    for _, statistic in G.statistics("G"):
        assert (statistic.error, statistic.half_width) == (None, None)
        assert str(statistic).endswith("(too few samples: error unknown)")


FILE = """
    mesh.builtin = "square"
    random.q = { law = "normal", mean = 1, std = 0.1 }
    coefficient = { mean = 1, modes = [1] }
    load.value = "q"
    quantities.G = { integral = "u", std = true, quantiles = [0.9], sensitivity = true }
    quantities.H = { average = "u", over = "probe", rtol = 0.05 }
"""


def test_a_quantity_may_have_a_tolerance_of_its_own(tmp_path):
    text = FILE.replace(", std = true, quantiles = [0.9], sensitivity = true", ", rtol = 0.03")
    problem = replace(problem_file(tmp_path, text), name="a copy")
    loose, strict = (
        mifem.estimate(problem, rtol=1e-9, statistics=s) for s in ({}, {"H": {"rtol": 1e-4}})
    )
    assert loose.converged
    assert 1e-4 < loose.quantities["H"].error / loose.quantities["H"].mean <= 0.05
    assert strict.quantities["H"].error <= 1e-4 * strict.quantities["H"].mean
    assert "std" not in loose.to_dict()["quantities"]["G"]


def test_two_ranks_and_a_resumed_run_give_the_same_bits(tmp_path, cli):
    problem = problem_file(tmp_path, FILE)
    process = cli("problem.toml --rtol 1e-2 --json --output out", ranks=2, cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    two = json.loads(process.stdout)["quantities"]
    assert set(two["G"]["sensitivity"]) == {"q", "coefficient"}
    assert mifem.estimate(problem, rtol=1e-2).to_dict()["quantities"] == two
    resumed = mifem.estimate(problem, rtol=1e-2, output=tmp_path / "out")
    assert resumed.to_dict()["quantities"] == two
    assert resumed.reused > sum(index.samples for index in resumed.indices)


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ("quantiles = [95]", r"quantities.G.quantiles: .* For 95 %, write 0.95"),
        ("quantiles = [0]", "lies between 0 and 1"),
        ("quantiles = 1", "lies between 0 and 1"),
        ('exceeds = ["high"]', "quantities.G.exceeds"),
        ("exceeds = [nan]", "quantities.G.exceeds: the number is not finite"),
        ("exceeds = [[1]]", "quantities.G.exceeds: it must be a number"),
        ("rtol = 0", "a tolerance of 0 is never met"),
        ("atol = -1", "quantities.G.atol: it must be positive"),
    ],
)
def test_a_request_that_makes_no_sense_is_refused(tmp_path, new, message):
    with pytest.raises(mifem.InputError, match=message):
        problem_file(tmp_path, FILE.replace("quantiles = [0.9]", new))


def test_statistics_need_a_quantity_and_indices_need_inputs():
    with pytest.raises(mifem.InputError, match=r'no quantity "g"\. Did you mean "G"'):
        mifem.estimate(Lognormal(), statistics={"g": {"std": True}})
    endless = Lognormal()
    endless.length = None
    with pytest.raises(mifem.InputError, match="needs a finite length"):
        G_of(endless, {"sensitivity": True})
