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
from scipy.sparse import csr_array
from scipy.sparse.csgraph import reverse_cuthill_mckee

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.support.arrays import Floats, Ints


def banded_order(cells: Ints) -> Ints:
    """DOLFINx numbers the unknowns cell by cell, so this keeps neighbours near in memory."""
    first, second = (
        cells.astype(np.int32)[:, end].ravel() for end in sx.EDGES[cells.shape[1] - 1].T
    )
    edges = csr_array((np.ones(len(first), dtype=bool), (first, second)), (cells.max() + 1,) * 2)
    places = np.argsort(reverse_cuthill_mckee(edges + edges.T, symmetric_mode=True))[cells]
    return np.lexsort((places.max(axis=1), places.min(axis=1)))


def dolfinx_mesh(cells: Cells) -> dmesh.Mesh:
    """The cells and their vertices keep their order. Curved cells become quadratic."""
    vertices, points = _used(cells.mesh.cells[cells.numbers], cells.mesh.points)
    shape = dmesh.to_type("triangle" if cells.mesh.dim == 2 else "tetrahedron")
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
        middles = np.empty((len(keys), points.shape[1]))
        halfway = sx.quadratic_nodes(cells.mesh.dim)[cells.mesh.dim + 1 :]
        middles[edges] = cells.at(halfway).x.transpose(1, 2, 0)
        nodes = np.hstack([vertices, len(points) + edges], dtype=np.int32)
        points = np.vstack([points, middles])
    element = basix.ufl.element("Lagrange", shape.name, 1 + cells.curved, shape=points.shape[1:])
    mapping = fem.coordinate_element(element.basix_element)
    geometry = dmesh.create_geometry(
        _index_map(points), nodes, mapping, points, np.arange(len(points))
    )
    whole = cpp.mesh.Mesh_float64(MPI.COMM_SELF, topology, geometry._cpp_object)
    return dmesh.Mesh(whole, ufl.Mesh(element))


def _used(cells: Ints, points: Floats) -> tuple[Ints, Floats]:
    """With the points numbered as the cells first meet them."""
    met = np.full(len(points), cells.size)
    np.minimum.at(met, cells.ravel(), np.arange(cells.size))
    order = np.argsort(met)
    return np.argsort(order).astype(np.int32)[cells], points[order[: np.sum(met < cells.size)]]


def _index_map(rows: np.ndarray) -> common.IndexMap:
    return common.IndexMap(MPI.COMM_SELF, len(rows))
