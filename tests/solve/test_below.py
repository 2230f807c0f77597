"""The coarse spaces below a mesh: their algebra, and how closely they follow level 0."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import flow_problem, lognormal, meshed, model_of
from scipy.sparse import block_diag, csr_array, random_array
from ufl import ds, dx, grad, inner

import mifem_dolfinx as mifem
from mifem_dolfinx.solve.batched import iterative
from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.below import interpolation, level
from mifem_dolfinx.solve.below.reduction import Equations

RANDOM = np.random.default_rng(0)
FIELD = lognormal(kind="matern", variance=1, length=0.3, smoothness=1.5)
MODES = mifem.Coefficient(mean=1, modes=["0.6 * sin(3*x)", "0.5 * cos(5*y + x)", "0.3 * x * y"])
QUANTITIES = {
    "flux": mifem.Flux("right"),
    "mean": lambda A, u, on: u * dx,
    "point": mifem.PointValue((0.31, 0.004)),
    "square": lambda A, u, on: u * u * dx + u * u * ds,
    "energy": lambda A, u, on: inner(A * grad(u), grad(u)) * dx,
}
SQUARE = "Rectangle(1) = {0, 0, 0, 1, 1};"
HOLES = f"""{SQUARE}
    For i In {{0:24}}
        Disk(2 + i) = {{0.1 + 0.2 * (i % 5), 0.1 + 0.2 * Floor(i / 5), 0, 0.06}};
    EndFor
    BooleanDifference{{Surface{{1}}; Delete;}}{{Surface{{2:26}}; Delete;}}"""
WALL = f"""{SQUARE} Disk(2) = {{0.4, 0.5, 0, 0.25}}; Rectangle(3) = {{0.8, 0, 0, 0.01, 0.9}};
    BooleanFragments{{Surface{{:}}; Delete;}}{{}}
    Physical Surface("core") = {{2}}; Physical Surface("wall") = {{3}};"""


def random_equations(unknowns=9, values=4):
    """Returns equations, and the dense matrix that belongs to each value and to the constant."""
    factors = [random_array((unknowns, 3), density=0.4, rng=RANDOM) for _ in range(values)]
    matrices = np.array([*((B @ B.T).toarray() for B in factors), np.eye(unknowns)])
    value, row, column = np.nonzero(np.tril(matrices))
    load = csr_array(RANDOM.random((unknowns, values + 1)))
    system = SystemMap.of_terms(row, column, value, matrices[value, row, column], load)
    return Equations(system, [csr_array(RANDOM.random((values + 1, unknowns + 1)))]), matrices


def solved(equations, A):
    system, A = equations.system, np.append(A, 1)
    u = np.linalg.solve(system.triangle.symmetric(system.fill @ A).toarray(), system.load @ A)
    return u, A @ equations.quantities[0] @ np.append(u, 1)


def test_the_projected_equations_are_galerkins():
    (equations, matrices), P, A = random_equations(), RANDOM.random((9, 3)), RANDOM.random(4)
    K, f = np.tensordot(np.append(A, 1), matrices, 1), equations.system.load @ np.append(A, 1)
    u = P @ np.linalg.solve(P.T @ K @ P, P.T @ f)
    c, G = solved(equations.projected(csr_array(P)), A)
    assert P @ c == pytest.approx(u)
    assert np.append(A, 1) @ equations.quantities[0] @ np.append(u, 1) == pytest.approx(G)


def test_centring_and_lumping_change_no_quantity():
    (equations, _), (centre, z) = random_equations(), RANDOM.random((2, 9))
    R, B = RANDOM.random((4, 2)), RANDOM.random(2)
    u, G = solved(equations, R @ B)
    deviation, again = solved(
        equations.lumped(csr_array(block_diag([csr_array(R), [[1]]]))).centred(centre, [z]), B
    )
    assert (centre + deviation, again) == (pytest.approx(u), pytest.approx(G))


def misfits(problem, terms=32):
    """Returns the unknowns of the lowest level, and each level's error in standard deviations."""
    with model_of(problem) as model:
        model.descend(1e10)
        points = np.random.default_rng(1).random((32, min(model.length or terms, terms)))
        fine, *below = (model.evaluate((-n,), points) for n in range(model.below + 1))
        lowest = model.facts((-model.below,)).dofs
    return lowest, np.array([(fine - coarse).std(axis=0) / fine.std(axis=0) for coarse in below])


CASES = {
    "a field": (FIELD, {}, {}),
    "degree 3": (MODES, {"size": 0.07}, {"degree": 3}),
    "holes": (FIELD, {"shape": HOLES, "size": 0.02}, {}),
    "a conductor and a wall": (
        mifem.Coefficient(
            mean="9 * inside('core') - 9 * inside('wall')",
            modes=["inside('core')", "inside('wall')", "sin(4*y)"],
            law="normal",
            transform="exp",
        ),
        {"shape": WALL},
        {},
    ),
    "a matrix": (
        mifem.Coefficient(mean=[[1, 0.1], [0.1, 0.1]], modes=[[["sin(3*x + 4*y)", 0], [0, 0]]]),
        {},
        {},
    ),
    "a strip": (FIELD, {"shape": "Rectangle(1) = {0, 0, 0, 1, 0.01};", "size": 0.002}, {}),
    "a plate": (
        MODES,
        {"shape": "Box(1) = {0, 0, 0, 1, 1, 0.03};", "size": 0.04},
        {"quantities": {name: QUANTITIES[name] for name in ("flux", "mean")}},
    ),
}


@pytest.mark.parametrize("name", CASES)
def test_a_few_hundred_unknowns_have_nearly_all_of_the_variance(tmp_path, name):
    coefficient, shape, changes = CASES[name]
    stated = {"quantities": QUANTITIES, "load": lambda v, on: v * dx} | changes
    lowest, errors = misfits(flow_problem(coefficient, mesh=meshed(tmp_path, **shape), **stated))
    assert lowest <= 400
    # A value at a point feels the cells around it, which an agglomerate lumps together.
    shares = [1 / 10 if name == "point" else 1 / 50 for name in stated["quantities"]]
    assert np.all(errors**2 < shares)


def test_the_fit_to_test_vectors_is_what_makes_them_so_close(tmp_path, monkeypatch):
    problem = flow_problem(FIELD, mesh=meshed(tmp_path))
    fitted = misfits(problem)[1][0]
    monkeypatch.setattr(interpolation, "_fitted", lambda weights, *_: weights)
    assert misfits(problem)[1][0] > 3 * fitted


def test_the_spaces_are_not_tied_to_the_typical_robin_condition(tmp_path):
    problem = flow_problem(
        FIELD,
        bilinear=lambda A, u, v, on: inner(A * grad(u), grad(v)) * dx + 3 * u * v * ds,
        load=lambda v, on: v * dx,
        dirichlet={},
        quantities={"mean": QUANTITIES["mean"]},
    )
    # The misfit depends on where the aggregates fall, by a factor of ten between meshes.
    meshes = (meshed(tmp_path, size=size) for size in (0.025, 0.024, 0.023))
    shares = [misfits(replace(problem, mesh=mesh))[1].max() ** 2 for mesh in meshes]
    assert np.exp(np.mean(np.log(shares))) < 1 / 200


def test_multigrid_and_both_factorisations_give_a_level_the_same_values(tmp_path, monkeypatch):
    problem = flow_problem(FIELD, mesh=meshed(tmp_path, size=0.015))
    direct = misfits(problem)[1]
    monkeypatch.setattr(level, "_DIRECT_LIMIT", {2: 0})
    assert misfits(problem)[1] == pytest.approx(direct, rel=1e-6)
    with model_of(problem) as model:
        model.descend(1e10)
        points = RANDOM.random((3, 8))
        iterated = model.evaluate((-1,), points)
        monkeypatch.setattr(iterative, "_MAX_ITERATIONS", 1)
        assert model.evaluate((-1,), points) == pytest.approx(iterated, rel=1e-8)
