"""Contrasts at which rounding spoils the matrix, and solvers that fail."""

import numpy as np
import pytest
from helpers import CUBE, flow_problem, model_of, values_on

import mifem_dolfinx as mifem
from mifem_dolfinx.solve import petsc
from mifem_dolfinx.solve.batched import iterative, solver

POINTS = [[0.1], [0.5], [0.9]]


def block(contrast, **changes):
    """The middle half of the flow has this A, times a factor between 0.5 and 1.5."""
    A = f"(1 - (abs(x - 0.5) < 0.25) + {contrast} * (abs(x - 0.5) < 0.25))"
    return flow_problem(mifem.Coefficient(mean=A, modes=[A]), **changes)


@pytest.mark.parametrize("name", ["batched", "petsc"])
@pytest.mark.parametrize("contrast", [1e8, 1e12, 1e15, 1e20, 1e-12])
def test_any_contrast_gives_the_outflow_of_layers_in_series(name, contrast):
    true = (0.5 + np.array(POINTS)) / (0.5 + 0.5 / contrast)
    for found in values_on(block(contrast), [1, 3, 6], POINTS, name):
        assert found == pytest.approx(true, rel=2e-6)


def test_only_a_floating_conductor_is_solved_twice():
    for contrast, twice in {1e12: True, 1e-12: False}.items():
        with model_of(block(contrast)) as model:
            model.evaluate((2,), np.array(POINTS))
            assert model.levels[2,].fallback.has_solved == twice


@pytest.mark.parametrize(
    "changes",
    [{"degree": 2}, {"family": "dg"}, pytest.param({"mesh": CUBE.mesh}, id="solid")],
    ids=str,
)
def test_a_floating_conductor_with_other_elements(changes):
    (found,) = values_on(block(1e11, **changes), [2], POINTS)
    assert found == pytest.approx(1 + 2 * np.array(POINTS), rel=2e-6)


@pytest.mark.parametrize(
    ("name", "module", "setting"),
    [
        ("batched", iterative, {"_MAX_ITERATIONS": 2}),
        ("batched", iterative, {"_RTOL_IF_LIFTED": 1e-9, "_TRUE_RTOL": 0, "_GUESS_SLACK": 1}),
        ("petsc", petsc, {"_MAX_ITERATIONS": 2}),
    ],
    ids=["batched", "batched, with a strict check", "petsc"],
)
def test_a_sample_that_fails_is_solved_again_whatever_its_company(
    name, module, setting, monkeypatch
):
    problem = flow_problem(mifem.Coefficient(mean=1, modes=["sin(5 * x * y)"]))
    points = np.random.default_rng(0).random((11, 1))
    (true,) = values_on(problem, [4], points)
    monkeypatch.setitem(solver.DIRECT_LIMIT, 2, (0, 0, 0, 0))
    for attribute, value in setting.items():
        monkeypatch.setattr(module, attribute, value)
    with model_of(problem, name) as model:
        together, alone = model.evaluate((4,), points), model.evaluate((4,), points[9:10])
    assert together == pytest.approx(true, rel=1e-8)
    assert alone == together[9]


def test_a_wrong_solution_that_passes_for_converged_is_caught_by_its_residual(monkeypatch):
    # A cycle that sees only a millionth of the residual tells the iteration that it is done.
    problem = flow_problem(mifem.Coefficient(mean=1, modes=["sin(5 * x * y)"]))
    points = np.array([[0.1], [0.499], [0.9]])  # at 0.5 the initial guess would be the solution
    (true,) = values_on(problem, [4], points)
    monkeypatch.setitem(solver.DIRECT_LIMIT, 2, (0, 0, 0, 0))
    with model_of(problem) as model:
        monkeypatch.setattr(model.levels[4,].solver._cycle, "descend", lambda rho: None)
        assert model.evaluate((4,), points) == pytest.approx(true, rel=1e-8)
