"""Runs on a mesh that is fine already: levels below it, its bias alone, and `refine = false`."""

import json
from dataclasses import replace
from math import exp, log, pi

import pytest
import pyvista
from helpers import (
    SQUARE,
    TORSION,
    assert_holds,
    checkerboard,
    flow_problem,
    lognormal,
    meshed,
    problem_file,
    torsion_problem,
    values_on,
)
from scipy.special import ndtr
from ufl import conditional, dx, max_value

import mifem_dolfinx as mifem
from mifem_dolfinx.estimator import bias, diagonal, search
from mifem_dolfinx.solve.below import interpolation

ROUGH = lognormal(kind="exponential", variance=1, length=0.3)
ROUGH_OUTFLOW = 1.1332  # from a resistor network on grids of up to 256², to ± 0.0005


@pytest.fixture
def fine(tmp_path):
    """Returns a square of 3,700 triangles, which has one level below it."""
    return meshed(tmp_path)


@pytest.fixture
def alone(monkeypatch):
    """Makes level 1 count as dear, as it is on a mesh with ten times the cells."""
    monkeypatch.setattr(search, "_DEAR_FIRST_STEP", 0)


def levels_of(result):
    return sorted({index.level for index in result.indices})


def test_a_large_mesh_is_not_refined_and_has_most_samples_on_a_few_hundred_unknowns(tmp_path):
    result = mifem.estimate(torsion_problem(1, 1, mesh=meshed(tmp_path, size=0.0055)), rtol=1e-3)
    assert_holds(result, log(3) * TORSION)
    lowest, *others = result.indices
    assert levels_of(result) == [-3, -2, -1, 0]
    assert lowest.dofs <= 400
    assert lowest.samples > sum(index.samples for index in others)


@pytest.mark.parametrize(
    "options",
    [{}, {"method": "mlmc"}, {"solver": "petsc"}, {"sampler": "plain"}, {"sampler": "symmetric"}],
    ids=str,
)
def test_every_method_sampler_and_solver_has_the_mean_and_the_variance(fine, alone, options):
    # A = exp(Σ ξⱼ / j²) is lognormal with the log-variance π⁴ / 90, and is the outflow.
    series = mifem.Coefficient(family="1 / j^2", law="normal", transform="exp")
    result = mifem.estimate(flow_problem(series, mesh=fine), rtol=1e-2, **options)
    v = pi**4 / 90
    assert levels_of(result) == [-1, 0]
    assert_holds(result, exp(v / 2))
    assert result.quantities["G"].variance == pytest.approx(exp(2 * v) - exp(v), rel=0.1)


def test_plain_monte_carlo_and_the_fixed_estimators_have_no_levels_below(fine):
    problem = torsion_problem(1, 1, mesh=fine)
    for options in ({"rtol": 0.05, "method": "mc"}, {"N": 1}):
        assert levels_of(mifem.estimate(problem, **options))[0] >= 0


def test_a_tolerance_that_level_0_misses_adds_finer_levels(fine, alone):
    result = mifem.estimate(torsion_problem(1, 1, mesh=fine), rtol=5e-4)
    assert result.converged
    assert levels_of(result)[0] < 0 < levels_of(result)[-1]
    assert_holds(result, log(3) * TORSION)


def bars(result, true):
    G = result.quantities["G"]
    return abs(G.mean - true) / G.error


def test_a_singularity_counts_several_times_where_no_finer_level_measures_it(
    tmp_path, alone, monkeypatch
):
    problem = checkerboard(tmp_path, 1000, deviation=0, size=0.025)
    assert bars(mifem.estimate(problem, atol=1e3), 1000**0.5) < 1
    monkeypatch.setattr(bias, "_SINGULAR_FACTOR", 0)
    assert bars(mifem.estimate(problem, atol=1e3), 1000**0.5) > 1


def test_pilot_samples_that_miss_the_quantity_do_not_vouch_for_level_0(fine, alone):
    # u < 0.074 / A, so the excess is zero for both pilots, which have A = 1 ± 0.4.
    excess = {"G": lambda A, u, on: max_value(u - 0.13, 0) * dx}
    result = mifem.estimate(torsion_problem(1, 1, mesh=fine, quantities=excess), rtol=0.3)
    assert levels_of(result)[-1] > 0


@pytest.mark.slow
def test_an_event_that_no_representative_cell_sees_is_not_taken_for_impossible(fine):
    # u = x (1 − x) / (2A) with A = exp(ξ), so the event ξ < −2.5 is u > e^2.5 x (1 − x) / 2.
    def event(A, u, on):
        x, spot = on.x[0], on.field("(abs(x - 0.5) < 0.004) * (abs(y - 0.53) < 0.004)")
        return conditional(u > exp(2.5) * x * (1 - x) / 2, spot, 0) / 0.008**2 * dx

    factor = mifem.Coefficient(modes=[1], law="normal", transform="exp")
    ends = {"left": 0, "right": 0}
    problem = torsion_problem(1, mesh=fine, coefficient=factor, dirichlet=ends)
    result = mifem.estimate(replace(problem, quantities={"G": event}), atol=4e-3)
    assert result.indices[0].mean["G"] == 0, "the spot has to lie off the representative cells"
    assert_holds(result, ndtr(-2.5))


def test_a_rough_field_is_corrected_on_level_0_alone(fine, alone):
    result = mifem.estimate(flow_problem(ROUGH, mesh=fine), rtol=5e-3)
    assert (levels_of(result), result.converged) == ([-1, 0], True)
    assert result.quantities["G"].extrapolated < 0  # the elements are too stiff
    assert_holds(result, ROUGH_OUTFLOW)


@pytest.mark.slow
def test_waves_that_do_not_fit_across_a_strip_say_little_of_those_that_do(tmp_path, monkeypatch):
    # One cell across, the strip responds to the last waves of level 0 like a rod.
    strip = meshed(tmp_path, "Rectangle(1) = {0, 0, 0, 1, 0.006};", size=0.01)
    problem = flow_problem(lognormal(kind="exponential", variance=1, length=0.03), mesh=strip)
    refined = mifem.estimate(problem, rtol=5e-3).quantities["G"]
    monkeypatch.setattr(search, "_DEAR_FIRST_STEP", 0)
    monkeypatch.setattr(search, "_MOST_LEVELS", 0)

    def holds():
        G = mifem.estimate(problem, rtol=1e-2).quantities["G"]
        return abs(G.mean - refined.mean) < G.bias

    assert holds()
    monkeypatch.setattr(diagonal, "_gap_to_the_bulk", lambda means, measured, bulk: 0 * bulk)
    assert not holds()


def test_the_fields_have_the_levels_below(fine, alone, tmp_path):
    # u = 5 + x + x (1 − x) / (2A), where A = 1 + ω.
    problem = torsion_problem(1, 1, mesh=fine, dirichlet={"left": 5, "right": 6})
    result = mifem.estimate(problem, atol=1e-4, fields=True, output=tmp_path / "out")
    assert (levels_of(result), result.warnings) == ([-1, 0], [])
    grid = pyvista.read(tmp_path / "out" / "fields.vtu")
    x = grid.points[:, 0]
    parabola, variance = x * (1 - x) / 2, 4 / 3 - log(3) ** 2
    assert grid["mean"] == pytest.approx(5 + x + log(3) * parabola, abs=1e-2 / 8)
    assert grid["variance"] == pytest.approx(variance * parabola**2, abs=0.05 * variance / 64)


def test_a_resumed_run_keeps_its_samples_unless_the_levels_below_have_changed(
    fine, alone, tmp_path, monkeypatch
):
    problem, options = flow_problem(ROUGH, mesh=fine), {"rtol": 1e-2, "output": tmp_path / "out"}
    first, again = mifem.estimate(problem, **options), mifem.estimate(problem, **options)
    assert again.quantities == first.quantities
    assert again.reused >= sum(index.samples for index in first.indices)
    monkeypatch.setattr(interpolation, "_DAMPING", 0.02)
    changed = mifem.estimate(problem, **options)
    assert changed.quantities == mifem.estimate(problem, rtol=1e-2).quantities
    assert any("levels below the mesh have changed" in note for note in changed.warnings)


def test_without_refinement_the_mean_is_that_of_the_mesh(tmp_path):
    problem = torsion_problem(1, 1, refine=False)
    result = mifem.estimate(problem, rtol=1e-4)
    assert_holds(result, log(3) * values_on(problem, [0]).item())
    assert (levels_of(result), result.converged) == ([0], True)
    assert any("its bias is left out" in note for note in result.warnings)


def test_without_refinement_the_truncation_still_counts(fine):
    series = mifem.Coefficient(family="1 / j", law="normal", transform="exp")
    result = mifem.estimate(flow_problem(series, mesh=fine, refine=False), rtol=2e-2)
    assert levels_of(result) == [-1, 0]
    assert result.quantities["G"].truncation_bias > 0
    assert_holds(result, exp(pi**2 / 12))


def test_without_refinement_waves_go_on_beyond_those_that_the_cells_resolve():
    # The integral of A has the mean exp(1/2) on any mesh, but only with the whole variance.
    mass = {"G": lambda A, u, on: A * u * dx}
    stated = {"dirichlet": {"left": 1, "right": 1}, "quantities": mass, "refine": False}
    assert_holds(mifem.estimate(flow_problem(ROUGH, **stated), rtol=2e-2), exp(0.5))


UNREFINED = """[mesh]\nbuiltin = "square"\nrefine = {}\n[coefficient]\nmean = 1\nmodes = [1]
[[load]]\nvalue = 1\n[quantities.G]\nintegral = "u"\n"""


def test_what_needs_finer_levels_refuses_a_mesh_that_is_the_model(tmp_path, mifem_command):
    problem = problem_file(tmp_path, UNREFINED.format("false"))
    for options in ({"N": 2}, {"level": 1, "terms": 1, "samples": 2}):
        with pytest.raises(mifem.InputError, match=r"mesh\.refine is false"):
            mifem.estimate(problem, **options)
    assert "mesh.refine is false" in mifem_command("rates problem.toml", cwd=tmp_path).stderr
    shown = json.loads(mifem_command("mesh problem.toml --json", cwd=tmp_path).stdout)
    assert [row["level"] for row in shown["levels"]] == [0]
    with pytest.raises(mifem.InputError, match=r"mesh\.refine: it must be true or false"):
        problem_file(tmp_path, UNREFINED.format('"no"'))


def test_a_folder_knows_whether_its_mesh_was_the_model(tmp_path):
    mifem.estimate(replace(SQUARE, refine=False), rtol=0.1, output=tmp_path)
    with pytest.raises(mifem.InputError, match=r"differ in mesh\.refine"):
        mifem.estimate(SQUARE, rtol=0.1, output=tmp_path)
