from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
from helpers import CUBE, LSHAPE, SQUARE, TORSION, model_of, slope, torsion_problem
from petsc4py import PETSc
from ufl import dx, grad, inner

import mifem_dolfinx as mifem
from mifem_dolfinx.errors import SampleError
from mifem_dolfinx.solve.batched.solver import DIRECT_LIMIT

SOLVERS = ["petsc", "batched"]


def values(problem, solver, level, points):
    with model_of(problem, solver) as model:
        return model.evaluate((level,), points)


def random_points(samples, terms):
    return np.random.default_rng(0).random((samples, terms))


@contextmanager
def petsc_options(**settings):
    options = PETSc.Options("mifem_")
    for name, value in settings.items():
        options[name] = value
    try:
        yield
    finally:
        for name in settings:
            del options[name]


@pytest.mark.parametrize(
    ("problem", "level"),
    [(SQUARE, level) for level in range(7)] + [(LSHAPE, level) for level in (0, 1, 3, 5, 6, 7)],
    ids=lambda value: getattr(value, "name", value),
)
def test_the_solvers_agree_per_sample(problem, level):
    points = np.vstack([random_points(9, 11), np.zeros(11), np.ones(11)])
    batched, petsc = (values(problem, solver, level, points) for solver in ("batched", "petsc"))
    assert np.abs(batched / petsc - 1).max() < 1e-9
    assert np.ptp(petsc) > 0.05 * petsc.mean()


def test_the_levels_above_cover_both_batched_methods():
    with model_of(SQUARE) as model:
        for level in (5, 6):
            model.evaluate((level,), random_points(1, 1))
        assert model.facts((5,)).dofs <= DIRECT_LIMIT[2][0] < model.facts((6,)).dofs


@pytest.mark.parametrize("level", [2, 6])
def test_the_solvers_agree_on_another_form_with_high_contrast_and_two_quantities(level):
    problem = replace(
        torsion_problem(1, lambda x: 1.998 * (x[0] < 0.5), lambda x: 1e-3 * x[1]),
        bilinear=lambda A, u, v, _: (
            A * (inner(grad(u), grad(v)) + u.dx(0) * v.dx(0) + 5 * u * v) * dx
        ),
        quantities={
            "G": lambda A, u, _: u * dx,
            "H": lambda A, u, on: on.x[0] * u * on.measure("probe"),
        },
    )
    points = np.vstack([random_points(3, 2), [0, 1], [1, 0]])
    batched, petsc = (values(problem, solver, level, points) for solver in ("batched", "petsc"))
    assert batched.shape == (5, 2)
    assert np.abs(batched / petsc - 1).max() < 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_line_load_on_one_unknown(solver):
    # With A = ½ the stiffness is 2, the load is √2/4, and the hat's integral over the probe 1/24.
    assert values(SQUARE, solver, 0, np.empty((1, 0))) == pytest.approx(2**0.5 / 192, rel=1e-13)


@pytest.mark.parametrize("solver", SOLVERS)
def test_the_error_in_a_known_integral_falls_like_h_squared(solver):
    levels = np.arange(2, 7)
    with model_of(torsion_problem(1), solver) as model:
        errors = [model.evaluate((level,), np.empty((1, 0))).item() - TORSION for level in levels]
    assert slope(0.5**levels, errors) == pytest.approx(2, abs=0.03)


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("level", [2, 6])
@pytest.mark.parametrize("unit", [1e-30, 1e30])
def test_units_do_not_matter(solver, level, unit):
    points = random_points(2, 1)
    plain = values(torsion_problem(1, lambda x: x[0]), solver, level, points)
    scaled = values(torsion_problem(unit, lambda x: unit * x[0]), solver, level, points)
    assert np.abs(scaled * unit / plain - 1).max() < 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("level", [2, 6])
def test_a_sample_has_the_same_bits_in_any_batch(solver, level):
    points = random_points(19, 6)
    with model_of(SQUARE, solver) as model:
        together = model.evaluate((level,), points)
        backwards = model.evaluate((level,), points[::-1])[::-1]
    assert np.array_equal(together, backwards)
    assert np.array_equal(together[12:13], values(SQUARE, solver, level, points[12:13]))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("level", [1, 5])
def test_a_coefficient_that_is_not_positive_is_named(solver, level):
    points = np.full((20, 1), 0.6)
    points[11] = -1  # no real sample can, or the problem would have been refused
    with pytest.raises(SampleError, match="not positive") as caught:
        values(torsion_problem(1, lambda x: x[0]), solver, level, points)
    assert caught.value.row == 11


def test_a_coefficient_that_overflows_stops_the_run_and_is_named():
    coefficient = mifem.Coefficient(modes=[300], law="normal", transform="exp")
    with pytest.raises(mifem.SolverError, match=r"sample \d+ of index \(0, 0\).*not positive"):
        mifem.estimate(torsion_problem(1, coefficient=coefficient), level=0, terms=1, samples=1000)


ROUGH = mifem.Coefficient(family="3 * sin(j*x + j*j*y + z) / j", law="normal", transform="exp")
MATRIX = mifem.Coefficient(mean=[["2 + x", 0.5], [0.5, 1]], modes=["y", [[0.5, "x/2"], ["x/2", 0]]])


@pytest.mark.parametrize(
    ("mesh", "coefficient", "degree", "level"),
    [
        (SQUARE.mesh, ROUGH, 1, 2),
        (SQUARE.mesh, ROUGH, 1, 6),
        (SQUARE.mesh, MATRIX, 2, 1),
        (SQUARE.mesh, MATRIX, 2, 5),
        pytest.param(SQUARE.mesh, SQUARE.coefficient, 3, 5, marks=pytest.mark.slow),
        (CUBE.mesh, ROUGH, 1, 3),
        (CUBE.mesh, CUBE.coefficient, 2, 2),
    ],
    ids=["rough", "rough fine", "matrix", "matrix fine", "cubic", "rough solid", "quadratic solid"],
)
def test_the_solvers_agree_on_flows_and_give_the_same_bits_in_any_order(
    mesh, coefficient, degree, level
):
    problem = torsion_problem(
        1,
        mesh=mesh,
        coefficient=coefficient,
        degree=degree,
        dirichlet={"left": "1 + y", "right": 0, "top": "2 - 2*x"},
        quantities={
            "G": lambda A, u, on: u * dx,
            "point": mifem.PointValue([0.3, 0.6, 0.2 * (mesh == CUBE.mesh)]),
            "flux": mifem.Flux("right"),
        },
    )
    points, found = random_points(3, 2), []
    for solver in SOLVERS:
        with model_of(problem, solver) as model:
            found.append(model.evaluate((level,), points))
            assert np.array_equal(model.evaluate((level,), points[::-1])[::-1], found[-1])
            assert model.facts((level,)).solver == solver
    assert np.abs(found[0] / found[1] - 1).max() < 1e-9


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_level_without_unknowns(solver, tmp_path):
    (tmp_path / "two.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};'
        "Transfinite Curve{:} = 2; Transfinite Surface{1};"
    )
    problem = torsion_problem(1, 1, mesh=tmp_path / "two.geo", dirichlet={"boundary": "x"})
    assert values(problem, solver, 0, random_points(3, 1)) == pytest.approx(np.full((3, 1), 0.5))


@pytest.mark.parametrize(
    "settings",
    [{"ksp_type": "preonly", "pc_type": "cholesky"}, {"pc_type": "icc"}, {"ksp_type": "gmres"}],
    ids=str,
)
def test_petsc_options_change_the_method_but_not_the_answer(settings):
    points = random_points(3, 4)
    with petsc_options(**settings):
        theirs = values(SQUARE, "petsc", 3, points)
    ours = values(SQUARE, "petsc", 3, points)
    assert not np.array_equal(theirs, ours)
    assert np.abs(theirs / ours - 1).max() < 1e-9


@pytest.mark.parametrize(
    ("settings", "cause"),
    [({"ksp_max_it": 2}, "after 2 iterations"), ({"ksp_type": "preonly"}, "relative residual")],
)
def test_a_solve_that_does_not_converge_stops_the_run(settings, cause):
    with petsc_options(**settings), pytest.raises(mifem.SolverError, match=f"sample 0 .*{cause}"):
        mifem.estimate(SQUARE, level=3, terms=2, samples=3, solver="petsc")


def test_a_loose_tolerance_is_obeyed_with_a_warning():
    def run():
        return mifem.estimate(SQUARE, level=3, terms=2, samples=3, solver="petsc")

    with petsc_options(ksp_rtol=0.1):
        loose = run()
    assert "-mifem_ksp_rtol 0.1" in loose.warnings[0]
    assert run().warnings == []
    assert abs(loose.quantities["G"].mean / run().quantities["G"].mean - 1) > 1e-6


def test_an_unknown_petsc_type_is_bad_input():
    with petsc_options(pc_type="magic"), pytest.raises(mifem.InputError, match="magic"):
        mifem.estimate(SQUARE, level=1, terms=1, samples=1, solver="petsc")


@pytest.mark.parametrize("level", [2, 7])
def test_auto_takes_the_batched_solver_even_for_one_solve(level):
    result = mifem.estimate(SQUARE, level=level, terms=1, samples=1)
    assert result.indices[0].solver == "batched"


@pytest.mark.slow
@pytest.mark.parametrize("fill", [128, 255])
def test_tiny_levels_do_not_depend_on_stray_memory(python, fill):
    # With this variable, glibc fills the memory that it hands out and takes back.
    script = """
from helpers import *
for _ in range(3):
    a, b = (values_on(SQUARE, range(4), [[0.1], [0.8]], solver) for solver in ("petsc", "batched"))
    assert np.abs(a / b - 1).max() < 1e-9
"""
    process = python("-c", script, cwd=Path(__file__).parents[1], MALLOC_PERTURB_=fill)
    assert process.returncode == 0, process.stderr


def test_units_do_not_matter_to_discontinuous_elements():
    plain, scaled = (
        values(torsion_problem(unit, family="dg"), "petsc", 2, np.empty((1, 0)))
        for unit in (1, 1e-20)
    )
    assert scaled * 1e-20 == pytest.approx(plain, rel=1e-9)
