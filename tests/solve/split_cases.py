"""Run by `test_split.py` under mpirun: small levels, split as if they were large."""

import json
import sys
from dataclasses import replace
from pathlib import Path

from mpi4py import MPI

import meshio
import numpy as np
from data_cases import with_fields, with_numbers
from helpers import CUBE, LSHAPE, SQUARE, hierarchy_of, torsion_problem
from ufl import FacetArea, dS, ds, dx, grad, inner, jump

import mifem_dolfinx as mifem
from mifem_dolfinx.fem import costs
from mifem_dolfinx.mesh import pieces

costs.SPLIT_FROM, pieces._CELLS_PER_PIECE = 1200, 8
WORLD = MPI.COMM_WORLD
PLATE = mifem.load_problem(Path(__file__).parents[1] / "stored" / "format-1/plate/plate.toml")
FLOW = {
    "dirichlet": {"left": "1 + sin(5*y)", "right": 0},
    "quantities": {
        "out": mifem.Flux("right"),
        "seam": mifem.PointValue([0.5, 0.5]),
        "energy": lambda A, u, on: A * inner(grad(u), grad(u)) * dx,
    },
}


def own_form(A, u, v, on):
    """Unsymmetric, with a Robin term, and with one that reaches across facets."""
    kinks = FacetArea(on.mesh)("+") ** 2 * jump(grad(u), on.normal) * jump(grad(v), on.normal)
    return (A * inner(grad(u), grad(v)) + u.dx(0) * v) * dx + u * v * ds + 0.01 * kinks * dS


CASES = {
    "a line load": (SQUARE, 4),
    "graded": (LSHAPE, 5),
    "boundary values": (replace(SQUARE, **FLOW, grade_towards=[]), 3),
    "curved and quadratic": (PLATE, 2),
    "solid": (replace(CUBE, degree=1), 2),
    "lognormal": (mifem.load_problem("darcy"), 4),
    "waves": (mifem.load_problem("flowcell"), 4),
    "cubic": (replace(SQUARE, **FLOW, degree=3, grade_towards=[[1, 1]]), 2),
    "discontinuous": (replace(SQUARE, **FLOW, family="dg", grade_towards=[]), 3),
    "own form": (torsion_problem(1, "x", bilinear=own_form, dirichlet={"top": "x"}), 3),
    "remeshed": (torsion_problem(1, "x", mesh=LSHAPE.mesh, refinement="remesh"), 3),
    "random numbers": (with_numbers(grade_towards=[]), 3),
    "random fields": (with_fields(grade_towards=[], degree=2), 2),
    "quadratic solid": (CUBE, 2),
}


def both(problem, size, **options):
    """On groups of `size`, and on single ranks."""
    return [mifem.estimate(problem, ranks_per_solve=k, **options).to_dict() for k in (size, 1)]


def terms(name):
    """Waves serve only for a long sum."""
    return {"waves": 2000, "random numbers": 11, "random fields": 40}.get(name, 1)


def fields(folder):
    """The largest relative gaps, at the points of the split run."""
    for name, size in (("split", 2), ("whole", 1)):
        options = {"output": folder / name, "fields": True, "ranks_per_solve": size}
        mifem.estimate(replace(SQUARE, **FLOW, grade_towards=[]), N=3, **options)
    split, whole = (meshio.read(folder / name / "fields.vtu") for name in ("split", "whole"))
    pairs = [(a, whole.point_data[name][: len(a)]) for name, a in split.point_data.items()]
    return [np.abs(a - b).max() / np.abs(b).max() for a, b in pairs]


def failure():
    """A is negative in a few cells of one rank."""

    def mode(x):
        return 1.0 + 0 * x[0] if WORLD.rank != 1 or len(built) < 1 else 1e3 + 0 * x[0]

    def load(v, on):
        built.extend([1] * (on.mesh.topology.index_map(2).size_local > 100))
        return v * dx

    built = []
    try:
        problem = torsion_problem(1, mode, load=load)
        mifem.estimate(problem, level=4, terms=1, samples=40, ranks_per_solve=2)
    except mifem.SolverError as error:
        return WORLD.allgather(str(error))


def held(problem, level):
    """The largest share of a level that a rank has, and the largest level that it has whole."""
    hierarchy = hierarchy_of(problem)
    piece = pieces.build_piece(hierarchy, level, [""], WORLD.rank, WORLD.allgather)
    whole = max(hierarchy._meshes)
    return max(WORLD.allgather(len(piece.cells))) / len(hierarchy.mesh(level).cells), whole


if __name__ == "__main__":
    size, folder, *names = sys.argv[1:]
    found = {
        name: both(CASES[name][0], int(size), level=CASES[name][1], terms=terms(name), samples=3)
        for name in names
    }
    if size == "2":
        found["adaptive"] = both(SQUARE, 2, rtol=2e-3)
        point = torsion_problem(1, "x", quantities={"u": mifem.PointValue([0.3, 0.4])})
        found["adapted"] = both(point, 2, rtol=2e-3)
        found["extras"] = {"fields": fields(Path(folder)), "failure": failure()}
        found["extras"]["held"] = held(SQUARE, 6)
    if WORLD.rank == 0:
        print(json.dumps(found))
