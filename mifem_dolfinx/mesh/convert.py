"""Builds a DOLFINx mesh on one rank straight from arrays.

`dolfinx.mesh.create_mesh` prepares for many ranks and takes several times the time and memory. Its
ordering of the cells can take minutes on a piece of a large level.
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import common, cpp, fem, graph
from dolfinx import mesh as dmesh

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.quadrature import SHAPES
from mifem_dolfinx.support.arrays import Floats, Ints


def dolfinx_mesh(cells: Cells) -> dmesh.Mesh:
    """Builds a DOLFINx mesh of these cells on `MPI.COMM_SELF`.

    The cells, and the vertices within each, keep their order. Curved cells become quadratic.
    """
    vertices, points = _renumbered(cells.mesh.cells.take(cells.numbers, axis=0), cells.mesh.points)
    shape = dmesh.to_type(SHAPES[cells.mesh.dim].name)
    topology = cpp.mesh.Topology(
        shape,
        _index_map(points),
        _index_map(vertices),
        graph.adjacencylist(vertices)._cpp_object,
        cells.numbers.astype(np.int64),
    )
    nodes = vertices
    if cells.curved:
        keys, edges = np.unique(sx.edge_keys(vertices), return_inverse=True)
        midpoints = np.empty((len(keys), points.shape[1]))
        halfway = sx.quadratic_nodes(cells.mesh.dim)[cells.mesh.dim + 1 :]
        midpoints[edges] = cells.at(halfway).x.transpose(1, 2, 0)
        nodes = np.hstack([vertices, len(points) + edges], dtype=np.int32)
        points = np.vstack([points, midpoints])
    degree = 2 if cells.curved else 1
    element = basix.ufl.element("Lagrange", shape.name, degree, shape=points.shape[1:])
    mapping = fem.coordinate_element(element.basix_element)
    geometry = dmesh.create_geometry(
        _index_map(points), nodes, mapping, points, np.arange(len(points))
    )
    cpp_mesh = cpp.mesh.Mesh_float64(MPI.COMM_SELF, topology, geometry._cpp_object)
    return dmesh.Mesh(cpp_mesh, ufl.Mesh(element))


def _renumbered(cells: Ints, points: Floats) -> tuple[Ints, Floats]:
    """Returns the cells and the points that they use, numbered in the order of first use."""
    uses = cells.ravel()
    first_use = np.full(len(points), len(uses))
    np.minimum.at(first_use, uses, np.arange(len(uses)))
    order = uses.take(np.sort(first_use[first_use < len(uses)]))
    numbers = np.empty(len(points), dtype=np.int32)
    numbers[order] = np.arange(len(order))
    return numbers.take(cells), points.take(order, axis=0)


def _index_map(rows: np.ndarray) -> common.IndexMap:
    """Builds the index map of an array whose rows are all owned by this rank."""
    return common.IndexMap(MPI.COMM_SELF, len(rows))
