"""The coefficient on one level: the values by which it enters the forms.

Gradients of linear elements are constant, so there A enters by its cell means. Higher degrees take
its values at quadrature points, which keep it positive where a projection would overshoot.
"""

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.expansion import tensors
from mifem_dolfinx.expansion.series import Expansion
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.quadrature import SHAPES, orthonormal, rule
from mifem_dolfinx.solve.domain import Domain

_CELLS = 1 << 13  # evaluated at once


def coefficient_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Exact to degree 2p − 1, which keeps the order 2p of a quantity."""
    return rule(dim, 2 * degree - 1)


class LevelCoefficient:
    """Its values have the layout (component, cell, point), flattened."""

    def __init__(self, expansion: Expansion, on: Domain, cells: Cells, degree: int) -> None:
        self.expansion, self._cells, self._degree = expansion, cells, degree
        order, dim = expansion.order, cells.mesh.dim
        self._points, weights = coefficient_rule(dim, degree)
        self.shape = order * (order + 1) // 2, len(cells), len(weights)
        self.size = int(np.prod(self.shape))
        self._table = np.empty((0, self.size))

        vector = (self.shape[0],) if order > 1 else ()
        self.function = self.trace = fem.Function(on.broken_space(degree - 1, vector))
        if degree > 1:  # facets see the projection of the values
            element = basix.ufl.quadrature_element(
                SHAPES[dim],
                vector,
                points=self._points[:, 1:].copy(),
                weights=weights / (2 if dim == 2 else 6),
            )
            self.function = fem.Function(fem.functionspace(on.mesh, element))
            on.on_facets[self.function] = self.trace
            tests = weights[:, None] * orthonormal(degree - 1, self._points)
            self._projection = tests @ orthonormal(degree - 1, on.nodes(degree - 1)).T
        self.A = self.function
        if order > 1:
            numbers = tensors.component_numbers(order).tolist()
            self.A = ufl.as_matrix([[self.function[n] for n in row] for row in numbers])

    def table(self, terms: int) -> Floats:
        """The values of φ₀, φ₁, …, φ_terms, as (field, value). Each is computed once."""
        if terms >= len(self._table):
            fields = range(len(self._table), terms + 1)
            table = np.empty((terms + 1, *self.shape))
            table[: fields.start] = self._table.reshape(-1, *self.shape)
            if self._degree == 1:
                table[fields.start :] = self.expansion.means(fields, self._cells)
            else:
                for first in range(0, len(self._cells), _CELLS):
                    places = self._cells[first : first + _CELLS].at(self._points)
                    table[fields.start :, :, first : first + _CELLS] = self.expansion.values(
                        fields, places
                    )
            self._table = table.reshape(terms + 1, -1)
        return self._table[: terms + 1]

    def typical(self) -> Floats:
        """A with all its factors at zero."""
        values = self.table(0)[0].copy()
        if self.expansion.transform(values.reshape(1, self.shape[0], -1, 1)) is not None:
            raise InputError("coefficient.mean: it is not positive in every cell.")
        return values

    def set(self, values: Floats) -> None:
        """Makes these the values of `A` in all forms."""
        by_cell = values.reshape(self.shape)
        _assign(self.function, by_cell)
        if self.trace is not self.function:
            _assign(self.trace, by_cell @ self._projection)


def _assign(function: fem.Function, values: Floats) -> None:
    function.x.array.reshape(-1, len(values))[function.function_space.dofmap.list] = (
        values.transpose(1, 2, 0)
    )
