"""The linear map from the cell means of A to the stiffness matrix, taken from the UFL form."""

from dataclasses import dataclass

import numpy as np
from dolfinx import fem
from scipy.sparse import csr_array, triu

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.solve.discretisation import Discretisation


@dataclass(frozen=True)
class StiffnessMap:
    """K[row[e], column[e]] = (fill @ A)[e], for the lower triangle of K on the free unknowns.

    Entries are sorted by row and then by column, so each row ends with its diagonal.
    """

    size: int
    row: Ints
    column: Ints
    fill: csr_array

    def symmetric(self, entries: Floats | Ints) -> csr_array:
        """The whole matrix with these entries in its lower triangle."""
        lower = csr_array((entries, (self.row, self.column)), shape=(self.size, self.size))
        return csr_array(lower + triu(lower.T, k=1))


def stiffness_map(level: Discretisation) -> StiffnessMap:
    # On the broken space no two cells share an unknown, so assembling with A = 1
    # lists the element matrices.
    broken = fem.functionspace(level.mesh.mesh, ("DG", 1))
    level.set_coefficient(1.0)
    elements = fem.assemble_matrix(level.bilinear(broken)).to_scipy().tocoo()

    size = len(level.free)
    number = np.full(level.size, -1, dtype=np.int32)
    number[level.free] = np.arange(size)
    unknown, cell = np.empty((2, elements.shape[0]), dtype=np.int32)
    unknown[broken.dofmap.list] = number[level.space.dofmap.list]
    cell[broken.dofmap.list] = np.arange(len(level.mesh.cells))[:, None]

    row, column = unknown[elements.row], unknown[elements.col]
    # The entry opposite a right angle is zero up to rounding. Without it, stencils are shorter.
    significant = np.abs(elements.data) > 1e-14 * elements.diagonal()[elements.row]
    keep = (column >= 0) & (row >= column) & significant
    keys, entry = np.unique(row[keep] * np.int64(size) + column[keep], return_inverse=True)
    fill = csr_array(
        (elements.data[keep], (entry, cell[elements.row[keep]])),
        shape=(len(keys), len(level.mesh.cells)),
    )
    return StiffnessMap(size, keys // size, keys % size, fill)
