"""Levels that the error indicator shapes."""

import json
import shutil
from dataclasses import replace
from math import exp, log, pi, sin
from pathlib import Path

import meshio
import numpy as np
import pytest
from helpers import (
    CUBE,
    LSHAPE,
    SQUARE,
    adapted_model,
    assert_holds,
    checkerboard,
    flow_problem,
    hierarchy_of,
    slope,
    torsion_problem,
)
from ufl import dx

import mifem_dolfinx as mifem
from benchmarks.faults import without_clocks
from mifem_dolfinx.commands import context
from mifem_dolfinx.fem import model as fem_model
from mifem_dolfinx.fem.marking import gain_of_adapting, halvings

STORED = Path(__file__).parents[1] / "stored"
BARRIER = mifem.Coefficient(
    mean="-7 * exp(-((x - 0.37) / 0.001)^2)", modes=[0.3], law="normal", transform="exp"
)
BARRIER_OUTFLOW = 0.5865595  # by quadrature across the layer


def cells_of(result):
    return [index.cells for index in result.indices if index.truncation == 0]


def errors_on(model, levels, true):
    values = [model.evaluate((level,), np.empty((1, 0)))[0, 0] for level in levels]
    return [model.expected_cells((level,)) for level in levels], np.subtract(values, true)


def test_even_errors_gain_nothing_and_uneven_ones_are_evened_out():
    assert gain_of_adapting(np.ones(100), order=1) == pytest.approx(1)
    assert gain_of_adapting(np.eye(100)[0], order=1) == pytest.approx(100)
    errors = np.repeat([1, 16, 256], 10).astype(float)
    assert halvings(errors, 1, share=0.1, least=0 * errors, most_cells=1e9)[::10].tolist() == [
        0,
        2,
        4,
    ]


def test_a_strong_singularity_converges_at_the_best_rate(tmp_path):
    # With regular levels its error falls like cells^(−0.13).
    with adapted_model(checkerboard(tmp_path, 100, deviation=0), 4) as model:
        cells, errors = errors_on(model, [2, 3, 4], 10)
    assert slope(cells, errors) < -0.9


@pytest.mark.parametrize("degree", [1, 2])
def test_a_point_value_converges_regularly_wherever_it_lies(degree):
    source = "2 * pi^2 * sin(pi*x) * sin(pi*y)"
    for x, y in np.random.default_rng(0).uniform(0.1, 0.9, (3, 2)).tolist():
        problem = torsion_problem(
            1,
            load=lambda v, on: on.field(source) * v * dx,
            quantities={"G": mifem.PointValue([x, y])},
            degree=degree,
        )
        with adapted_model(problem, 5) as model:
            cells, errors = errors_on(model, [2, 3, 4, 5], sin(pi * x) * sin(pi * y))
            bounds = np.array([model.step_to(level).after.bound[0] for level in (2, 3, 4, 5)])
        assert slope(cells, bounds) == pytest.approx(-degree, abs=0.2)
        assert np.all(np.abs(errors) <= bounds)


@pytest.mark.parametrize("name", ["square", "lshape", "cookies"])
def test_a_smooth_or_graded_problem_keeps_its_regular_levels(name):
    problem = mifem.load_problem(name)
    cells, regular = cells_of(mifem.estimate(problem, rtol=3e-3)), hierarchy_of(problem)
    assert cells == [len(regular.mesh(level).cells) for level in range(len(cells))]


def test_the_slow_rate_of_the_coarsest_levels_is_not_continued_for_ever():
    # From 48 to 384 tetrahedra the error falls by 0.46, and later by 1/4. So the error of a level
    # is a third of the step to it, where the first ratio would give five times that on level 4.
    problem = replace(mifem.load_problem("cube"), degree=1, coefficient=mifem.Coefficient(mean=0.5))
    with adapted_model(problem, 4) as model:
        _, (coarser, finer) = errors_on(model, [3, 4], 0)
        (forecast,) = model.step_to(4).after.signed
    assert 1 < forecast / ((finer - coarser) / 3) < 2


@pytest.mark.parametrize(
    ("options", "changes"),
    [({"N": 2}, {}), ({"rtol": 2.0}, {"grade_towards": []})],
    ids=["-N", "grade_towards"],
)
def test_prescribed_meshes_stay_and_the_bar_still_knows_their_error(tmp_path, options, changes):
    result = mifem.estimate(checkerboard(tmp_path, 10, **changes), **options)
    cells = cells_of(result)
    assert cells == [cells[0] * 4**level for level in range(len(cells))]
    assert_holds(result, 10**0.5 * exp(0.3**2 / 4))


@pytest.mark.parametrize("limit", ["budget", "memory"])
def test_a_run_that_stops_on_a_limit_knows_of_a_barrier_that_it_has_not_resolved(
    limit, monkeypatch
):
    if limit == "memory":
        monkeypatch.setattr(context, "spare_memory", lambda *_: 5e6)
    result = mifem.estimate(
        flow_problem(BARRIER), rtol=1e-4, budget=0.2 if limit == "budget" else None
    )
    assert result.limit == limit
    assert_holds(result, BARRIER_OUTFLOW)


@pytest.mark.parametrize("options", [{"method": "mlmc"}, {"method": "mc"}, {"solver": "petsc"}])
def test_every_method_and_solver_runs_on_adapted_levels(tmp_path, options):
    result = mifem.estimate(checkerboard(tmp_path, 30), rtol=0.1, **options)
    assert result.converged
    assert_holds(result, 30**0.5 * exp(0.3**2 / 4))


def test_a_singularity_beyond_double_precision_ends_the_run_with_a_true_bar(tmp_path):
    result = mifem.estimate(checkerboard(tmp_path, 1000, deviation=0), rtol=1e-3)
    assert result.limit == "precision"
    assert_holds(result, 1000**0.5)


def test_an_interface_that_only_the_samples_have_is_refined(tmp_path):
    result = mifem.estimate(checkerboard(tmp_path, 1, deviation=1.2), rtol=2e-2)
    assert cells_of(result)[-1] < 20_000
    assert_holds(result, exp(1.2**2 / 4))


def test_a_well_in_a_field_of_waves(tmp_path):
    (tmp_path / "well.geo").write_text("""SetFactory("OpenCASCADE");
        Circle(1) = {0, 0, 0, 1}; Circle(2) = {0, 0, 0, 1e-3}; Curve Loop(1) = {1};
        Curve Loop(2) = {2}; Plane Surface(1) = {1, 2};
        Physical Curve("left") = {1}; Physical Curve("right") = {2};
    """)
    field = mifem.Covariance(kind="gaussian", variance=0.3, length=1e3)  # so it is one factor
    coefficient = mifem.Coefficient(covariance=field, transform="exp")
    result = mifem.estimate(flow_problem(coefficient, mesh=tmp_path / "well.geo"), rtol=2e-2)
    assert_holds(result, exp(0.15) * 2 * pi / log(1e3))


def test_tetrahedra_get_degree_2_unless_the_problem_states_one():
    unstated = torsion_problem(1, 1, mesh=CUBE.mesh)
    assert unstated.degree == 1
    assert mifem.estimate(unstated, rtol=0.1).settings["degree"] == 2
    assert mifem.estimate(replace(unstated, degree=1), rtol=0.1).settings["degree"] == 1
    assert mifem.estimate(unstated, N=0).indices[0].dofs == 1
    assert mifem.estimate(LSHAPE, rtol=0.1).settings["degree"] == 1


@pytest.mark.slow
def test_a_folder_keeps_its_meshes_apart_from_those_of_the_papers_estimator(tmp_path, monkeypatch):
    problem, folder = checkerboard(tmp_path, 30), tmp_path / "out"
    loose = mifem.estimate(problem, rtol=0.1, output=folder, fields=True)
    fixed, fresh = (mifem.estimate(problem, N=2, sampler="sobol", output=f) for f in (folder, None))
    assert fixed.reused == 0
    assert without_clocks(fixed.to_dict()) == without_clocks(fresh.to_dict())
    assert len(meshio.read(folder / "fields.vtu").cells[0]) == cells_of(loose)[-1]

    strict = mifem.estimate(problem, rtol=0.02, output=folder)
    assert strict.reused >= sum(index.samples for index in loose.indices)
    monkeypatch.setattr(fem_model, "indicate", None)  # all that it gave is stored
    again = mifem.estimate(problem, rtol=0.1, output=folder, fields=True)
    assert without_clocks(again.to_dict()) == without_clocks(loose.to_dict())


def test_a_folder_of_format_1_keeps_its_regular_meshes(tmp_path):
    folder = shutil.copytree(STORED / "format-1" / "plate", tmp_path / "plate")
    stored = json.loads((folder / "result.json").read_text())
    problem, sampler = mifem.load_problem(folder / "plate.toml"), stored["settings"]["sampler"]
    result = mifem.estimate(problem, rtol=3e-2, sampler=sampler, seed=stored["seed"], output=folder)
    cells, regular = cells_of(result), hierarchy_of(problem)
    assert cells == [len(regular.mesh(level).cells) for level in range(len(cells))]


@pytest.mark.slow
def test_the_mesh_command_shows_the_levels_of_a_run(mifem_command, tmp_path):
    (tmp_path / "point.toml").write_text("""
        mesh = { builtin = "square" }
        coefficient = { mean = 1, modes = ["x"] }
        load = { value = 1 }
        quantities.G.point = [0.3, 0.4]
    """)
    run = mifem.estimate(mifem.load_problem(tmp_path / "point.toml"), rtol=1e-2)
    shown = json.loads(mifem_command("mesh point.toml --levels 2 --json", cwd=tmp_path).stdout)
    assert [level["cells"] for level in shown["levels"]] == cells_of(run)[:3]
    assert [level["adapted"] for level in shown["levels"]] == [False, True, True]
    regular = json.loads(mifem_command("mesh point.toml --regular --json", cwd=tmp_path).stdout)
    coarsest = len(hierarchy_of(SQUARE).mesh(0).cells)
    assert [level["cells"] for level in regular["levels"]] == [coarsest * 4**n for n in range(5)]
