"""Convergence rates for a manufactured solution, and closed forms on curved domains."""

from dataclasses import replace

import numpy as np
import pytest
import ufl
from helpers import CUBE, SQUARE, problem_file, slope, torsion_problem, values_on

import mifem_dolfinx as mifem


def manufactured(dim, **changes):
    """u = exp(x) cos(y + z), with A = 2 + xy, its value on two sides and its flux on the others."""

    def exact(on):
        return ufl.exp(on.x[0]) * ufl.cos(sum(on.x[i] for i in range(1, dim)))

    def load(v, on):
        flow = (2 + on.x[0] * on.x[1]) * ufl.grad(exact(on))
        sides = ["right", "top"] + ["front", "back"] * (dim == 3)
        inflow = (ufl.dot(flow, on.normal) * v * on.measure(side) for side in sides)
        return sum(inflow, -ufl.div(flow) * v * ufl.dx)

    def energy(A, u, on):
        error = ufl.grad(u - exact(on))
        return ufl.dot(error, error) * ufl.dx(degree=2 * changes["degree"] + 2)

    return torsion_problem(
        "2 + x*y",
        mesh=SQUARE.mesh if dim == 2 else CUBE.mesh,
        load=load,
        dirichlet=dict.fromkeys(["left", "bottom"], "exp(x) * cos(y + z)"),
        quantities={"energy": energy},
        **changes,
    )


COSTLY = [(2, "dg", 3, (2, 3)), (2, "dg", 4, (2, 3)), (3, "lagrange", 4, (0, 1))]
COSTLY += [(3, "dg", 1, (2, 3)), (3, "dg", 3, (0, 1)), (3, "dg", 4, (0, 1))]


@pytest.mark.parametrize(
    ("dim", "family", "degree", "levels"),
    [(2, "lagrange", p, (2, 3)) for p in (1, 2, 3, 4)]
    + [(2, "dg", 1, (2, 3)), (2, "dg", 2, (2, 3)), (3, "dg", 2, (0, 1))]
    + [(3, "lagrange", 1, (2, 3)), (3, "lagrange", 2, (1, 2)), (3, "lagrange", 3, (0, 1))]
    + [pytest.param(*case, marks=pytest.mark.slow) for case in COSTLY],
    ids=str,
)
def test_the_squared_error_in_energy_falls_like_h_to_twice_the_degree(dim, family, degree, levels):
    errors = values_on(manufactured(dim, family=family, degree=degree), levels).ravel()
    assert slope(0.5 ** np.array(levels), errors) == pytest.approx(2 * degree, rel=0.05)


@pytest.mark.parametrize("family", ["lagrange", "dg"])
@pytest.mark.parametrize(("degree", "levels"), [(1, (3, 4)), (2, (2, 3)), (3, (1, 2))])
def test_a_flux_and_an_integral_have_twice_the_order(family, degree, levels):
    # A = 1 + 3x gives u = 1 − log(1 + 3x) / log 4, and the flux 3 / log 4.
    quantities = {"flux": mifem.Flux("right"), "G": lambda A, u, on: u * ufl.dx}
    problem = torsion_problem(
        "1 + 3*x", load=None, dirichlet={"left": 1, "right": 0}, quantities=quantities
    )
    levels = np.add(levels, 1)
    found = values_on(replace(problem, family=family, degree=degree), levels)[:, 0]
    for errors in (found - [3 / np.log(4), 1 / np.log(4) - 1 / 3]).T:
        assert slope(0.5**levels, errors) == pytest.approx(2 * degree, rel=0.1)


@pytest.mark.parametrize("degree", [1, 2])
def test_dg_stays_stable_at_high_contrast(degree):
    # log A spans about ±7 inside the cells of level 0. Both methods tend to the same value.
    coefficient = mifem.Coefficient(modes=["3 * sin(7*x + 3*y)"], law="normal", transform="exp")
    problem = torsion_problem(1, coefficient=coefficient, degree=degree)
    dg = values_on(replace(problem, family="dg"), range(7 - degree), [[0.99]]).ravel()
    (continuous,) = values_on(replace(problem, degree=3), [5], [[0.99]]).ravel()
    assert np.all((dg > 0) & (dg < 2 * continuous))
    assert dg[-1] == pytest.approx(continuous, rel=0.1)


ROUND = """
[mesh]
file = "round.geo"
[coefficient]
mean = 1
modes = [1]
[[load]]
value = 1
[quantities.G]
integral = "u"
[quantities.centre]
point = [0, 0, 0]
"""
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.5;'
BALL = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Mesh.MeshSizeMax = 0.6;'


@pytest.mark.parametrize(
    ("script", "exact", "degree", "rtol"),
    [
        (DISC, [np.pi / 8, 1 / 4], 1, 1e-3),
        (DISC, [np.pi / 8, 1 / 4], 3, 1e-5),
        (BALL, [4 * np.pi / 45, 1 / 6], 1, 3e-2),
        pytest.param(BALL, [4 * np.pi / 45, 1 / 6], 2, 3e-3, marks=pytest.mark.slow),
    ],
    ids=["disc 1", "disc 3", "ball 1", "ball 2"],
)
def test_a_disc_and_a_ball(tmp_path, script, exact, degree, rtol):
    # u = (1 − r²) / (2 d A), and E[1/A] = ln 3.
    (tmp_path / "round.geo").write_text(script)
    result = mifem.estimate(problem_file(tmp_path, ROUND), degree=degree, rtol=rtol)
    for found, value in zip(result.quantities.values(), exact, strict=True):
        assert abs(found.mean - value * np.log(3)) <= found.error <= rtol * found.mean


@pytest.mark.parametrize(("degree", "order"), [(1, 2), (2, 4)])
def test_a_curved_interface_converges_to_the_circle(tmp_path, degree, order):
    # With A = 10 for r < ½ and 1 outside, ∫ u = ∫ |∇u|² A = π/8 · (1 − 0.9 / 16).
    (tmp_path / "core.geo").write_text(
        f"{DISC} Disk(2) = {{0, 0, 0, 0.5}}; BooleanFragments{{Surface{{1, 2}}; Delete;}}{{}}"
        'Physical Surface("core") = {2};'
    )
    problem = torsion_problem("1 + 9 * inside('core')", mesh=tmp_path / "core.geo", degree=degree)
    levels = np.array([2, 3, 4])
    errors = values_on(problem, levels).ravel() - np.pi / 8 * (1 - 0.9 / 16)
    assert slope(0.5**levels, errors) == pytest.approx(order, abs=0.1)
