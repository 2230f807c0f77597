"""Quadrature rules and orthonormal polynomials on simplices, in barycentric coordinates."""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.simplices import to_barycentric
from mifem_dolfinx.support.arrays import Floats, Ints

SHAPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
NODES = basix.LagrangeVariant.gll_warped  # those of DOLFINx's continuous elements

# Two degrees apart at least: rules of adjacent degrees can share their leading error.
DEGREES = {
    2: np.array([2, 4, 6, 10, 16, 24, 30, 45, 65, 95, 140, 200, 290, 420]),
    3: np.array([2, 4, 6, 9, 13, 20, 30, 45, 65]),
}


@cache
def rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points (point, vertex), and positive weights that add up to 1."""
    compact = degree <= {1: 0, 2: 30, 3: 15}[dim]
    kind = basix.QuadratureType.xiao_gimbutas if compact else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(SHAPES[dim], degree, kind)
    return to_barycentric(points), weights / weights.sum()


def rules_for(cells: Cells, spacing: float) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Sorts the cells by the rule that they need for its points to be about `spacing` apart."""
    steps = rule_steps(cells, spacing)
    for step in np.unique(steps):
        yield np.flatnonzero(steps == step), *rule(cells.mesh.dim, DEGREES[cells.mesh.dim][step])


def orthonormal(degree: int, barycentric: Floats) -> Floats:
    """Polynomials with mean square 1, the first of them constant, as (point, polynomial)."""
    shape, points = SHAPES[barycentric.shape[1] - 1], np.ascontiguousarray(barycentric[:, 1:])
    values = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree, points)
    return values.T / values[0, 0]


def rule_steps(cells: Cells, spacing: float) -> Ints:
    """For each cell, the position in `DEGREES` of a rule with points about `spacing` apart."""
    return np.searchsorted(DEGREES[cells.mesh.dim][:-1], 1.5 * cells.diameters / spacing)
