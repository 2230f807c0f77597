"""The coefficient on one level, as a UFL function and as the sum of its modes."""

from collections.abc import Callable
from functools import cached_property, partial

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.discrete import coefficient_rule
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.quadrature import SHAPES, orthonormal
from mifem_dolfinx.solve import scalar
from mifem_dolfinx.solve.batched.coefficient import expand
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.synthesis import Synthesis
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.support.arrays import Floats, Ints

_LARGEST_TABLE = 1 << 17  # entries: a table of this size stays in cache

type Summation = Callable[[Floats, Floats], None]
"""Writes φ₀ + Σⱼ factorⱼ φⱼ. Layout: factors (group, term, lane); out (group, value, lane)."""


def fits_a_table(values: float, terms: int) -> bool:
    """Tells whether `terms` waves are summed faster by a table than by a transform."""
    return terms == 0 or values * terms <= _LARGEST_TABLE


class CellValues:
    """The values by which A enters elements of some degree, in some cells.

    They have the layout (component, cell, point), flattened.
    """

    def __init__(self, expansion: Expansion, cells: Cells, degree: int) -> None:
        self.expansion, self._cells, self._degree = expansion, cells, degree
        order, weights = expansion.order, coefficient_rule(cells.mesh.dim, degree)[1]
        self.shape = order * (order + 1) // 2, len(cells), len(weights)
        self.size = int(np.prod(self.shape))
        self._table = np.empty((self.size, 0))
        self._syntheses: dict[int, Synthesis] = {}

    def table(self, terms: int) -> Floats:
        """Returns φ₀, φ₁, … up to φ_terms at least, as (value, field). Each is computed once."""
        known = self._table.shape[1]
        if terms >= known:
            fields = range(known, terms + 1)
            new = self.expansion.discrete(fields, self._cells, self._degree)
            table = np.empty((self.size, terms + 1))
            table[:, :known], table[:, known:] = self._table, new.reshape(len(fields), -1).T
            self._table = table
        return self._table

    def summation(self, terms: int) -> Summation:
        """Returns a function that sums `terms` terms, by a table or, if cheaper, a transform."""
        waves = self.expansion.waves
        if waves is None or fits_a_table(self.size, terms):
            return partial(_sum_table, self.table(terms))
        if terms not in self._syntheses:
            self._syntheses[terms] = Synthesis(waves, terms, self._points_in_the_box)
        return partial(self._sum_waves, self._syntheses[terms])

    def _sum_waves(self, synthesis: Synthesis, factors: Floats, out: Floats) -> None:
        """Sums a field of waves, which is a multiple of the identity, as a `Summation`.

        A single sample is broadcast to a whole group of lanes.
        """
        mean, diagonal = (
            self.table(0)[:, :1],
            tensors.component_numbers(self.expansion.order).diagonal(),
        )
        for group, sums in zip(factors, out, strict=True):
            lanes = sums[: self.size] if sums.shape[1] == LANES else lane_array(self.size)
            lanes[:] = mean
            group = np.ascontiguousarray(np.broadcast_to(group, (len(group), LANES)))
            for component in diagonal:
                synthesis.add(group, lanes.reshape(self.shape[0], -1, LANES)[component])
            if sums.shape[1] != LANES:
                sums[: self.size] = lanes[:, :1]

    @cached_property
    def _points_in_the_box(self) -> Floats:
        """The points at which the waves are evaluated, as (cell and point, axis)."""
        assert self.expansion.waves
        places = self._cells.at(coefficient_rule(self._cells.mesh.dim, self._degree)[0])
        return self.expansion.waves.box.coordinates_of(places)

    def typical(self) -> Floats:
        """Returns the values of A with all its factors at zero."""
        values = self.table(0)[:, 0].copy()
        if self.expansion.transform(values.reshape(1, self.shape[0], -1, 1)) is not None:
            raise InputError("coefficient.mean: it is not positive in every cell.")
        return values


class LevelCoefficient(CellValues):
    """The coefficient A in the forms of one level.

    `function` holds its values for UFL, and `A` is its scalar or matrix expression. `trace` stands
    in for `function` on facets.
    """

    def __init__(self, expansion: Expansion, on: Domain, cells: Cells, degree: int) -> None:
        super().__init__(expansion, cells, degree)
        order, dim = expansion.order, cells.mesh.dim
        points, weights = coefficient_rule(dim, degree)
        vector = (self.shape[0],) if order > 1 else ()
        self.function = self.trace = fem.Function(on.broken_space(degree - 1, vector))
        if degree > 1:  # facets see the projection of the values
            element = basix.ufl.quadrature_element(
                SHAPES[dim],
                vector,
                points=points[:, 1:].copy(),
                weights=weights / (2 if dim == 2 else 6),
            )
            self.function = fem.Function(fem.functionspace(on.mesh, element))
            on.subdomains.on_facets[self.function] = self.trace
            tests = weights[:, None] * orthonormal(degree - 1, points)
            self._projection = tests @ orthonormal(degree - 1, on.nodes(degree - 1)).T
        self.A = self.function
        if order > 1:
            numbers = tensors.component_numbers(order).tolist()
            self.A = ufl.as_matrix([[self.function[n] for n in row] for row in numbers])

    def set(self, values: Floats, cells: Ints | slice = slice(None)) -> None:
        """Makes these the values of `A` in all forms, in all cells or in some."""
        by_cell = values.reshape(self.shape[0], -1, self.shape[2])
        _assign(self.function, by_cell, cells)
        if self.trace is not self.function:
            _assign(self.trace, by_cell @ self._projection, cells)


def _sum_table(table: Floats, factors: Floats, out: Floats) -> None:
    (expand if out.shape[2] > 1 else scalar.expand)(table, factors, out)


def _assign(function: fem.Function, values: Floats, cells: Ints | slice) -> None:
    """Writes values with the layout (component, cell, point) into the function."""
    dofs = function.function_space.dofmap.list[cells]
    function.x.array.reshape(-1, len(values))[dofs] = values.transpose(1, 2, 0)
