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
from mifem_dolfinx.mesh.quadrature import SHAPES
from mifem_dolfinx.support.arrays import Floats, Ints


def banded_order(cells: Ints) -> Ints:
    """Returns an order of the cells that follows the reverse Cuthill–McKee order of their points.

    DOLFINx numbers the unknowns cell by cell, so this keeps neighbours near in memory.
    """
    first, second = (
        cells.astype(np.int32)[:, end].ravel() for end in sx.EDGES[cells.shape[1] - 1].T
    )
    edges = csr_array((np.ones(len(first), dtype=bool), (first, second)), (cells.max() + 1,) * 2)
    positions = np.argsort(reverse_cuthill_mckee(edges + edges.T, symmetric_mode=True))[cells]
    return np.lexsort((positions.max(axis=1), positions.min(axis=1)))


def dolfinx_mesh(cells: Cells) -> dmesh.Mesh:
    """Builds a DOLFINx mesh of these cells on `MPI.COMM_SELF`.

    The cells, and the vertices within each, keep their order. Curved cells become quadratic.
    """
    vertices, points = _renumbered(cells.mesh.cells[cells.numbers], cells.mesh.points)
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
    first_use = np.full(len(points), cells.size)
    np.minimum.at(first_use, cells.ravel(), np.arange(cells.size))
    order = np.argsort(first_use)
    return np.argsort(order).astype(np.int32)[cells], points[
        order[: np.sum(first_use < cells.size)]
    ]


def _index_map(rows: np.ndarray) -> common.IndexMap:
    """Builds the index map of an array whose rows are all owned by this rank."""
    return common.IndexMap(MPI.COMM_SELF, len(rows))
