"""The coefficient on one level, for groups of samples and as a UFL function."""

from functools import cached_property

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem

from mifem_dolfinx.errors import InputError, SampleError
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.discrete import coefficient_rule
from mifem_dolfinx.inputs.joint import Drawn, Inputs, cells_of
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.quadrature import SHAPES, orthonormal
from mifem_dolfinx.problem.coefficient import OWN
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.solve.values import ExpressionValues, SeriesValues, Sites
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel

# A level is stiff if this share of so many of its cells has this aspect ratio or a larger one.
_STIFF_SHARE, _EXAMINED_CELLS, _STIFF_ASPECT = 0.05, 2048, 16
_ANISOTROPIC = 16  # a ratio of eigenvalues of A, below which cells may as well be round


class CellValues:
    """The values by which A enters elements of some degree, in some cells.

    They have the layout (component, cell, point), flattened.
    """

    def __init__(self, inputs: Inputs, cells: Cells, degree: int) -> None:
        self.inputs, self.order = inputs, inputs.own.order
        sites = Sites.of_coefficient(cells, degree)
        self.shape = self.order * (self.order + 1) // 2, *sites.shape
        self.size = int(np.prod(self.shape))
        self._regions: list[tuple[ExpressionValues, list[Ints]]] = []
        """The random expressions of each region, and the values to which each is added."""
        offset = np.zeros(self.size) if inputs.regions else None
        for region in inputs.regions:
            if offset is not None and len(chosen := cells_of(region, cells)):
                own = Sites.of_coefficient(cells[chosen], degree)
                self._add_region(region.value, own, chosen, offset)
        self.series = SeriesValues(inputs.own, sites, offset)
        """The coefficient's own expansion, with the regions' values that are not random."""

    def prepare(self, terms: int) -> None:
        """Builds the tables and transforms for so many terms of all inputs."""
        self.series.summation(self.inputs.count(OWN, terms))
        for expressions, _ in self._regions:
            expressions.prepare(terms)

    def write(self, drawn: Drawn, out: Floats) -> None:
        """Writes A to the first rows of `out`, or raises `SampleError` if it is not positive.

        Layout: drawn (group, term, lane); out (group, value, lane).
        """
        self.series.summation(drawn[OWN].shape[1])(drawn[OWN], out)
        for expressions, rows in self._regions:
            for chunk, values in expressions(drawn):
                for found, own in zip(values, rows, strict=True):
                    for component in own[:, chunk]:
                        shape = len(out), out.shape[2], len(component)
                        _add_to_rows(np.broadcast_to(found, shape), component, out)
        sums = out[:, : self.size].reshape(len(out), self.shape[0], -1, out.shape[2])
        if (positive := self.inputs.own.transform(sums)) is not None:
            cause = "the coefficient is not positive and finite in every cell"
            raise SampleError(int(positive.argmin()), cause)

    def typical(self) -> Floats:
        """Returns the values of A with all factors at zero, and all numbers at their medians."""
        values = np.empty((1, self.size, 1))
        try:
            self.write(self.inputs.split(np.empty((1, 0, 1))), values)
        except SampleError:
            key = "value" if self.inputs.regions else "mean"
            raise InputError(f"coefficient.{key}: it is not positive in every cell.") from None
        return values.ravel()

    def _add_region(self, value: UserField, sites: Sites, chosen: Ints, offset: Floats) -> None:
        """Takes up the value of the `chosen` cells. What is not random goes into the `offset`."""
        rows = np.arange(self.size).reshape(self.shape)[:, chosen].reshape(self.shape[0], -1)
        if not value.inputs:
            offset[rows] = self.inputs.own.components(value.key, sites.fixed(value)).reshape(
                rows.shape
            )
            return
        entries = [(value, rows[tensors.component_numbers(self.order).diagonal()])]
        if isinstance(matrix := value.entries, tuple):
            upper = zip(*np.triu_indices(self.order), rows, strict=True)
            entries = [(matrix[i][j], own[None]) for i, j, own in upper]
        for entry, own in entries:
            if not entry.inputs:
                offset[own] = sites.fixed(entry).ravel()
        fields, targets = zip(*(pair for pair in entries if pair[0].inputs), strict=True)
        self._regions.append((ExpressionValues(fields, self.inputs, sites), list(targets)))


@kernel
def _add_to_rows(values: Floats, rows: Ints, out: Floats) -> None:
    """Adds values (group, lane, place) to these rows of out (group, row, lane)."""
    for group in range(len(out)):
        for place in range(len(rows)):
            row = np.uint64(rows[place])
            for lane in range(out.shape[2]):
                out[group, row, lane] += values[group, lane, place]


class LevelCoefficient(CellValues):
    """The coefficient A in the forms of one level.

    `function` holds its values for UFL, and `A` is its scalar or matrix expression. `trace` stands
    in for `function` on facets.
    """

    def __init__(self, inputs: Inputs, on: Domain, cells: Cells, degree: int) -> None:
        super().__init__(inputs, cells, degree)
        self._cells, order, dim = cells, self.order, cells.mesh.dim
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
            self.function = fem.Function(on.cellwise_space(element))
            on.subdomains.on_facets[self.function] = self.trace
            tests = weights[:, None] * orthonormal(degree - 1, points)
            self._projection = tests @ orthonormal(degree - 1, on.nodes(degree - 1)).T
        self.A = self.function
        if order > 1:
            numbers = tensors.component_numbers(order).tolist()
            self.A = ufl.as_matrix([[self.function[n] for n in row] for row in numbers])

    @cached_property
    def is_stiff(self) -> bool:
        """Tells whether many cells are needles or plates, in the metric of the typical A.

        Their unknowns are tied together across them, so pointwise smoothing stalls.
        """
        chosen = np.arange(0, self.shape[1], 1 + self.shape[1] // _EXAMINED_CELLS)
        vertices = self._cells[chosen].vertices
        edges = vertices[:, 1:] - vertices[:, :1]
        if self.order > 1:
            A = tensors.matrices(self.typical().reshape(self.shape)[:, chosen, 0], self.order)
            edges = edges @ np.linalg.inv(np.linalg.cholesky(A)).transpose(0, 2, 1)
        return bool(np.mean(np.linalg.cond(edges) > _STIFF_ASPECT) > _STIFF_SHARE)

    def metric(self) -> Floats | None:
        """Returns Ā^(−1/2) for the geometric mean Ā of the typical A, if that is far from round."""
        if self.order == 1:
            return None
        chosen = np.arange(0, self.shape[1], 1 + self.shape[1] // _EXAMINED_CELLS)
        A = tensors.matrices(self.typical().reshape(self.shape)[:, chosen, 0], self.order)
        values, axes = np.linalg.eigh(A)
        logs = (axes * np.log(values)[:, None]) @ axes.transpose(0, 2, 1)
        means, turn = np.linalg.eigh(logs.mean(axis=0))
        root = (turn * np.exp((means.mean() - means) / 2)) @ turn.T
        return root if np.ptp(means) > np.log(_ANISOTROPIC) else None

    def set(self, values: Floats, cells: Ints | slice = slice(None)) -> None:
        """Makes these the values of `A` in all forms, in all cells or in some."""
        by_cell = values.reshape(self.shape[0], -1, self.shape[2])
        _assign(self.function, by_cell, cells)
        if self.trace is not self.function:
            _assign(self.trace, by_cell @ self._projection, cells)


def _assign(function: fem.Function, values: Floats, cells: Ints | slice) -> None:
    """Writes values with the layout (component, cell, point) into the function."""
    components, _, points = values.shape
    function.x.array.reshape(-1, points, components)[cells] = values.transpose(1, 2, 0)
