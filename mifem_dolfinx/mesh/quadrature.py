"""Quadrature rules and orthonormal polynomials on simplices, in barycentric coordinates."""

from collections.abc import Iterator
from functools import cache

import basix
import numpy as np

from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.simplices import to_barycentric
from mifem_dolfinx.support.arrays import Floats, Ints

SHAPES = {1: basix.CellType.interval, 2: basix.CellType.triangle, 3: basix.CellType.tetrahedron}
NODES = basix.LagrangeVariant.gll_warped  # DOLFINx's continuous elements have these nodes.

# The degrees of the rules that are tried in turn, by dimension. They are at least two apart,
# because rules of adjacent degrees can share their leading error.
DEGREES = {
    2: np.array([2, 4, 6, 10, 16, 24, 30, 45, 65, 95, 140, 200, 290, 420]),
    3: np.array([2, 4, 6, 9, 13, 20, 30, 45, 65]),
}
# Basix has the compact Xiao–Gimbutas rules up to these degrees. Gauss–Jacobi rules serve beyond.
_MOST_COMPACT_DEGREE = {1: 0, 2: 30, 3: 15}
# A rule is taken to have its points about this many cell diameters, divided by its degree, apart.
_SPACING_TIMES_DEGREE = 1.5


@cache
def rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Returns a rule's barycentric points as (point, vertex), and positive weights with sum 1."""
    compact = degree <= _MOST_COMPACT_DEGREE[dim]
    kind = basix.QuadratureType.xiao_gimbutas if compact else basix.QuadratureType.gauss_jacobi
    points, weights = basix.make_quadrature(SHAPES[dim], degree, kind)
    return to_barycentric(points), weights / weights.sum()


def rules_for(cells: Cells, spacing: float) -> Iterator[tuple[Ints, Floats, Floats]]:
    """Groups the cells by the rule that they need for its points to be about `spacing` apart.

    Yields the positions of each group's cells, and the points and weights of its rule.
    """
    steps = rule_steps(cells, spacing)
    for step in np.unique(steps):
        yield np.flatnonzero(steps == step), *rule(cells.mesh.dim, DEGREES[cells.mesh.dim][step])


def orthonormal(degree: int, barycentric: Floats) -> Floats:
    """Evaluates the orthonormal polynomials up to `degree`, as (point, polynomial).

    Each has mean square 1 over the simplex, and the first is constant.
    """
    shape, points = SHAPES[barycentric.shape[1] - 1], np.ascontiguousarray(barycentric[:, 1:])
    values = basix.tabulate_polynomials(basix.PolynomialType.legendre, shape, degree, points)
    return values.T / values[0, 0]


@cache
def weighted_basis(dim: int, exactness: int, degree: int) -> tuple[Floats, Floats]:
    """Returns a rule's points, and its weights times the basis there as (point, polynomial).

    That matrix takes a field's values at the points to the coefficients of its L² projection.
    """
    barycentric, weights = rule(dim, exactness)
    return barycentric, weights[:, None] * orthonormal(degree, barycentric)


def rule_steps(cells: Cells, spacing: float) -> Ints:
    """Returns each cell's position in `DEGREES` for a rule with points about `spacing` apart."""
    needed_degrees = _SPACING_TIMES_DEGREE * cells.diameters / spacing
    return np.searchsorted(DEGREES[cells.mesh.dim][:-1], needed_degrees)
