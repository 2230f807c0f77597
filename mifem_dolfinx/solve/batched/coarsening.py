"""The coarse spaces of a V-cycle: linear elements, the nested levels, and then aggregates."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from mifem_dolfinx.solve.discretisation import Discretisation

_COARSEST = 300  # unknowns; a solve with their factor costs less than more levels would
_AGGREGATED = 1000  # unknowns from which a space with no coarser mesh is worth coarsening


def prolongations(
    level: Discretisation, interpolations: Sequence[csr_array], mean: csr_array
) -> list[csr_array]:
    """Between free unknowns, from the finest down. `mean` is the matrix of a typical sample."""
    mesh, degree = level.mesh.triangulation, level.problem.degree
    vertices, dofs = mesh.cells[level.mesh.cells.numbers], level.space.dofmap.list
    free = np.ones(len(mesh.points), dtype=bool)
    free[vertices[np.isin(dofs[:, : mesh.dim + 1], level.fixed)]] = False

    cell, node = np.empty((2, level.size), dtype=np.int32)
    cell[dofs], node[dofs] = np.arange(len(dofs))[:, None], np.arange(dofs.shape[1])
    weights = level.on.nodes(degree)[node[level.free]]
    rows, corners = np.nonzero(weights > 1e-12)
    points = vertices[cell[level.free][rows], corners]
    linear = csr_array((weights[rows, corners], (rows, points)), (len(level.free), len(free)))

    steps, found = [linear, *interpolations], []
    if degree == 1:
        steps[:2] = [linear @ interpolation for interpolation in interpolations[:1]]
    size, kept = len(level.free), slice(None)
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
    """The prolongations of PETSc's smoothed aggregation."""
    rows = (matrix / matrix.diagonal().max()).sorted_indices()
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    operator, pc = (
        PETSc.Mat().createAIJ(rows.shape, csr=csr, comm=MPI.COMM_SELF),
        PETSc.PC().create(MPI.COMM_SELF),
    )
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
