"""The coarse grids of a V-cycle: linear elements, the nested levels, and then aggregates."""

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse import csr_array

from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.matrices import petsc_matrix
from mifem_dolfinx.support.arrays import Floats, Ints

_COARSEST = 300  # unknowns: up to here, a solve with a factor costs less than further grids would
_AGGREGATED = 1000  # unknowns: beyond this, a grid with no coarser mesh is worth aggregating
_NEGLIGIBLE = 1e-12  # a barycentric coordinate up to this size is zero but for rounding


def prolongations(
    discretisation: Discretisation,
    interpolations: Sequence[csr_array],
    system: SystemMap,
    typical: Floats,
) -> list[csr_array]:
    """Returns the prolongations between the free unknowns of the grids, from the finest down.

    `interpolations` are those between the nested meshes, also from the finest down. Aggregates
    follow the matrix of the `typical` data.
    """
    mesh, dofs = discretisation.mesh.triangulation, discretisation.space.dofmap.list
    vertices = mesh.cells.take(discretisation.mesh.cells.numbers, axis=0)
    point = np.full(discretisation.size, -1)  # of the unknowns that lie at a vertex
    point[dofs[:, : mesh.dim + 1]] = vertices
    free, held = np.ones(len(mesh.points), dtype=bool), point[discretisation.fixed]
    free[held[held >= 0]] = False

    steps, found = list(interpolations), []
    kept: Ints | slice = point[discretisation.free]
    if discretisation.problem.degree > 1:
        steps, kept = [_from_linear_elements(discretisation, vertices), *steps], slice(None)
    size = len(discretisation.free)
    for step in steps:  # coarse points keep their numbers on the finer meshes
        rows = step[kept]
        first_use = np.full(step.shape[1], size, dtype=np.int32)
        np.minimum.at(
            first_use, rows.indices, np.arange(size, dtype=np.int32).repeat(np.diff(rows.indptr))
        )
        (candidates,) = np.nonzero(free[: step.shape[1]] & (first_use < size))
        if size <= _COARSEST or len(candidates) == 0:
            break
        # In the order of the finer unknowns, which keeps neighbours near in memory.
        kept = candidates[np.argsort(first_use[candidates], kind="stable")]
        found.append(rows[:, kept])
        found[-1].sort_indices()
        size = len(kept)
    if size <= _AGGREGATED:
        return found
    mean = system.triangle.symmetric(system.fill @ typical)
    for P in found:
        mean = csr_array(P.T @ mean @ P)
    return found + _aggregates(mean)


def _from_linear_elements(discretisation: Discretisation, vertices: Ints) -> csr_array:
    """Returns the interpolation from the points to the free unknowns. Cells have the `vertices`."""
    dofs, free = discretisation.space.dofmap.list, discretisation.free
    cell, node = np.empty((2, discretisation.size), dtype=np.int32)
    cell[dofs], node[dofs] = np.arange(len(dofs))[:, None], np.arange(dofs.shape[1])
    weights = discretisation.on.nodes(discretisation.problem.degree)[node[free]]
    rows, corners = np.nonzero(weights > _NEGLIGIBLE)
    places = rows.astype(np.int32), vertices[cell[free][rows], corners].astype(np.int32)
    shape = len(free), len(discretisation.mesh.triangulation.points)
    return csr_array((weights[rows, corners], places), shape)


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
