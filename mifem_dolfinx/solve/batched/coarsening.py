"""The coarse grids of a V-cycle: linear elements, the nested levels, and then aggregates."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.matrices import petsc_matrix

_COARSEST = 300  # unknowns: up to here, a solve with a factor costs less than further grids would
_AGGREGATED = 1000  # unknowns: beyond this, a grid with no coarser mesh is worth aggregating
_NEGLIGIBLE = 1e-12  # a barycentric coordinate up to this size is zero but for rounding


def prolongations(
    discretisation: Discretisation, interpolations: Sequence[csr_array], mean: csr_array
) -> list[csr_array]:
    """Returns the prolongations between the free unknowns of the grids, from the finest down.

    `interpolations` are those between the nested meshes, also from the finest down. `mean` is the
    matrix of a typical sample.
    """
    mesh, degree = discretisation.mesh.triangulation, discretisation.problem.degree
    vertices, dofs = mesh.cells[discretisation.mesh.cells.numbers], discretisation.space.dofmap.list
    free = np.ones(len(mesh.points), dtype=bool)
    free[vertices[np.isin(dofs[:, : mesh.dim + 1], discretisation.fixed)]] = False

    cell, node = np.empty((2, discretisation.size), dtype=np.int32)
    cell[dofs], node[dofs] = np.arange(len(dofs))[:, None], np.arange(dofs.shape[1])
    weights = discretisation.on.nodes(degree)[node[discretisation.free]]
    rows, corners = np.nonzero(weights > _NEGLIGIBLE)
    points = vertices[cell[discretisation.free][rows], corners]
    linear = csr_array(
        (weights[rows, corners], (rows, points)), (len(discretisation.free), len(free))
    )

    steps, found = [linear, *interpolations], []
    if degree == 1:  # `linear` only renumbers, so it needs no grid of its own
        steps[:2] = [linear @ interpolation for interpolation in interpolations[:1]]
    size, kept = len(discretisation.free), slice(None)
    for step in steps:  # coarse points keep their numbers on the finer meshes
        columns = step[kept].tocsc().sorted_indices()
        (candidates,) = np.nonzero(free[: step.shape[1]] & (np.diff(columns.indptr) > 0))
        if size <= _COARSEST or len(candidates) == 0:
            break
        # In the order of the finer unknowns, which keeps neighbours near in memory.
        kept = candidates[np.argsort(columns.indices[columns.indptr[candidates]], kind="stable")]
        found.append(csr_array(columns[:, kept]))
        size = len(kept)
    if size <= _AGGREGATED:
        return found
    for P in found:
        mean = csr_array(P.T @ mean @ P)
    return found + _aggregates(mean)


def _aggregates(matrix: csr_array) -> list[csr_array]:
    """Returns the prolongations of PETSc's smoothed aggregation, from the finest down."""
    operator = petsc_matrix(matrix / matrix.diagonal().max())
    pc = PETSc.PC().create(MPI.COMM_SELF)
    try:
        operator.setOption(PETSc.Mat.Option.SPD, True)
        pc.setType("gamg")
        pc.setOperators(operator)
        pc.setUp()
        found = []
        for number in range(pc.getMGLevels() - 1, 0, -1):
            P = pc.getMGInterpolation(number)
            found.append(csr_array(P.getValuesCSR()[::-1], P.size))
            P.destroy()
        return found
    finally:
        pc.destroy()
        operator.destroy()
