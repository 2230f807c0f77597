"""The facet terms of the symmetric interior-penalty method."""

import numpy as np
import ufl
from ufl import avg, dot, grad, jump
from ufl.core.expr import Expr

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.solve.coefficient import LevelCoefficient
from mifem_dolfinx.solve.conormal import Conormal
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.support.arrays import Floats


class Penalty:
    """The facet terms of DG, with a penalty parameter σ in each cell.

    σ follows each sample of A, at twice the least value that proves the form coercive.
    """

    def __init__(
        self,
        on: Domain,
        coefficient: LevelCoefficient,
        cells: Cells,
        degree: int,
        conormal: Conormal | None,
    ) -> None:
        """The `conormal` is that of the user's own form, if there is one."""
        self._on, self._coefficient, self._conormal = on, coefficient, conormal
        dim, vertices = cells.mesh.dim, cells.vertices
        sides = np.stack([sx.volumes(np.delete(vertices, i, axis=1)) for i in range(dim + 1)])
        # The sharp trace inequality for gradients, which have degree p − 1, on d + 1 facets.
        trace = degree * (degree + dim - 1) / dim * sides.max(axis=0) / sx.volumes(vertices)
        self._geometric = 2 * (dim + 1) * trace
        self._sigma = on.piecewise(0, self._geometric[:, None])

    def update(self, values: Floats) -> None:
        """Sets σ ∝ max A² / min A in each cell, for values that the coefficient already holds."""
        coefficient = self._coefficient
        components, cells, _ = coefficient.shape
        on_facets = coefficient.trace.x.array.reshape(-1, components)[
            coefficient.trace.function_space.dofmap.list
        ]
        both = np.concatenate(
            [values.reshape(coefficient.shape), on_facets.transpose(2, 0, 1)], axis=2
        )
        spectra = both[0, ..., None]
        if (order := coefficient.order) > 1:
            spectra = np.linalg.eigvalsh(tensors.matrices(both.transpose(1, 0, 2), order))
        least = spectra[:, : coefficient.shape[2]].reshape(cells, -1).min(axis=1)
        most = np.abs(spectra).reshape(cells, -1).max(axis=1)
        self._sigma.x.array[self._sigma.function_space.dofmap.list[:, 0]] = (
            self._geometric * most * (most / least)
        )

    def interior(self, u: Expr, v: Expr) -> ufl.Form:
        """Returns the penalty, consistency and symmetry terms on the interior facets."""
        n = self._on.normal
        consistency = dot(avg(self._flux(u)), jump(v, n)) + dot(avg(self._adjoint(v)), jump(u, n))
        return (avg(self._weight) / 2 * jump(u) * jump(v) - consistency) * ufl.dS

    def outflow(self, u: Expr, g: Expr) -> Expr:
        """Returns the numerical flux out of a facet on which u = g is imposed."""
        return self._weight * (u - g) - dot(self._flux(u), self._on.normal)

    def on_values(self, v: Expr) -> Expr:
        """Returns what multiplies u − g on a Dirichlet facet."""
        return self._weight * v - dot(self._adjoint(v), self._on.normal)

    def boundary(self, u: Expr, v: Expr) -> Expr:
        """Returns the integrand of the bilinear form on the Dirichlet facets."""
        return self.on_values(v) * u - dot(self._flux(u), self._on.normal) * v

    def _flux(self, u: Expr) -> Expr:
        return self._conormal(u) if self._conormal else self._coefficient.A * grad(u)

    def _adjoint(self, v: Expr) -> Expr:
        """Returns the leading part of the adjoint equation's flux."""
        return (self._conormal.matrix.T if self._conormal else self._coefficient.A) * grad(v)

    @property
    def _weight(self) -> Expr:
        """The penalty σ, scaled by how much more than A the form conducts across the facet."""
        if self._conormal is None:
            return self._sigma
        n = self._on.normal
        return self._sigma * dot(self._conormal.matrix * n, n) / dot(self._coefficient.A * n, n)
