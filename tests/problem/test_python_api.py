"""Users' own meshes and forms."""

import json
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, io, mesh
from helpers import TORSION, UNIT, saved, torsion_problem, values_on
from scipy.integrate import quad
from ufl import ds, dx, grad, inner

import mifem_dolfinx as mifem

ENDS = {"left": 0, "right": 0}


def expectation(function):
    """Over A uniform on [½, 3/2]."""
    return quad(function, 0.5, 1.5)[0]


def check(problem, exact, ran, rtol=1e-3, **options):
    result = mifem.estimate(problem, rtol=rtol, **options)
    G = result.quantities["G"]
    assert abs(G.mean - exact) <= G.error <= rtol * abs(G.mean)
    assert {index.solver for index in result.indices} == {ran}
    return result


def test_a_reaction_term():
    # −a u'' + 4u = 1 has ∫ u = (1 − tanh(k) / k) / 4, with k = 1 / √a.
    problem = torsion_problem(
        1,
        1,
        dirichlet=ENDS,
        bilinear=lambda A, u, v, on: (A * inner(grad(u), grad(v)) + 4 * u * v) * dx,
    )
    check(problem, expectation(lambda a: (1 - np.tanh(a**-0.5) * a**0.5) / 4), "batched")


@pytest.mark.parametrize("cell", ["triangle", "quadrilateral"])
def test_a_robin_term_on_a_tagged_dolfinx_mesh_needs_no_dirichlet_boundary(cell):
    # −a u'' = 1 with a u' + 2u = 0 at x = 1 and no flux elsewhere: ∫ u = 1/2 + 1/(3a).
    square = mesh.create_unit_square(MPI.COMM_SELF, 3, 2, mesh.CellType[cell])
    right = mesh.locate_entities_boundary(square, 1, lambda x: np.isclose(x[0], 1))
    problem = torsion_problem(
        1,
        lambda x: 1,
        mesh=square,
        tags=[mesh.meshtags(square, 1, right, 5)],
        dirichlet={},
        bilinear=lambda A, u, v, on: A * inner(grad(u), grad(v)) * dx + 2 * u * v * ds(5),
    )
    check(problem, 1 / 2 + np.log(3) / 3, "batched")


def test_a_nonlinear_quantity():
    # u = x (1 − x) / (2a), so ∫ u² = 1 / (120 a²).
    problem = torsion_problem(1, 1, dirichlet=ENDS, quantities={"G": lambda A, u, on: u**2 * dx})
    check(problem, 4 / 3 / 120, "batched", degree=2)


def test_a_form_that_is_not_linear_in_the_coefficient_goes_to_petsc_and_says_so():
    problem = torsion_problem(
        1, 1, dirichlet=ENDS, bilinear=lambda A, u, v, on: A**2 * inner(grad(u), grad(v)) * dx
    )
    result = check(problem, 4 / 3 / 12, "petsc", rtol=3e-3, solver="batched")
    assert "cannot take a form that is not linear in A" in result.warnings[0]


def test_an_unsymmetric_form_goes_to_petsc():
    # −a u'' + 3u' = 1 has ∫ u = (coth(k/2) / 2 − 1/k) / 3, with k = 3 / a.
    problem = torsion_problem(
        1,
        1,
        dirichlet=ENDS,
        bilinear=lambda A, u, v, on: (A * inner(grad(u), grad(v)) + 3 * u.dx(0) * v) * dx,
    )
    check(problem, expectation(lambda a: (0.5 / np.tanh(1.5 / a) - a / 3) / 3), "petsc", 3e-3)


def test_a_family_as_a_function_is_the_same_as_its_expression():
    families = ("cos(j*x) * y / j**2", lambda j, x: np.cos(j * x[0]) * x[1] / j**2)
    problems = (
        torsion_problem(1, coefficient=mifem.Coefficient(mean=1, family=f)) for f in families
    )
    a, b = (values_on(problem, [2], [[0.1, 0.9, 0.3]]) for problem in problems)
    assert a == pytest.approx(b, rel=1e-14)


def test_the_result_of_dolfinxs_gmsh_reader_keeps_its_names_and_arcs(tmp_path):
    script = UNIT.replace("Rectangle(1) = {0, 0, 0, 1, 1}", "Disk(1) = {0, 0, 0, 1}")
    groups = 'Physical Surface("disc") = {1}; Physical Curve("rim") = {1}; Mesh.ElementOrder = 2;'
    data = io.gmsh.read_from_msh(saved(tmp_path, script + groups), MPI.COMM_SELF, gdim=2)
    problem = torsion_problem("2 * inside('disc')", mesh=data, dirichlet={"rim": 0}, degree=2)
    assert values_on(problem, [2]).item() == pytest.approx(np.pi / 16, rel=1e-4)


@pytest.mark.slow
def test_a_distributed_mesh_gives_the_same_bits_on_any_number_of_ranks(python):
    script = """
from helpers import *
from dolfinx import mesh
cube = mesh.create_unit_cube(MPI.COMM_WORLD, 3, 2, 2)
left = mesh.locate_entities_boundary(cube, 2, lambda x: x[0] < 1e-9)
problem = torsion_problem(1, 1, mesh=cube, tags=[mesh.meshtags(cube, 2, left, 1)], dirichlet={1: 0})
G = mifem.estimate(problem, rtol=1e-2).quantities["G"]
if MPI.COMM_WORLD.rank == 0:
    print([G.mean, G.error])
"""
    runs = (python("-c", script, ranks=n, cwd=Path(__file__).parents[1]) for n in (1, 3))
    (mean, error), other = (json.loads(run.stdout) for run in runs)
    assert [mean, error] == other
    assert abs(mean - np.log(3) / 3) <= error


def test_a_field_carries_a_python_function_into_a_form():
    problem = torsion_problem(
        1, load=lambda v, on: on.field(lambda x: 2 + 0 * x[0]) * v * dx, degree=3
    )
    assert values_on(problem, [3]).item() == pytest.approx(2 * TORSION, rel=1e-6)


OTHER = mesh.create_unit_square(MPI.COMM_SELF, 1, 1)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"load": lambda v, on: v}, "load: it must give a UFL form"),
        ({"load": lambda v, on: on.x[0] * dx}, "load: the form must have the trial and test"),
        (
            {"load": lambda v, on: fem.Constant(OTHER, 1.0) * v * dx},
            "load: it refers to another mesh",
        ),
        ({"load": lambda v, on: v * dx(OTHER)}, "load: it refers to another mesh"),
        ({"load": lambda v, on: v * ds(99)}, "load: the mesh has no group 99"),
        ({"load": ufl.SpatialCoordinate(OTHER)[0] * dx}, "load: it must be a function of (v, on)"),
        ({"load": lambda v: v * dx}, "load: called with (v, on), it raised TypeError"),
        ({"load": lambda v, on: v * ufl.dS}, "load: UFL rejects the form"),
        ({"bilinear": lambda A, u, v, on: u * u * v * dx}, "bilinear: the form is not linear"),
        ({"dirichlet": {"left": ufl.SpatialCoordinate(OTHER)[0]}}, "dirichlet.left: UFL belongs"),
        (
            {
                "mesh": mesh.create_unit_square(MPI.COMM_SELF, 2, 2),
                "tags": mesh.meshtags(OTHER, 2, np.arange(1), 1),
            },
            "tags: they were made for another mesh",
        ),
        ({"quantities": {}}, "quantities: give one or more"),
        (
            {"dirichlet": {}, "bilinear": lambda A, u, v, on: inner(grad(u), grad(v)) * dx},
            "dirichlet: there is no",
        ),
        (
            {"mesh": mesh.create_unit_interval(MPI.COMM_SELF, 3)},
            "mesh: its cells must be triangles",
        ),
        ({"mesh": 3}, "mesh: give a path or a DOLFINx mesh"),
        (
            {"coefficient": mifem.Coefficient(mean=lambda x: x)},
            "coefficient.mean: for x of shape (3, n)",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(mifem.InputError, match=f"^{re.escape(message)}"):
        mifem.estimate(torsion_problem(1, **changes), N=0)


def test_a_robin_term_under_the_default_dirichlet_boundary_is_reported():
    def robin(A, u, v, on):
        return A * inner(grad(u), grad(v)) * dx + u * v * ds

    held, free = (
        mifem.estimate(torsion_problem(1, bilinear=robin, dirichlet=given), N=0).warnings
        for given in (None, {})
    )
    assert ("dirichlet={}" in held[0], free) == (True, [])
