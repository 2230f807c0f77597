"""Shrinks a level's equations and quantities, which stay linear in the data of a sample."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.sparse import block_diag, csr_array, hstack, tril

from mifem_dolfinx.solve.batched.assembly import SystemMap
from mifem_dolfinx.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Equations:
    """A system K(D) u = f(D), and quantities Dᵀ M u. Both D and u end with a constant 1."""

    system: SystemMap
    quantities: Sequence[csr_array]
    """The matrix M of each quantity."""

    def lumped(self, R: csr_array) -> "Equations":
        """Returns the equations in fewer values B, where D = R B."""
        system = replace(self.system, fill=self.system.fill @ R, load=self.system.load @ R)
        return Equations(system, [csr_array(R.T @ M) for M in self.quantities])

    def centred(self, centre: Floats, adjoints: Sequence[Floats]) -> "Equations":
        """Returns the equations for u − `centre`, and adds z · (f − K u) to each quantity.

        That changes nothing for the exact u. For an approximate one, the error of a quantity is now
        the product of how badly u − `centre` and its adjoint solution less z are approximated.
        """
        load = csr_array(self.system.load - self._applied(centre))
        quantities = []
        for M, z in zip(self.quantities, adjoints, strict=True):
            constant = M @ np.append(centre, 1) + z @ load
            linear = M[:, :-1] - self._applied(z).T
            quantities.append(csr_array(hstack([linear, csr_array(constant[:, None])])))
        return Equations(replace(self.system, load=load), quantities)

    def projected(self, P: csr_array) -> "Equations":
        """Returns the Galerkin equations for the unknowns c in u = P c.

        Each value in D has a copy of the unknowns that it touches. On those copies the matrices of
        all values form one block-diagonal matrix, and a single triple product projects them all.
        """
        rows, columns, values, weights = self._terms()
        fine, coarse = P.shape
        keys = np.concatenate([values * fine + rows, values * fine + columns])
        copies, places = np.unique(keys, return_inverse=True)
        halved = np.where(rows == columns, weights / 2, weights)
        lower = csr_array((halved, places.reshape(2, -1)), (len(copies),) * 2)
        del rows, columns, values, weights, keys, places, halved

        copied = P[copies % fine]
        keys = np.repeat(copies // fine, np.diff(copied.indptr)) * coarse + copied.indices
        copies, places = np.unique(keys, return_inverse=True)
        copied = csr_array((copied.data, places, copied.indptr), (copied.shape[0], len(copies)))
        product = csr_array(copied.T) @ (lower @ copied)
        found = tril(product + product.T, format="coo")
        (values, rows), columns = np.divmod(copies[found.row], coarse), copies[found.col] % coarse
        load = csr_array(P.T @ self.system.load)
        with_constant = csr_array(block_diag([P, [[1]]]))
        return Equations(
            SystemMap.of_terms(rows, columns, values, found.data, load),
            [M @ with_constant for M in self.quantities],
        )

    def _applied(self, x: Floats) -> csr_array:
        """Returns the matrix that takes D to K(D) x."""
        rows, columns, values, weights = self._terms()
        shape, mirrored = self.system.load.shape, np.where(rows == columns, 0, weights)
        lower = csr_array((weights * x[columns], (rows, values)), shape)
        return lower + csr_array((mirrored * x[rows], (columns, values)), shape)

    def _terms(self) -> tuple[Ints, Ints, Ints, Floats]:
        """Returns the row, the column, the place in D and the weight of each term of K."""
        triangle, fill = self.system.triangle, self.system.fill.tocoo()
        rows, columns = triangle.rows()[fill.row], triangle.column[fill.row]
        return rows, columns, fill.col.astype(np.int64), fill.data
