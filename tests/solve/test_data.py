"""Random data in the equation and in the quantities, sample by sample."""

import re
from dataclasses import replace

import numpy as np
import pytest
import ufl
from data_cases import UNIFORM, on_another_mesh, with_fields, with_numbers
from helpers import CUBE, SQUARE, meshed, model_of, slope, torsion_problem, values_on
from ufl import ds, dx, grad, inner

import mifem_dolfinx as mifem
from mifem_dolfinx.solve.batched import solver

RANDOM = np.random.default_rng(0)
slow = pytest.mark.slow


def samples(problem, level, count=3, solver="batched", terms=40, head=None):
    """Returns the head of the order, some points, and the quantities at them."""
    with model_of(problem, solver, order=head) as model:
        points = np.random.default_rng(1).random((count, min(terms, model.length or terms)))
        values = model.evaluate((level,), points)
        assert model.facts((level,)).solver == ("petsc" if problem.family == "dg" else solver)
        return model.inputs.order.head, points, values


@pytest.mark.parametrize(
    "problem",
    [
        pytest.param(with_numbers(), id="numbers"),
        pytest.param(with_fields(), id="fields"),
        pytest.param(with_fields(degree=2), id="quadratic fields"),
        pytest.param(with_numbers(degree=3), id="cubic numbers", marks=slow),
        pytest.param(with_fields(degree=3), id="cubic fields", marks=slow),
    ],
)
def test_the_two_solvers_agree_on_every_kind_of_datum(problem, monkeypatch):
    head, _, reference = samples(problem, 2, solver="petsc")
    assert np.ptp(reference, axis=0).min() > 1e-3
    assert samples(problem, 2, head=head)[2] == pytest.approx(reference, rel=1e-8)
    monkeypatch.setattr(solver, "DIRECT_LIMIT", {2: (0,) * 4})
    assert samples(problem, 2, head=head)[2] == pytest.approx(reference, rel=1e-8)


@pytest.mark.parametrize(
    "changes",
    [{}, pytest.param({"degree": 2}, marks=slow), pytest.param({"family": "dg"}, marks=slow)],
    ids=str,
)
def test_a_sample_is_the_problem_with_the_values_of_its_numbers(changes):
    head, (point,), (values,) = samples(with_numbers(**changes), 1, count=1)
    numbers = dict(zip(head, (1 + point).tolist(), strict=True))

    def filled_in(text):
        return re.sub(r"\b[a-w]\b", lambda name: str(numbers.get(name[0], name[0])), text)

    fixed = with_numbers(filled_in, random={}, **changes)
    assert values_on(fixed, [1])[0, 0] == pytest.approx(values, rel=1e-8)


def test_all_that_enters_leaves_through_the_boundary_or_the_reaction():
    quantities = {"out": {"flux": "boundary"}, "reacted": {"integral": "c * (1 + y) * u"}}
    head, points, values = samples(with_numbers(quantities=quantities), 1)
    a, f, h = (1 + points[:, head.index(name)] for name in "afh")
    assert values.sum(axis=1) == pytest.approx(f / 2 - 1 + h / a, rel=1e-9)


@pytest.mark.parametrize("degree", [1, 2])
def test_formulas_in_the_position_and_the_inputs_keep_the_order_of_the_elements(degree):
    # u = exp(s x) sin y solves −Δu + exp(s y) u = f, with ∂u/∂x = s u on the right.
    u = "exp(s*x) * sin(y)"
    problem = mifem.Problem(
        mesh=SQUARE.mesh,
        degree=degree,
        grade_towards=[],
        random={"s": UNIFORM},
        coefficient=mifem.Coefficient(mean=1),
        reaction="exp(s*y)",
        load={"value": f"(1 - s**2 + exp(s*y)) * {u}"},
        robin={
            "on": "right",
            "transfer": "2 + sin(s*y)",
            "ambient": f"(1 + s/(2 + sin(s*y))) * {u}",
        },
        dirichlet=dict.fromkeys(["left", "bottom", "top"], u),
        quantities={"G": {"integral": "u * exp(-s*x)"}},
    )
    levels = [2, 3, 4] if degree == 1 else [1, 2, 3]
    errors = values_on(problem, levels, [[0.7]]).ravel() - (1 - np.cos(1))
    assert slope(0.5 ** np.array(levels), errors) == pytest.approx(2 * degree, abs=0.3)


def test_a_source_that_is_far_narrower_than_the_cells_keeps_its_mass():
    source = "exp(-((x - s/3)**2 + (y - 0.4)**2) / 0.02**2) / (pi * 0.02**2)"
    problem = torsion_problem(
        1, random={"s": UNIFORM}, load={"value": source}, quantities={"out": {"flux": "boundary"}}
    )
    assert values_on(problem, [0, 1, 3], RANDOM.random((8, 1))) == pytest.approx(1, abs=5e-3)


def test_a_form_of_ones_own_gives_what_the_tables_give():
    def bilinear(A, u, v, on):
        k, h = on.input("k"), on.input("h")
        return k * A * inner(grad(u), grad(v)) * dx + h / k * u * v * on.measure("right")

    def load(v, on):
        k, h = on.input("k"), on.input("h")
        heat = ufl.conditional(k > 1.5, on.field("h * x"), 2) * v * dx
        return heat + ufl.exp(h * on.x[1]) * h / k * v * on.measure("right")

    common = {"random": {"k": UNIFORM, "h": UNIFORM}, "dirichlet": {"left": "h"}}
    own = torsion_problem("1 + y", bilinear=bilinear, load=load, **common)
    tables = replace(
        torsion_problem(1, load={"value": "(k > 1.5) * h * x + (k <= 1.5) * 2"}, **common),
        coefficient=mifem.Coefficient(value="k * (1 + y)"),
        robin={"on": "right", "transfer": "h / k", "ambient": "exp(h * y)"},
    )
    head, points, values = samples(tables, 1, count=6)
    assert len(set(points[:, head.index("k")] > 0.5)) == 2
    assert samples(own, 1, count=6, head=head)[2] == pytest.approx(values, rel=1e-9)


def test_a_form_that_stays_nonlinear_in_the_inputs_goes_to_petsc():
    problem = torsion_problem(
        1, random={"s": UNIFORM}, load=lambda v, on: ufl.tanh(on.input("s")) * v * dx
    )
    result = mifem.estimate(problem, level=1, terms=1, samples=4, solver="batched")
    assert [index.solver for index in result.indices] == ["petsc"]
    assert "cannot be made linear" in result.warnings[0]
    values = values_on(problem, [1], [[0], [1]]).ravel()
    assert values[1] / values[0] == pytest.approx(np.tanh(2) / np.tanh(1))


def test_a_field_on_the_whole_boundary_counts_on_both_sides_of_a_corner_cell():
    problem = torsion_problem(
        1,
        random={"F": {"modes": ["x**3 + y"], "range": [1, 3]}},
        quantities={"G": lambda A, u, on: on.input("F") * ds},
    )
    assert values_on(problem, [2], [[0.5]]).item() == pytest.approx(2 * (1.5 + 2), rel=1e-4)


def test_a_random_load_alone_is_factorised_once():
    problem = torsion_problem(1, random={"q": UNIFORM}, load={"value": "q"})
    with model_of(problem) as model:
        points = RANDOM.random((100, 1))
        values = np.vstack([model.evaluate((2,), part) for part in np.split(points, 2)])
        assert model.levels[2,].solver.factorisations == 1
    assert np.ptp(values / (1 + points)) < 1e-14


def test_the_levels_below_a_mesh_follow_all_its_data(tmp_path):
    problem = on_another_mesh(with_fields(), meshed(tmp_path))
    with model_of(problem) as model:
        model.descend(np.inf)
        points = RANDOM.random((24, model.first_terms))
        fine, coarse = (model.evaluate((level,), points) for level in (0, -1))
    assert np.all(np.var(fine - coarse, axis=0) < 0.05 * np.var(fine, axis=0))


@slow
def test_the_two_solvers_agree_in_a_solid():
    problem = replace(with_fields(), mesh=CUBE.mesh, degree=2)
    problem = replace(problem, coefficient=mifem.Coefficient(value="K * s"))
    head, _, reference = samples(problem, 0, solver="petsc")
    assert samples(problem, 0, head=head)[2] == pytest.approx(reference, rel=1e-8)
