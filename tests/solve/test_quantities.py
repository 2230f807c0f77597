"""Loads and quantities of a problem file, against closed forms."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import for_seeds, problem_file, values_on

import mifem_dolfinx as mifem

LAYERS = """
[mesh]
builtin = "{mesh}"
[coefficient]
mean = 0
modes = ["x < 0.5", "x > 0.5"]
range = [1, 3]
[dirichlet]
left = 1
right = 0
[quantities]
outflow.flux = "right"
inflow.flux = "left"
middle.point = [0.5, 0.3, 0]
current.integral = "-dot(A * grad(u), {east})"
"""


@pytest.mark.parametrize(
    ("mesh", "family", "degree"),
    [
        ("square", "lagrange", 1),
        ("square", "lagrange", 3),
        ("square", "dg", 1),
        ("cube", "lagrange", 2),
    ],
)
def test_each_sample_of_a_layered_medium_is_exact(tmp_path, mesh, family, degree):
    # Two layers in a row conduct 2ab / (a + b).
    east, (a, b) = [1, 0, 0] if mesh == "cube" else [1, 0], (1.2, 2.8)
    problem = problem_file(tmp_path, LAYERS.format(mesh=mesh, east=east))
    found = values_on(replace(problem, family=family, degree=degree), [1], [[0.1, 0.9]]).ravel()
    flux = 2 * a * b / (a + b)
    assert found == pytest.approx([flux, -flux, a / (a + b), flux], rel=1e-10)


def test_the_mean_flux_of_a_layered_medium(tmp_path):
    nodes, weights = np.polynomial.legendre.leggauss(30)
    a, b = np.meshgrid(nodes + 2, nodes + 2)
    flux = weights @ (2 * a * b / (a + b)) @ weights / 4
    problem = problem_file(tmp_path, LAYERS.format(mesh="square", east=[1, 0]))
    runs = for_seeds(problem, 20, rtol=1e-4)
    # With no bias to spare, a 95 % interval misses more than 3 of 20 only once in 60 trials.
    assert (
        sum(abs(r.quantities["outflow"].mean - flux) <= r.quantities["outflow"].error for r in runs)
        >= 17
    )
    assert {index.solver for run in runs for index in run.indices} == {"batched"}


# u = x (1 − x) + y, which quadratic elements hold exactly.
PARABOLA = """
[mesh]
builtin = "square"
[element]
degree = 2
[coefficient]
mean = 3
[[load]]
value = 2
[[load]]
value = "4"
on = "all"
[[load]]
value = "3 * y"
on = "top"
[dirichlet]
left = "y"
right = "y"
bottom = "x * (1 - x)"
[quantities]
"""
CLOSED_FORMS = {
    "point = [0.3, 0.45]": 0.66,
    "point = [1, 1]": 1,
    'flux = "right"': 3,
    'flux = "bottom"': 3,
    'integral = "2 * u - 1"': 1 / 3,
    'integral = "u**2"': 1 / 30 + 1 / 6 + 1 / 3,
    'integral = "u / A"': 2 / 9,
    'integral = "dot(A * grad(u), grad(u))"': 4,
    'integral = "u * floor(2 * y)"': 1 / 12 + 3 / 8,
    'integral = "floor(2 * (u - x * (1 - x)) - 1)"': -1 / 2,
    'integral = "(u > -1) + max(u, 5, x)"': 6,
    "integral = \"u * inside('probe')\"": 1 / 24 + 3 / 16,
    'integral = "u * (x < 0.3)"': 0.045 - 0.009 + 0.15,
    'integral = "u * (x < 0.49)", over = "diagonal"': 2**0.5 * (0.49 - 0.49**3 / 3),
    'integral = "u * (x + y < 0.3)", over = "boundary"': 0.045 - 0.009 + 0.045,
    'integral = "u", over = "diagonal"': 2**0.5 * 2 / 3,
    'integral = "A * u * x", over = "top"': 3 * (1 / 12 + 1 / 2),
    'integral = "u * exp(-((x - 0.3)^2 + (y - 0.6)^2) / 1e-4) / (pi * 1e-4)"': 0.81 - 5e-5,
}


def test_every_kind_of_quantity_on_an_exact_solution(tmp_path):
    lines = [f"q{number} = {{ {text} }}" for number, text in enumerate(CLOSED_FORMS)]
    problem = problem_file(tmp_path, PARABOLA + "\n".join(lines))
    for solver in ("batched", "petsc"):
        found = dict(zip(CLOSED_FORMS, values_on(problem, [0], solver=solver).ravel(), strict=True))
        assert found == pytest.approx(CLOSED_FORMS, rel=1e-7)


def test_a_small_source_is_not_missed_by_coarse_cells(tmp_path):
    # All that a source of radius 0.01 gives off leaves through the boundary.
    text = """
    mesh.builtin = "square"
    coefficient.mean = 1
    load.value = "(x - 0.31)^2 + (y - 0.57)^2 < 1e-4"
    quantities.out.flux = "boundary"
    """
    found = values_on(problem_file(tmp_path, text), range(4)).ravel()
    assert found == pytest.approx(np.full(4, np.pi * 1e-4), rel=1e-5)


@pytest.mark.parametrize(
    ("mesh", "load", "total", "accuracy"),
    [
        ("square", 'value = "(x < 0.3) * (y > 0.137)"', 0.3 * 0.863, 1e-6),
        ("square", 'value = "y < 0.49", on = "left"', 0.49, 1e-7),
        ("cube", 'value = "x + y + z < 0.7"', 0.7**3 / 6, 1e-6),
        ("cube", 'value = "x^2 + y^2 + z^2 < 0.3"', np.pi / 6 * 0.3**1.5, 1e-3),  # as it warns
        ("cube", 'value = "y^2 + z^2 < 0.3", on = "left"', np.pi / 4 * 0.3, 1e-6),
    ],
)
@pytest.mark.slow
def test_a_load_that_jumps_inside_cells_is_integrated_on_every_level(
    tmp_path, mesh, load, total, accuracy
):
    # An error that coarse levels share would show in no difference.
    text = f"""
    mesh.builtin = "{mesh}"
    coefficient.mean = 1
    load = {{ {load} }}
    dirichlet.right = 0
    quantities.out.flux = "right"
    """
    found = values_on(problem_file(tmp_path, text), range(2)).ravel()
    assert found == pytest.approx([total, total], rel=accuracy)


INLET = """
mesh.builtin = "square"
coefficient.mean = 1
dirichlet = {{ left = "{left}", right = 0 }}
quantities.G = {{ {quantity} }}
"""


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    ("left", "mean"),
    [("0.2 < y < 0.6", 0.4), ("1 + (0.27 < y < 0.28)", 1.01), ("cos(32*pi*y)^2", 0.5)],
)
def test_dirichlet_values_between_the_nodes_count(tmp_path, left, mean, degree):
    # Between insulated sides, the flux is the mean of the values on the left.
    problem = problem_file(tmp_path, INLET.format(left=left, quantity='flux = "right"'))
    found = values_on(replace(problem, degree=degree), range(3)).ravel()
    assert found == pytest.approx(np.full(3, mean), rel=1e-9)


@pytest.mark.parametrize(
    ("condition", "area"), [("u > 0.7", 0.3), ("u > 0.99", 0.01), ("0.58 < u < 0.6", 0.02)]
)
def test_the_error_holds_for_a_threshold_on_u(tmp_path, condition, area):
    # u = 1 − x
    problem = problem_file(tmp_path, INLET.format(left=1, quantity=f'integral = "{condition}"'))
    result = mifem.estimate(problem, rtol=0.2)
    assert abs(result.quantities["G"].mean - area) <= result.quantities["G"].error
    assert "switches inside cells" in result.warnings[0]
