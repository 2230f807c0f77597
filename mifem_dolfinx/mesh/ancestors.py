"""Cell means of smooth fields on a uniformly refined mesh, from polynomials on coarser cells.

A field that is smooth on the scale of a cell is a polynomial, to rounding, on an ancestor of some
hundred cells. The means of all its descendants are then one fixed matrix times the polynomial's
coefficients. That takes less than one value of the field for a cell, where a rule takes six.
"""

from functools import cache
from math import comb
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.quadrature import orthonormal, rule, weighted_basis
from mifem_dolfinx.mesh.refine import REGULAR, child_vertices
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import EPSILON, Floats

# The keys of these tables are the dimension of the mesh.
# The degree of the polynomials is the highest whose products have a compact rule of few points.
_DEGREE = {2: 10, 3: 7}
# So many refinements up, ancestors are tried. Nearer ones would save no values of the field.
GENERATIONS = {2: (4, 3), 3: (3, 2)}
# A coefficient below this share of the largest is negligible. The means are then as accurate as
# those of the rules in `projection.py`.
_TOLERANCE = {2: 2e-9, 3: 2e-7}
_ROUNDING = 16 * EPSILON  # of a coordinate, after a few halvings
_CHUNK = 1 << 14  # So many cells are compared at once, so that the temporaries stay in cache.


class Ancestors(NamedTuple):
    """The cells from which a mesh has come by some uniform refinements."""

    cells: Cells
    generations: int

    @property
    def projection(self) -> tuple[Floats, Floats]:
        """Barycentric points, and the matrix from values there to a polynomial's coefficients."""
        dim = self.cells.mesh.dim
        return weighted_basis(dim, 2 * _DEGREE[dim], _DEGREE[dim])

    @property
    def means_of_descendants(self) -> Floats:
        """The mean of each polynomial on each descendant, as (polynomial, descendant)."""
        return _means_of_descendants(self.cells.mesh.dim, self.generations)

    def significant(self, coefficients: Floats) -> int:
        """Returns the number of polynomials after which a field has only negligible ones.

        They are ordered by degree. Layout: coefficients (…, ancestor, polynomial).
        """
        sizes = np.abs(coefficients).reshape(-1, coefficients.shape[-1]).max(axis=0)
        negligible = sizes < _TOLERANCE[self.cells.mesh.dim] * sizes.max()
        return int(np.flatnonzero(~negligible)[-1]) + 1

    def resolves(self, coefficients: Floats) -> bool:
        """Tells whether a field's terms of the highest degree are negligible on all ancestors."""
        dim = self.cells.mesh.dim
        return self.significant(coefficients) <= comb(_DEGREE[dim] - 1 + dim, dim)

    def means(self, coefficients: Floats) -> Floats:
        """Returns a polynomial's mean on each cell of the refined mesh, as (…, cell)."""
        means = coefficients @ self.means_of_descendants
        return means.reshape(*means.shape[:-2], -1)


def ancestors_of(cells: Cells) -> list[Ancestors]:
    """Returns the ancestors that are worth trying, the coarsest first.

    Uniform refinement lists the descendants of a cell together, so they can be read off the mesh.
    One that has been bisected, cut or fitted to a curved geometry has none, nor has a part of one.
    """
    mesh, found = cells.mesh, list[Ancestors]()
    whole = len(cells) == len(mesh.cells) and not cells.curved
    for generations in GENERATIONS[mesh.dim] if whole else ():
        barycentric = _descendants(mesh.dim, generations).reshape(-1, mesh.dim + 1)
        if mesh.cells.size % len(barycentric) == 0:
            vertices = mesh.cells.reshape(-1, len(barycentric))  # of each ancestor's descendants
            corners = vertices[:, barycentric.argmax(axis=0)]
            regions = _regions_of_ancestors(mesh, len(corners))
            if regions is None:
                continue
            if found or _are_subdivisions(mesh.points, corners, barycentric, vertices):
                no_facets = mesh.boundary[:0]
                coarse = Triangulation(mesh.points, corners, no_facets, regions, mesh.height)
                found.append(Ancestors(Cells.of(coarse), generations))
    return found


def _regions_of_ancestors(mesh: Triangulation, ancestors: int) -> tuple[Group, ...] | None:
    """Returns the groups of cells as groups of ancestors, or None if one divides an ancestor."""
    regions = []
    for group in (group for group in mesh.groups if group.dim == mesh.dim):
        inside = mesh.mask(group).reshape(ancestors, -1)
        if np.any(inside != inside[:, :1]):
            return None
        regions.append(group._replace(members=np.flatnonzero(inside[:, 0])))
    return tuple(regions)


def _are_subdivisions(
    points: Floats, corners: np.ndarray, barycentric: Floats, vertices: np.ndarray
) -> bool:
    """Tells whether each row of `vertices` has these coordinates in the cell of its corners."""
    step, slack = max(1, _CHUNK // len(barycentric)), _ROUNDING * np.abs(points).max()
    for first in range(0, len(vertices), step):
        expected = barycentric @ points[corners[first : first + step]]
        if np.abs(expected - points.take(vertices[first : first + step], axis=0)).max() > slack:
            return False
    return True


@cache
def _descendants(dim: int, generations: int) -> Floats:
    """Returns their barycentric coordinates, as (descendant, its vertex, ancestor's vertex)."""
    if generations == 0:
        return np.eye(dim + 1)[None]
    (pattern,) = REGULAR[dim].values()
    parents = _descendants(dim, generations - 1)
    return (child_vertices(pattern) @ parents[:, None]).reshape(-1, dim + 1, dim + 1)


@cache
def _means_of_descendants(dim: int, generations: int) -> Floats:
    """Returns the mean of each orthonormal polynomial, as (polynomial, descendant)."""
    points, weights = rule(dim, _DEGREE[dim])
    inner = points @ _descendants(dim, generations)
    values = orthonormal(_DEGREE[dim], inner.reshape(-1, dim + 1))
    return np.ascontiguousarray((weights @ values.reshape(*inner.shape[:2], -1)).T)
