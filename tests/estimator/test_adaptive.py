from dataclasses import replace
from math import log

import numpy as np
import pytest
from helpers import TORSION, torsion_problem
from scipy.stats import binom

import mifem_dolfinx as mifem
from benchmarks.coverage import trials
from benchmarks.models import CASES, Exponential

SQUARE = mifem.load_problem("square")


def misses(name, seeds, **options):
    true, error, allowed = np.transpose(trials(name, range(seeds), **options))
    assert np.all(error <= allowed)
    assert np.all(true <= 2.5 * error)
    return np.sum(true > error)


def allowed_misses(seeds):
    """A 95 % bound misses more often than this in one trial of a hundred."""
    return binom.ppf(0.99, seeds, 0.05)


@pytest.mark.parametrize("seeds", [3, pytest.param(8, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", CASES)
def test_the_error_bar_holds_in_each_hard_case(name, seeds):
    assert misses(name, seeds) <= allowed_misses(seeds)


@pytest.mark.parametrize("sampler", ["plain", "symmetric", "sobol"])
@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_the_error_bar_holds_for_every_method_and_sampler(method, sampler):
    assert misses("finite expansion", 6, method=method, sampler=sampler) <= allowed_misses(6)


def test_a_clean_rate_is_continued_beyond_the_last_level():
    # With no randomness, the levels after L add −0.5 · 4^−L exactly.
    result = mifem.estimate(Exponential(amplitude=np.zeros_like), rtol=1e-5)
    G, last = result.quantities["G"], max(index.level for index in result.indices)
    assert G.extrapolated == pytest.approx(-0.5 * 4.0**-last)
    assert abs(G.mean - 1) <= G.error <= 1e-5 < abs(G.extrapolated)


@pytest.mark.parametrize("options", [{"N": 4}, {"rtol": 1e-2, "method": "mc"}], ids=str)
def test_the_paper_s_estimator_and_plain_monte_carlo_are_not_extrapolated(options):
    result = mifem.estimate(Exponential(), **options)
    G = result.quantities["G"]
    assert G.extrapolated is None
    assert G.mean == pytest.approx(sum(index.mean["G"] for index in result.indices), rel=1e-14)


@pytest.mark.parametrize("name", ["square", "lshape"])
def test_the_built_ins_meet_their_references(name):
    assert misses(name, 2) == 0


def test_the_baselines_have_one_truncation():
    mlmc, mc = (mifem.estimate(SQUARE, rtol=3e-3, method=m).indices for m in ("mlmc", "mc"))
    assert [index.level for index in mlmc] == list(range(len(mlmc)))
    assert len({index.terms for index in mlmc}) == len(mc) == 1
    assert mc[0].level >= 4


def test_a_baseline_with_no_tolerance_gets_the_default_one():
    assert mifem.estimate(SQUARE, method="mlmc").settings["rtol"] == 1e-3


def test_no_sample_is_thrown_away_and_fine_levels_get_few():
    model = Exponential()
    result = mifem.estimate(model, rtol=1e-3, sampler="plain")
    solves = sum(i.samples * 2 ** ((i.level > 0) + (i.truncation > 0)) for i in result.indices)
    assert model.evaluations == solves
    finest = mifem.estimate(mifem.load_problem("lshape"), rtol=1e-3).indices[-1]
    assert finest.cells > 20_000
    assert finest.samples <= 16


def test_random_samples_are_allocated_as_the_root_of_variance_over_cost():
    model = Exponential(length=1)
    indices = mifem.estimate(model, rtol=5e-4, sampler="plain").indices[:4]
    costs = [sum(model.cost((k,), 1) for k in {i.level, max(i.level - 1, 0)}) for i in indices]
    ratios = [i.samples / (i.variance["G"] / c) ** 0.5 for i, c in zip(indices, costs, strict=True)]
    assert max(ratios) < 1.4 * min(ratios)


def test_sobol_points_save_most_of_the_work():
    sobol, plain = (
        mifem.estimate(Exponential(), rtol=5e-4, sampler=s).modelled_seconds
        for s in ("sobol", "plain")
    )
    assert sobol < plain / 5


class Pair(mifem.Model):
    """A smooth quantity, and a rougher one that is a billion times its own spread."""

    quantities, length = ("smooth", "shifted"), 3
    parts = (
        Exponential(length=3),
        Exponential(length=3, mesh_error=lambda level: 0.1 * 3.0**-level, offset=-1e9),
    )
    cost = parts[0].cost

    def evaluate(self, level, points):
        return np.column_stack([part.evaluate(level, points) for part in self.parts])


@pytest.mark.parametrize("sampler", ["plain", "symmetric", "sobol"])
def test_each_quantity_meets_the_tolerance_and_has_its_variance(sampler):
    runs = [mifem.estimate(Pair(), atol=1e-3, sampler=sampler, seed=s) for s in range(6)]
    for name, part in zip(Pair.quantities, Pair.parts, strict=True):
        found = [run.quantities[name] for run in runs]
        assert sum(abs(G.mean - part.mean) > G.error for G in found) <= allowed_misses(6)
        assert max(G.error for G in found) <= 1e-3
        # No tolerance controls the variance: a single run gives it to a few per cent.
        assert np.mean([G.variance for G in found]) == pytest.approx(part.variance, rel=0.03)


@pytest.mark.parametrize("directions", [0, pytest.param(3, marks=pytest.mark.slow)])
def test_any_number_of_directions(directions):
    model = Exponential(directions=directions, length=2)
    result = mifem.estimate(model, rtol=1e-2)
    assert abs(result.quantities["G"].mean - model.mean) <= result.quantities["G"].error
    assert {len(index.level) for index in result.indices} == {directions}
    assert result.work is None


def test_nothing_is_missing_from_a_short_sum_without_levels():
    model = Exponential(directions=0, length=2)
    G = mifem.estimate(model, N=4).quantities["G"]
    assert G.bias == G.truncation_bias == 0
    assert abs(G.mean - model.mean) <= 4 * G.standard_error


def test_a_finite_element_mode_that_comes_late_is_found():
    problem = torsion_problem(1, *[0] * 60, 1)
    for coefficient in (problem.coefficient, mifem.Coefficient(mean=1, family="j == 61")):
        G = mifem.estimate(replace(problem, coefficient=coefficient), rtol=3e-3).quantities["G"]
        assert abs(G.mean - TORSION * log(3)) <= G.error <= 3e-3 * G.mean


def test_a_problem_with_no_randomness():
    G = mifem.estimate(torsion_problem(1), rtol=1e-3).quantities["G"]
    assert abs(G.mean - TORSION) <= G.error <= 1e-3 * G.mean
    assert G.standard_error == G.variance == 0


def test_a_mean_of_zero_asks_for_an_absolute_tolerance():
    result = mifem.estimate(CASES["zero mean"].model, rtol=1e-3)
    assert (result.converged, result.limit) == (False, "zero_mean")
    assert "--atol" in result.warnings[0]
    assert abs(result.quantities["G"].mean) <= result.quantities["G"].error


def test_a_tolerance_below_rounding_is_given_up():
    model = Exponential(amplitude=np.zeros_like, length=1)
    model.cost = lambda level, terms: 1e-6
    result = mifem.estimate(model, rtol=1e-17)
    assert (result.converged, result.limit) == (False, "precision")
    assert abs(result.quantities["G"].mean - 1) <= result.quantities["G"].error < 1e-14


@pytest.mark.parametrize("method", ["mimc", "mlmc", "mc"])
def test_a_budget_gives_the_best_estimate_with_its_error(method):
    model = Exponential()
    alone = mifem.estimate(model, budget=0.3, method=method)
    capped = mifem.estimate(model, budget=0.3, rtol=1e-12, method=method)
    assert (alone.converged, capped.converged, capped.limit) == (True, False, "budget")
    for G in (alone.quantities["G"], capped.quantities["G"]):
        assert abs(G.mean - model.mean) <= 2 * G.error  # the clock picks the samples


def test_the_memory_limits_the_levels_and_the_error_says_so():
    model = Exponential(length=2, mesh_error=lambda level: 0.5 * 2.5**-level)
    model.memory = lambda level, terms: 1e18 * (level[0] > 4)
    result = mifem.estimate(model, rtol=1e-5)
    G = result.quantities["G"]
    assert (result.limit, max(index.level for index in result.indices)) == ("memory", 4)
    assert 0.4 * 2.5**-4 < abs(G.mean - model.mean) <= G.error < 2.5**-4 * 1.5


@pytest.mark.parametrize(
    ("change", "error", "cause"),
    [
        ({"evaluate": lambda level, t: t[:1, 0]}, mifem.InputError, "shape"),
        ({"evaluate": lambda level, t: t[:, 0] * np.nan}, mifem.SolverError, "sample 0 .*finite"),
        ({"cost": lambda level, terms: 0}, mifem.InputError, "not positive"),
    ],
)
def test_a_faulty_model_is_named(change, error, cause):
    model = Exponential()
    vars(model).update(change)
    with pytest.raises(error, match=cause):
        mifem.estimate(model, rtol=0.1)
