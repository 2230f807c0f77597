from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import LSHAPE, SQUARE, TORSION, for_seeds, hierarchy_of, torsion_problem, values_on
from scipy.linalg import expm
from scipy.special import exp1, zeta
from ufl import dx

import mifem_dolfinx as mifem
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.inputs.modes import wave_numbers
from mifem_dolfinx.inputs.outlook import ModeOutlook
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.problem.formula import evaluate
from mifem_dolfinx.solve.batched.lanes import LANES
from mifem_dolfinx.solve.batched.polynomials import PolynomialSum
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.values import SeriesValues, Sites


def expansion_of(problem):
    return Expansion(problem.coefficient, hierarchy_of(problem).mesh(0))


def exact_mean(j, triangle):
    """By Hermite–Genocchi, the mean of exp(z) for a linear z is twice its divided difference."""
    k1, k2 = wave_numbers(j)

    def mean_cosine(k):
        return 2 * expm(np.diag(1j * np.pi * triangle @ k) + np.eye(3, k=1))[0, 2].real

    return (mean_cosine([k1, -k2]) - mean_cosine([k1, k2])) / 2 / (k1**2 + k2**2) ** 2


def test_modes_are_ordered_by_the_sum_of_squares_then_by_k1():
    pairs = sorted(product(range(1, 80), repeat=2), key=lambda k: (k[0] ** 2 + k[1] ** 2, k[0]))
    assert pairs[:4] == [(1, 1), (1, 2), (2, 1), (2, 2)]
    assert [wave_numbers(j) for j in range(1, 4001)] == pairs[:4000]
    triples = sorted(product(range(1, 30), repeat=3), key=lambda k: (np.dot(k, k), k))
    assert [wave_numbers(j, 3) for j in range(1, 4001)] == triples[:4000]


@pytest.mark.parametrize("problem", [SQUARE, LSHAPE], ids=lambda problem: problem.name)
@pytest.mark.parametrize("level", [0, 2])
@pytest.mark.parametrize("j", [1, 2, 9, 64, 513, 4096])
def test_cell_means_are_exact_however_many_waves_a_cell_holds(problem, level, j):
    mesh = hierarchy_of(problem).mesh(level)
    triangles = mesh.points[mesh.cells]
    amplitude = np.sum(np.square(wave_numbers(j))) ** -2.0
    means = next(expansion_of(problem).discrete(range(j, j + 1), Cells.of(mesh), 1)).ravel()
    assert np.abs(means - [exact_mean(j, t) for t in triangles]).max() < 1e-9 * amplitude


def test_the_one_rule_that_a_mode_gets_on_a_large_graded_mesh_is_exact_too():
    mesh = hierarchy_of(LSHAPE).mesh(7)
    means = [m[0, ::211, 0] for m in expansion_of(LSHAPE).discrete(range(1, 65), Cells.of(mesh), 1)]
    for j in (1, 9, 64):
        exact = [exact_mean(j, triangle) for triangle in mesh.points[mesh.cells[::211]]]
        assert np.abs(means[j - 1] - exact).max() < 1e-8 * np.abs(exact).max()


@pytest.mark.parametrize("lanes", [1, LANES])
@pytest.mark.parametrize("mean", ["2 + x", [["2 + x", 0.1], [0.1, 3]]], ids=["scalar", "matrix"])
def test_polynomials_sum_the_modes_as_a_table_does(mean, lanes):
    family, terms = "sin(k1*x) * cos(k2*y) / (j + inside('probe'))", 150
    mesh = hierarchy_of(SQUARE).mesh(6)
    expansion = Expansion(mifem.Coefficient(mean=mean, family=family), mesh)
    cells = Cells.of(mesh)[np.random.default_rng(0).permutation(len(mesh.cells))]
    series = SeriesValues(expansion, Sites.of_coefficient(cells, 1))
    factors = np.random.default_rng(1).random((2, terms, lanes)) - 0.5
    sums = np.empty((2, series.size, lanes))
    summation = series.summation(terms)
    assert isinstance(summation, PolynomialSum)
    summation(factors, sums)
    # A part of the mesh has no ancestors, so its means come from rules.
    table = SeriesValues(expansion, Sites.of_coefficient(cells[:100], 1)).table(terms)
    found = sums.reshape(2, series.shape[0], -1, lanes)[:, :, :100].reshape(2, -1, lanes)
    assert found == pytest.approx(table[:, :1] + table[:, 1:] @ factors, abs=1e-8)


def test_a_modes_means_do_not_depend_on_the_order_of_requests():
    mesh = hierarchy_of(SQUARE).mesh(2)
    stepwise, at_once = (
        Discretisation(SQUARE, Inputs(SQUARE, mesh), mesh).coefficient.series for _ in range(2)
    )
    for terms in (3, 1, 8):
        stepwise.table(terms)
    assert np.array_equal(stepwise.table(20), at_once.table(40)[:, :21])


@pytest.mark.parametrize("terms", [0, 1, 10, 500, 5000])
def test_the_outlook_sizes_the_omitted_modes(terms):
    # Var[ω] = 1/12, a product of sines has mean square 1/4, and E[A]² = 1/4.
    amplitudes = np.sum(np.square([wave_numbers(j) for j in range(1, 60000)]), axis=1) ** -2.0
    expected = np.sum(amplitudes[terms:] ** 2) / 12
    outlook = ModeOutlook(expansion_of(SQUARE), hierarchy_of(SQUARE), 1)
    assert outlook.omitted(terms) == pytest.approx(expected, rel=0.2)


@pytest.mark.slow
def test_the_outlook_sees_a_mode_that_coarse_cells_average_out():
    problem = torsion_problem(1, lambda x: np.sin(64 * np.pi * x[0]))
    outlook = ModeOutlook(expansion_of(problem), hierarchy_of(problem), 1)
    share = 1 / 12 / 2
    assert [outlook.unresolved((level,), 1) for level in range(4)] == pytest.approx(
        [share] * 4, rel=0.15
    )
    assert abs(outlook.unresolved((9,), 1)) < share / 100
    assert outlook.unresolved((2,), 0) == 0
    assert outlook.omitted(1) == 0


@pytest.mark.parametrize(
    ("stated", "inverse_mean"),
    [
        ({"mean": 2, "range": [-1, 1]}, np.log(3) / 2),
        ({"mean": 0, "range": [1, 2]}, np.log(2)),  # positive only with its mode
        ({"mean": 1, "psi": "t**2"}, np.pi / 4),
        ({"mean": 1, "psi": lambda t: np.floor(2 * t)}, 3 / 4),
        ({"mean": 1, "psi": "-log(t)"}, np.e * exp1(1)),
        ({"law": "normal", "transform": "exp"}, np.exp(1 / 2)),
        ({"mean": 1, "transform": "exp"}, 2 * np.sinh(1 / 2) / np.e),
    ],
    ids=["range", "no mean", "psi", "two values", "exponential", "lognormal", "log-uniform"],
)
def test_each_law_against_a_closed_form(stated, inverse_mean):
    # A constant A gives E[G] = G(1) · E[1/A].
    problem = torsion_problem(1, coefficient=mifem.Coefficient(modes=[1], **stated), degree=2)
    G = mifem.estimate(problem).quantities["G"]
    assert abs(G.mean - TORSION * inverse_mean) <= G.error <= 1e-3 * G.mean


def test_factors_with_a_mean_in_an_endless_sum():
    # E[A] = Σ 1.5 / j³ = 1.5 ζ(3), of which the modes beyond a truncation hold a first-order part.
    coefficient = mifem.Coefficient(mean=0, family="1 / j**3", range=[1, 2])
    problem = torsion_problem(1, coefficient=coefficient, quantities={"A": lambda A, u, on: A * dx})
    A = mifem.estimate(problem, rtol=1e-4).quantities["A"]
    assert abs(A.mean - 1.5 * zeta(3)) <= A.error <= 1e-4 * A.mean


@pytest.mark.parametrize("transform", [None, "exp"])
def test_a_matrix_acts_as_a_matrix(transform):
    # For a constant A, u = x + 2y solves the problem, and A∇u leaves through the right side.
    mean, mode = np.array([[2, 0.5], [0.5, 1]]), np.array([[1, -1], [-1, 0.5]]) / 2
    problem = torsion_problem(
        1,
        coefficient=mifem.Coefficient(mean=mean, modes=[mode, 0.25], transform=transform),
        load=None,
        dirichlet={"boundary": "x + 2*y"},
        quantities={"flux": mifem.Flux("right")},
    )
    A = mean + 0.3 * mode - 0.1 * np.eye(2)
    expected = -((expm(A) if transform else A) @ [1, 2])[0]
    assert values_on(problem, [1], [[0.8, 0.1]]).item() == pytest.approx(expected, rel=1e-12)


def layers(mean, degree):
    quantities, ends = {"flux": mifem.Flux("right")}, {"left": 1, "right": 0}
    return torsion_problem(mean, load=None, dirichlet=ends, quantities=quantities, degree=degree)


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(("jump", "rtol"), [(0.2, 1e-3), (9, 0.1)])
@pytest.mark.parametrize(
    "place", [0.49, *(pytest.param(x, marks=pytest.mark.slow) for x in (0.3, 1 / 3, 0.77))]
)
def test_the_error_holds_when_a_jump_cuts_through_cells(place, jump, rtol, degree):
    result = mifem.estimate(layers(f"1 + {jump} * (x > {place})", degree), rtol=rtol)
    flux = result.quantities["flux"]
    assert abs(flux.mean - 1 / (place + (1 - place) / (1 + jump))) <= flux.error
    assert "jumps inside cells" in result.warnings[0]


@pytest.mark.parametrize("mean", ["1 + (x > 0.125)", lambda x: 1 + (x[0] > 0.125)])
def test_a_jump_that_finer_levels_follow_costs_nothing(mean):
    result = mifem.estimate(layers(mean, 1), rtol=1e-8)
    assert result.quantities["flux"].mean == pytest.approx(1 / (0.125 + 0.875 / 2), rel=1e-8)
    assert (result.converged, result.warnings) == (True, [])


@pytest.mark.parametrize(
    "barrier", ["(0.3 < x < 0.32)", "(0.3 < x < 0.302)", "exp(-((x - 0.3) / 0.004)^8)"]
)
def test_a_thin_barrier_that_the_levels_miss_is_in_the_error(barrier):
    problem = layers(f"1 - 0.99 * {barrier}", 1)
    x = (np.arange(10**6) + 0.5) / 10**6
    exact = 1 / np.mean(1 / evaluate(problem.coefficient.mean_field.entries, {"x": x}))
    flux = mifem.estimate(problem, N=4).quantities["flux"]
    assert 0.1 < abs(flux.mean - exact) <= flux.error


@pytest.mark.parametrize(("psi", "rtol"), [("9 * (t < 0.1)", 1e-3), ("900 * (t < 0.001)", 3e-2)])
def test_a_law_with_a_step_or_a_rare_value_does_not_fool_the_replicates(psi, rtol):
    # The flux is A itself, so E[flux] = 1.9.
    problem = replace(layers(1, 1), coefficient=mifem.Coefficient(mean=1, modes=[1], psi=psi))
    runs = [run.quantities["flux"] for run in for_seeds(problem, 20, rtol=rtol)]
    ratios = np.array([abs(run.mean - 1.9) / run.error for run in runs])
    assert np.sum(ratios <= 1) >= 17
    assert ratios.max() < 2
