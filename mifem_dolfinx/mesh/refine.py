"""One step of nested refinement, which carries the groups along."""

from typing import NamedTuple

import numpy as np
from dolfinx import mesh as dmesh
from scipy.sparse import csr_array

from mifem_dolfinx.arrays import Ints
from mifem_dolfinx.mesh.grading import Grading, edge_lengths
from mifem_dolfinx.mesh.tagged import Group, TaggedMesh, rows_among

# Far below any true barycentric weight or step in cell size, and far above rounding.
_ROUNDING = 1e-9


class Refinement(NamedTuple):
    fine: TaggedMesh
    interpolation: csr_array
    """Takes a piecewise linear function from the coarse points to the fine points."""


def refine_uniformly(coarse: TaggedMesh) -> Refinement:
    """Splits every triangle into four similar ones."""
    coarse.mesh.topology.create_entities(1)
    fine = dmesh.uniform_refine(coarse.mesh)
    # Siblings are created one after the other; `_interpolation` would notice if they were not.
    parents = np.asarray(fine.topology.original_cell_index) // 2**coarse.dim
    return _inherit(coarse, TaggedMesh(fine, {}), parents)


def refine_graded(coarse: TaggedMesh, grading: Grading, width: float) -> Refinement:
    """Bisects triangles across their longest edge until all satisfy the grading for h = `width`.

    On right isosceles triangles this is newest-vertex bisection.
    """
    fine, parents = TaggedMesh(coarse.mesh, {}), np.arange(len(coarse.cells))
    while True:
        triangles = fine.points[fine.cells]
        marked = np.flatnonzero(grading.widths(triangles) > width * (1 + _ROUNDING))
        if len(marked) == 0:
            return _inherit(coarse, fine, parents)
        fine.mesh.topology.create_connectivity(2, 1)
        edges = fine.mesh.topology.connectivity(2, 1).array.reshape(-1, 3)
        longest = edges[marked, edge_lengths(triangles[marked]).argmax(axis=1)]
        mesh, previous, _ = dmesh.refine(fine.mesh, np.unique(longest), partitioner=None)
        fine, parents = TaggedMesh(mesh, {}), parents[previous[mesh.topology.original_cell_index]]


def _inherit(coarse: TaggedMesh, fine: TaggedMesh, parents: Ints) -> Refinement:
    interpolation = _interpolation(coarse, fine, parents)

    def children(group: Group) -> Group:
        if group.dim == coarse.dim:
            cells = np.flatnonzero(np.isin(parents, group.entities))
            return Group(group.dim, cells.astype(np.int32))
        facets = coarse.simplices(group.dim, group.entities)
        return Group(group.dim, _facets_within(facets, fine, interpolation))

    groups = {name: children(group) for name, group in coarse.groups.items()}
    return Refinement(TaggedMesh(fine.mesh, groups), interpolation)


def _interpolation(coarse: TaggedMesh, fine: TaggedMesh, parents: Ints) -> csr_array:
    """The barycentric coordinates of each fine point in a coarse cell that holds it."""
    holder = np.empty(len(fine.points), dtype=parents.dtype)
    holder[fine.cells] = parents[:, None]
    vertices = coarse.points[coarse.cells]
    inverse = np.linalg.inv(vertices[:, 1:] - vertices[:, :1])
    weights = np.einsum("pi,pij->pj", fine.points - vertices[holder, 0], inverse[holder])
    weights = np.column_stack([1 - weights.sum(axis=1), weights])
    if weights.min() < -_ROUNDING:
        raise RuntimeError("DOLFINx refined a cell into children that lie outside it.")
    point, vertex = np.nonzero(weights > _ROUNDING)
    return csr_array(
        (weights[point, vertex], (point, coarse.cells[holder[point], vertex])),
        shape=(len(fine.points), len(coarse.points)),
    )


def _facets_within(coarse_facets: Ints, fine: TaggedMesh, interpolation: csr_array) -> Ints:
    """A fine facet lies in the coarse one whose points, and no others, interpolate its own."""
    size = coarse_facets.shape[1]
    touched = np.isin(np.arange(interpolation.shape[1]), coarse_facets)
    near = interpolation @ touched.astype(float) > 1 - _ROUNDING
    facets = fine.simplices(size - 1)
    candidates = np.flatnonzero(near[facets].all(axis=1))
    support = csr_array(sum(interpolation[points] for points in facets[candidates].T))
    flat = np.flatnonzero(np.diff(support.indptr) == size)
    carriers = support[flat].indices.reshape(-1, size)
    return candidates[flat[rows_among(carriers, coarse_facets)]].astype(np.int32)
