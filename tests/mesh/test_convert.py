"""The DOLFINx mesh that is built from arrays, beside the one that DOLFINx builds itself."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
from dolfinx import fem, geometry
from dolfinx import mesh as dmesh
from helpers import CUBE, LSHAPE, SQUARE, hierarchy_of

from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.mesh.triangulation import Triangulation


def shuffled_twice_over(mesh):
    """Two copies that do not touch, and a third of the points that no cell uses."""
    rng, size = np.random.default_rng(0), len(mesh.points)
    numbers = rng.permutation(3 * size)
    points = np.vstack([mesh.points + 3 * copy for copy in range(3)])[np.argsort(numbers)]
    cells, boundary = (numbers[np.vstack([s, s + size])] for s in (mesh.cells, mesh.boundary))
    return Triangulation(points, rng.permutation(cells), boundary)


def middles(mesh, dim, entities):
    mesh.topology.create_connectivity(dim, mesh.topology.dim)
    return sorted(map(tuple, dmesh.compute_midpoints(mesh, dim, entities).round(12)))


@pytest.mark.parametrize("problem", [SQUARE, LSHAPE, CUBE], ids=lambda problem: problem.name)
def test_dolfinx_finds_the_same_entities_as_in_a_mesh_of_its_own(problem):
    arrays = shuffled_twice_over(hierarchy_of(problem).mesh(1))
    ours, dim = TaggedMesh(arrays, curved=False).mesh, arrays.dim
    element = basix.ufl.element("Lagrange", ours.basix_cell(), 1, shape=(dim,))
    theirs = dmesh.create_mesh(MPI.COMM_SELF, arrays.cells, element, arrays.points)

    def found(mesh):
        for d in range(dim + 1):
            yield middles(mesh, d, dmesh.locate_entities(mesh, d, lambda x: x[0] > -9))
        for d in range(dim):
            yield middles(mesh, d, dmesh.locate_entities_boundary(mesh, d, lambda x: x[0] < 3.6))
        point = np.array([[0.31, 0.57, 0.13 * (dim == 3)]])
        near = geometry.compute_collisions_points(geometry.bb_tree(mesh, dim), point)
        cells = geometry.compute_colliding_cells(mesh, near, point).array
        yield sorted(mesh.topology.original_cell_index[cells])
        yield fem.functionspace(mesh, ("Lagrange", 3)).dofmap.index_map.size_global

    assert list(found(ours)) == list(found(theirs))


@pytest.mark.parametrize(("problem", "level"), [(SQUARE, 5), (CUBE, 3)], ids=["square", "cube"])
def test_the_unknowns_of_a_cell_lie_within_a_few_layers_of_each_other(problem, level):
    """A grid of n points in d dimensions has layers of about n^(1 − 1/d) points."""
    mesh = hierarchy_of(problem).mesh(level)
    tagged = TaggedMesh(shuffled_twice_over(mesh), curved=False)
    dofs = fem.functionspace(tagged.mesh, ("Lagrange", 1)).dofmap.list
    assert np.ptp(dofs, axis=1).max() < 3 * len(mesh.points) ** (1 - 1 / mesh.dim)
