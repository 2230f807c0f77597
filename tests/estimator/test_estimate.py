import json
from math import ceil, log

import numpy as np
import pytest
from helpers import TORSION, for_seeds, torsion_problem

import mifem_dolfinx as mifem
from benchmarks.faults import without_clocks
from benchmarks.references import REFERENCES

SQUARE = mifem.load_problem("square")


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["plain", "symmetric"])
@pytest.mark.parametrize("name", ["square", "lshape"])
def test_the_error_holds_the_reference_and_is_not_much_larger(name, sampler):
    mean, _, variance = REFERENCES[name]["G"]
    problem = mifem.load_problem(name)
    runs = [run.quantities["G"] for run in for_seeds(problem, 8, N=6, sampler=sampler)]
    true, reported = np.array([(abs(run.mean - mean), run.error) for run in runs]).T
    assert np.all(true <= reported)
    assert reported.mean() < 5 * true.mean()
    assert np.mean([run.variance for run in runs]) == pytest.approx(variance, rel=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("sampler", ["plain", "symmetric"])
def test_the_standard_error_matches_the_scatter_between_seeds(sampler):
    runs = [run.quantities["G"] for run in for_seeds(SQUARE, 50, N=3, sampler=sampler)]
    reported = np.sqrt(np.mean([run.standard_error**2 for run in runs]))
    assert reported == pytest.approx(np.std([run.mean for run in runs], ddof=1), rel=0.4)


@pytest.mark.parametrize("sampler", ["plain", "symmetric"])
def test_a_spatially_constant_coefficient(sampler):
    # A = 1 + ω gives E[G] = G(1) · E[1/A] = G(1) · ln 3, and E[1/A²] = 4/3.
    result = mifem.estimate(torsion_problem(1, 1), N=5, sampler=sampler)
    G = result.quantities["G"]
    # Each of the six levels adds a standard error of about 0.07 % with the plain rule.
    assert abs(G.mean - TORSION * log(3)) <= G.error < 0.01 * G.mean
    assert G.variance == pytest.approx(TORSION**2 * (4 / 3 - log(3) ** 2), rel=0.02)
    assert {index.truncation for index in result.indices} == {0}


def test_the_bias_allows_for_a_mode_that_no_level_has_seen():
    # Thin layers with A = 1 + 1.8 ω sin(256πx) conduct worse than their mean. Homogenised, they
    # have ⟨1/A⟩⁻¹ = √(1 − (1.8ω)²) across and 1 along, and to first order G follows the average.
    problem = torsion_problem(1, lambda x: 1.8 * np.sin(256 * np.pi * x[0]))
    across = np.sqrt(1 - np.linspace(-0.9, 0.9, 1001) ** 2)
    homogenised = TORSION * np.mean(2 / (1 + across))
    G = mifem.estimate(problem, N=4).quantities["G"]
    assert 0.05 * TORSION < homogenised - G.mean <= G.error


@pytest.mark.parametrize(
    ("name", "sampler", "m", "terms"),
    [
        ("square", "plain", 3, [1, 2, 4, 8, 16]),
        ("square", "symmetric", 3, [1, 2, None, 3, 4]),  # s₂ = s₁, so D is zero
        ("lshape", "plain", 8 / 3, [1, 3, 7, 16, 41]),
        ("lshape", "symmetric", 8 / 3, [1, 2, 3, 4, 7]),
    ],
)
def test_the_papers_schedules(name, sampler, m, terms):
    result = mifem.estimate(mifem.load_problem(name), N=4, sampler=sampler)
    assert [(i.level, i.truncation, i.terms, i.samples) for i in result.indices] == [
        (level, nu, terms[nu], ceil(2 ** (m * (4 - level - nu))))
        for level in range(5)
        for nu in range(5 - level)
        if terms[nu]
    ]
    assert result.work == sum(i.samples * i.cells * i.terms for i in result.indices)
    assert result.quantities["G"].mean == pytest.approx(sum(i.mean["G"] for i in result.indices))


def test_one_level_reports_its_sampling_error_and_no_bias():
    result = mifem.estimate(SQUARE, level=2, terms=8, samples=20001, seed=3)
    (index,), G = result.indices, result.quantities["G"]
    assert (index.cells, index.dofs, index.terms, index.samples) == (128, 49, 8, 20001)
    assert G.standard_error == pytest.approx((G.variance / 20001) ** 0.5)
    assert G.half_width == pytest.approx(1.96 * G.standard_error, rel=1e-3)
    assert (G.bias, G.error) == (None, None)


@pytest.mark.parametrize("options", [{"N": 0}, {"level": 1, "terms": 2, "samples": 1}])
def test_one_sample_has_unknown_errors(options):
    stored = json.loads(json.dumps(mifem.estimate(SQUARE, **options).to_dict(), allow_nan=False))
    G = stored["quantities"]["G"]
    assert G.pop("mean") > 0
    assert set(G.values()) == {None}
    assert stored["indices"][0]["variance"] == {"G": None}


def test_the_seed_decides_the_result():
    a, b, c = (without_clocks(mifem.estimate(SQUARE, N=3, seed=s).to_dict()) for s in (1, 1, 2))
    assert a == b
    assert a["quantities"] != c["quantities"]


def test_both_solvers_see_the_same_samples():
    petsc, batched = (mifem.estimate(SQUARE, N=3, solver=name) for name in ("petsc", "batched"))
    assert {index.solver for index in petsc.indices} == {"petsc"}
    for a, b in zip(petsc.indices, batched.indices, strict=True):
        assert a.mean["G"] == pytest.approx(b.mean["G"], abs=1e-9 * REFERENCES["square"]["G"].mean)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"N": -1}, "-N must be a whole number"),
        ({"N": 2.5}, "-N must be a whole number"),
        ({"N": True}, "-N must be a whole number"),
        ({"seed": -1}, "--seed"),
        ({"seed": None}, "--seed"),
        ({"sampler": "halton"}, "plain, symmetric"),
        ({"solver": "lu"}, "auto, petsc, batched"),
        ({"level": 1}, "add --terms and --samples"),
        ({"level": 1, "terms": 1, "samples": 0}, "--samples"),
        ({"N": 2, "level": 1, "terms": 1, "samples": 1}, "-N"),
        ({"rtol": -1}, "--rtol must be a positive number"),
        ({"atol": float("nan")}, "--atol must be a positive number"),
        ({"budget": 0}, "--budget must be a positive number"),
        ({"rtol": 0}, "never met"),
        ({"N": 3, "rtol": 0.1}, "-N and --rtol"),
        ({"N": 3, "method": "mlmc"}, "needs --rtol"),
        ({"rtol": 0.1, "max_memory": 0.01}, "memory"),
        ({"N": 40}, r"9.67e\+24 cells.*GB"),
        ({"N": np.int8(100), "sampler": "plain"}, "too large"),
        ({"N": 10**400}, "too large"),
        ({"level": 30, "terms": 1, "samples": 1}, "GB"),
        ({"level": 0, "terms": 10**12, "samples": 1}, "GB"),
        ({"level": 0, "terms": 1, "samples": 10**20}, "years"),
        ({"level": 0, "terms": 1, "samples": 10**400}, "too large"),
    ],
)
def test_bad_requests_name_their_cause(options, cause):
    with pytest.raises(mifem.InputError, match=cause):
        mifem.estimate(SQUARE, **options)


def test_more_terms_than_the_expansion_has_are_refused():
    with pytest.raises(mifem.InputError, match="has only 1"):
        mifem.estimate(torsion_problem(1, 1), level=0, terms=2, samples=1)
