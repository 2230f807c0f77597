"""Solves again, slowly and surely, the samples that a solver fails on or that rounding spoils.

Whether a sample is among them depends on that sample alone, so the bits do not depend on the ranks.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem

from mifem_dolfinx.errors import SampleError, SolverError
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.matrices import MOST_ROUNDING, Matrix
from mifem_dolfinx.support.arrays import EPSILON, Floats

_RTOL = 1e-11


class Fallback:
    """The second solver of a level. It builds nothing until a sample needs it."""

    def __init__(
        self,
        discretisation: Discretisation,
        symmetric: bool,
        high_contrast: bool,
        rescues: bool,
        direct: bool,
    ) -> None:
        """Rounding is looked for only if the samples can have a `high_contrast` in space.

        `direct` tells whether the first solver factorises each sample.
        """
        self.rescues = rescues
        """Whether it also steps in where the first solver has failed."""
        self._discretisation, self._symmetric = discretisation, symmetric
        self._high_contrast, self._direct = high_contrast, direct
        self.has_solved = False
        """Whether any sample has needed it."""

    def mend(self, D: Floats, u: Floats, samples: int, failed: bool) -> None:
        """Solves again those of the first samples that need it, or raises `SampleError`.

        The layout is that of `Solver.solve`. If the solver has `failed`, it has left NaN there.
        """
        for group, lane in self._spoilt(D, u, failed):
            if (row := group * D.shape[2] + lane) < samples:
                try:
                    u[group, :-1, lane] = self._solve(D[group, :-1, lane])
                except SolverError as error:
                    raise SampleError(row, str(error)) from None

    def _spoilt(self, D: Floats, u: Floats, failed: bool) -> Iterator[tuple[int, int]]:
        """Yields the group and the lane of each sample whose solution cannot be trusted."""
        cells = len(self._discretisation.mesh.cells)
        suspects = np.zeros((len(D), D.shape[2]), dtype=bool)
        if self._high_contrast:
            sizes = self._sizes(D)
            if EPSILON * cells * sizes.max() > MOST_ROUNDING * sizes.min():  # seldom, and quick
                suspects = EPSILON * cells * sizes.max(axis=1) > MOST_ROUNDING * sizes.min(axis=1)
        broken = ~np.isfinite(u).all(axis=1) if failed else np.zeros_like(suspects)
        for group, lane in np.argwhere(suspects | broken).tolist():
            own, free = D[group, :-1, lane], u[group, :-1, lane]
            if broken[group, lane] or self._is_rounded(sizes[group, :, lane], own, free):
                yield group, lane

    def _sizes(self, D: Floats) -> Floats:
        """Returns A, or the trace of a matrix, as (group, cell and point, lane)."""
        coefficient = self._discretisation.coefficient
        A = D[:, : coefficient.size]
        if coefficient.order == 1:
            return A
        diagonal = tensors.component_numbers(coefficient.order).diagonal()
        return A.reshape(len(A), coefficient.shape[0], -1, A.shape[2])[:, diagonal].sum(axis=1)

    def _is_rounded(self, A: Floats, D: Floats, free: Floats) -> bool:
        """Compares the energy that rounding adds, about ε Σ Kᵢᵢ uᵢ², with the true one.

        After a direct solve, a conductor that a Dirichlet side holds at its value does not count.
        An iteration, though, leaves an error in proportion to that value.
        """
        if EPSILON * A.max() > A.min():  # rounding may have pulled u to 0, and so hide itself
            return True
        discretisation = self._discretisation
        u = discretisation.boundary_values(D).copy()
        u[discretisation.free] = free
        nodal = u[discretisation.space.dofmap.list]
        stiffness = self._stiffness * A.reshape(len(nodal), -1).mean(axis=1)
        floating = np.ones(len(nodal), dtype=bool)
        for value in self._held_values:
            floating &= np.abs(nodal[:, 0] - value) > MOST_ROUNDING * abs(value)
        added = EPSILON * stiffness[floating] @ np.mean(nodal[floating] ** 2, axis=1)
        return bool(added > MOST_ROUNDING * stiffness @ np.ptp(nodal, axis=1) ** 2)

    @cached_property
    def _held_values(self) -> list[float]:
        """The Dirichlet values that hold a conductor: those that are constant, and not 0."""
        fields = self._discretisation.problem.boundary_values.values()
        return [field.constant for field in fields if field.constant and self._direct]

    @cached_property
    def _stiffness(self) -> Floats:
        """The size of each cell's matrix for A = 1."""
        cells = self._discretisation.mesh.cells
        return volumes(cells.vertices) / cells.diameters**2

    def _solve(self, D: Floats) -> Floats:
        """Returns the free unknowns of one sample."""
        self.has_solved = True
        discretisation = self._discretisation
        discretisation.set_sample(D)
        entries, free = discretisation.assembled_matrix(), discretisation.free
        with Matrix(entries, free, discretisation.mesh.dim, self._symmetric, _RTOL) as K:
            if discretisation.penalty and discretisation.lifted:
                lifting = fem.assemble_vector(self._weak_lifting).array
            else:
                lifting = -(K @ discretisation.g.x.array)
            return K.solve(discretisation.load() + lifting)[free]

    @cached_property
    def _weak_lifting(self) -> fem.Form:
        lifting = self._discretisation.lifting(ufl.TestFunction(self._discretisation.space))
        return self._discretisation.on.subdomains.compile(lifting)
