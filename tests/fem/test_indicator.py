"""The error indicator against true errors."""

from dataclasses import replace
from math import exp, pi, sin, tanh

import numpy as np
import pytest
import ufl
from helpers import CUBE, TORSION, assert_holds, flow_problem, model_of, torsion_problem
from scipy.integrate import quad
from ufl import dx, grad, inner

import mifem_dolfinx as mifem
from mifem_dolfinx.inputs.pilots import pilot_factors

ENDS = {"left": 0, "right": 0}


def measured(problem, level):
    """Returns the quantity on a regular level, and what the indicator says of that level."""
    with model_of(problem) as model:
        model.prepare(level, 0, lambda work: work(), {}, lambda: None)
        (value,) = model.evaluate((level,), np.empty((1, 0)))[0]
        return value, model.step_to(level).after


def sine_problem(quantity, **changes):
    """u = sin πx sin πy, with A = 1."""
    source = "2 * pi^2 * sin(pi*x) * sin(pi*y)"
    stated = {"load": lambda v, on: on.field(source) * v * dx, "quantities": {"G": quantity}}
    return torsion_problem(1, **stated | changes)


def with_drift(A, u, v, on):
    return (A * inner(grad(u), grad(v)) + 4 * u.dx(0) * v) * dx


def with_reaction(A, u, v, on):
    return (A * inner(grad(u), grad(v)) + 100 * u * v) * dx


CASES = {
    "an integral": (torsion_problem(1), TORSION),
    "degree 2": (sine_problem(lambda A, u, on: u * dx, degree=2), 4 / pi**2),
    "a square": (sine_problem(lambda A, u, on: u**2 * dx), 1 / 4),
    "a point": (sine_problem(mifem.PointValue([0.3, 0.6])), sin(0.3 * pi) * sin(0.6 * pi)),
    "a flux": (flow_problem(mifem.Coefficient(mean="3*x", transform="exp")), 3 / (1 - exp(-3))),
    "a drift": (
        torsion_problem(1, bilinear=with_drift, dirichlet=ENDS),
        (1 / 4 + 1 / np.expm1(4)) / 4,
    ),
    "a reaction": (
        torsion_problem(1, bilinear=with_reaction, dirichlet=ENDS),
        (1 - tanh(5) / 5) / 100,
    ),
    "discontinuous elements": (torsion_problem(1, family="dg"), TORSION),
}


@pytest.mark.parametrize("name", CASES)
def test_it_finds_the_error_of_a_smooth_solution(name):
    problem, true = CASES[name]
    value, error = measured(problem, 3)
    assert error.signed == pytest.approx(true - value, rel=0.2)
    assert error.bound >= 0.8 * abs(true - value)
    assert error.unresolved < 0.02 * error.resolved


@pytest.mark.parametrize("degree", [3, pytest.param(4, marks=pytest.mark.slow)])
def test_it_finds_the_error_of_high_degrees(degree):
    value, error = measured(sine_problem(lambda A, u, on: u * dx, degree=degree), 1)
    assert 0.7 < error.signed / (4 / pi**2 - value) < 1.1  # smoothing leaves out a part of it


def test_it_finds_the_error_in_3d():
    source = "3 * pi^2 * sin(pi*x) * sin(pi*y) * sin(pi*z)"
    problem = torsion_problem(1, mesh=CUBE.mesh, load=lambda v, on: on.field(source) * v * dx)
    value, error = measured(problem, 1)
    assert error.signed == pytest.approx(8 / pi**3 - value, rel=0.2)


@pytest.mark.parametrize("level", [0, 2, 4])
@pytest.mark.parametrize(("depth", "axis"), [(-7, "x"), (-3, "x"), (6, "y")])
def test_it_finds_a_thin_layer_that_no_element_feels(depth, axis, level):
    def A(x):
        return exp(depth * exp(-(((x - 0.37) / 0.001) ** 2)))

    power = -1 if axis == "x" else 1  # layers conduct in series across the flow
    true = quad(lambda x: A(x) ** power, 0, 1, points=[0.365, 0.37, 0.375])[0] ** power
    log_A = f"{depth} * exp(-(({axis} - 0.37) / 0.001)^2)"
    value, error = measured(flow_problem(mifem.Coefficient(mean=log_A, transform="exp")), level)
    assert abs(true - value) / 1.5 <= error.bound <= 3 * abs(true - value)


LAYERS = {
    "as a field": lambda on: on.field("1 - 0.99 * exp(-((x - 0.37) / 0.001)^2)"),
    "in UFL": lambda on: 1 - 0.99 * ufl.exp(-(((on.x[0] - 0.37) / 0.001) ** 2)),
    "as a condition": lambda on: ufl.conditional(abs(on.x[0] - 0.37) < 1.4e-4, 0.01, 1),
}


@pytest.mark.parametrize("name", LAYERS)
def test_it_finds_a_thin_layer_in_a_users_form(name):
    def form(A, u, v, on):
        return (1 + on.inside("all")) * LAYERS[name](on) * inner(A * grad(u), grad(v)) * dx

    value, error = measured(flow_problem(mifem.Coefficient(mean=0.5), bilinear=form), 1)
    assert value > 0.998  # the elements feel it by its volume at most
    assert 0.02 < error.bound < 0.06  # each adds about 0.028 to the resistance


def test_it_finds_a_narrow_source_that_the_rule_of_a_users_form_misses():
    def load(v, on):
        return ufl.exp(-((on.x[0] - 0.37) ** 2) / 1e-4) * v * dx

    value, error = measured(torsion_problem(1, load=load, dirichlet=ENDS), 1)
    true = 0.01 * pi**0.5 * 0.37 * 0.63 / 2
    assert abs(true - value) > 0.1 * true
    assert error.signed == pytest.approx(true - value, rel=0.3)


def random_source(width, y):
    """A narrow source of mass 1 at (s, y), of which the share 1 − s leaves on the left."""
    source = f"exp(-((x - s)^2 + (y - {y})^2) / {width**2}) / {pi * width**2}"
    return torsion_problem(
        1,
        random={"s": {"law": "uniform", "range": [0.399, 0.401]}},
        load={"value": source},
        dirichlet=ENDS,
        quantities={"G": {"flux": "left"}},
        degree=2,
    )


@pytest.mark.parametrize(("width", "y"), [(0.02, 0.41), (0.01, 0.37)])
def test_it_finds_the_error_of_the_rule_for_a_random_source(width, y):
    # The adjoint 1 − x is in the space, so the rule alone makes the flux differ from 1 − s.
    with model_of(random_source(width, y)) as model:
        model.prepare(0, 1, lambda work: work(), {}, lambda: None)
        pilots = pilot_factors(model.inputs, 1, scales=True)
        errors = 1 - pilots - model.levels[0,].evaluate(pilots)
        assert abs(errors.mean()) > 1e-7
        assert model.step_to(0).after.signed == pytest.approx(errors.mean(), rel=0.05)


@pytest.mark.parametrize("rtol", [1e-3, 1e-6])
def test_the_bar_covers_that_error(rtol):
    assert_holds(mifem.estimate(random_source(0.02, 0.41), rtol=rtol), 0.6)


def test_it_finds_a_thin_layer_in_one_direction_of_a_matrix():
    A = [["1 - 0.99 * (abs(x - 0.37) < 0.001)", 0], [0, 1]]
    value, error = measured(flow_problem(mifem.Coefficient(mean=A)), 1)
    assert value - 1 / (1 + 0.002 * 99) <= error.bound


def test_it_finds_the_error_of_a_quantity_whose_adjoint_vanishes():
    # The derivative of the energy vanishes where the boundary values alone drive u.
    energy = {"G": lambda A, u, on: inner(grad(u), grad(u)) * dx}
    problem = flow_problem(mifem.Coefficient(mean=1), quantities=energy)
    value, error = measured(replace(problem, dirichlet={"boundary": "exp(x) * sin(y)"}), 2)
    assert 0.5 <= error.bound / abs(value - (exp(2) - 1) / 2) <= 3


@pytest.mark.parametrize(
    ("quantity", "true"),
    [
        (lambda A, u, on: ufl.conditional(u > 0.5, 1, 0) * dx, 0.5),
        (lambda A, u, on: (u**2 - (1 - u) ** 2 + 1) * dx, 1),
    ],
    ids=["a threshold", "a square"],
)
def test_an_infinite_energy_does_not_keep_a_nonlinear_quantity_from_converging(quantity, true):
    # The boundary values jump at two corners, and u(x, y) = 1 − u(y, x).
    sides = {"left": 1, "top": 1, "right": 0, "bottom": 0}
    problem = flow_problem(mifem.Coefficient(mean=1), dirichlet=sides, quantities={"G": quantity})
    result = mifem.estimate(problem, rtol=5e-3)
    assert result.converged
    assert_holds(result, true)


def test_a_threshold_behind_a_barrier_gets_a_wide_bar():
    barrier = mifem.Coefficient(mean="-7 * exp(-((x - 0.37) / 0.001)^2)", transform="exp")
    area = {"G": lambda A, u, on: ufl.conditional(u > 0.5, 1, 0) * dx}
    G = mifem.estimate(flow_problem(barrier, quantities=area), N=3).quantities["G"]
    assert 0.1 < abs(G.mean - 0.37) <= G.error


def test_a_run_goes_on_without_it_and_says_so():
    def form(A, u, v, on):
        if u.ufl_element().embedded_superdegree > 1:
            raise ValueError("only for linear elements")
        return A * inner(grad(u), grad(v)) * dx

    result = mifem.estimate(torsion_problem(1, bilinear=form), rtol=1e-3)
    assert "without the error indicator" in result.warnings[0]
    assert abs(result.quantities["G"].mean - TORSION) <= result.quantities["G"].error
