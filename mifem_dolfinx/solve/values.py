"""The values of a field or of an expression at fixed places, for groups of samples."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import batched
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.discrete import coefficient_rule, discrete_values
from mifem_dolfinx.inputs.joint import Drawn, Inputs
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.mesh.projection import on_common_ancestors
from mifem_dolfinx.mesh.quadrature import rule
from mifem_dolfinx.mesh.simplices import facet_corners
from mifem_dolfinx.problem.algebra import inputs_in, is_uniform, with_parts_named
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.formula import evaluate
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve import scalar
from mifem_dolfinx.solve.batched.coefficient import expand
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array
from mifem_dolfinx.solve.batched.polynomials import PolynomialSum, worth_polynomials
from mifem_dolfinx.solve.batched.synthesis import Synthesis
from mifem_dolfinx.support.arrays import Floats, Ints

_LARGEST_TABLE = 1 << 17  # entries: a table of this size stays in cache
_LINE = 8  # So many fields fill a cache line of the table, and are written to it together.
_AT_ONCE = 2048  # places of an expression, so that its temporaries stay in cache

type Summation = Callable[[Floats, Floats], None]
"""Writes φ₀ + Σⱼ factorⱼ φⱼ. Layout: factors (group, term, lane); out (group, value, lane)."""


def fits_a_table(values: float, terms: int) -> bool:
    """Tells whether `terms` waves are summed faster by a table than by a transform."""
    return terms == 0 or values * terms <= _LARGEST_TABLE


@dataclass(frozen=True)
class Sites:
    """Equally many points in each of some cells."""

    cells: Cells
    barycentric: Floats
    """The points as (point, vertex), or as (cell, point, vertex) if they differ between cells."""
    degree: int | None = None
    """If it is set, a field has the values by which it enters A for elements of this degree."""

    @staticmethod
    def of_coefficient(cells: Cells, degree: int) -> "Sites":
        """Returns the sites at which elements of this degree need A."""
        return Sites(cells, coefficient_rule(cells.mesh.dim, degree)[0], degree)

    @property
    def shape(self) -> tuple[int, int]:
        """The number of cells and the number of points in each."""
        return len(self.cells), self.barycentric.shape[-2]

    @property
    def places(self) -> Places:
        """The points in the mesh."""
        return self.cells.at(self.barycentric)

    def modes(self, expansion: Expansion, fields: range) -> Iterable[Floats]:
        """Returns some fields of an expansion, each as (component, cell, point)."""
        if self.degree is None:
            return expansion.values(fields, self.places)
        return expansion.discrete(fields, self.cells, self.degree)

    def fixed(self, field: UserField) -> Floats:
        """Returns a function of the position, as (…, cell, point)."""
        if self.degree is None:
            return field(self.places)
        (values,) = discrete_values([field], self.cells, self.degree, field)
        return values


class Support(NamedTuple):
    """Some cells of a level, or one facet of each."""

    holders: Ints
    """The positions of the cells in the level."""
    cells: Cells
    sides: Ints | None = None
    """For facets, the local number of the vertex opposite each."""

    def part(self, chosen: Ints | slice) -> "Support":
        """Returns some of the cells or facets."""
        sides = None if self.sides is None else self.sides[chosen]
        return Support(self.holders[chosen], self.cells[chosen], sides)

    @property
    def dim(self) -> int:
        """The dimension of the cells or facets."""
        return self.cells.mesh.dim - (self.sides is not None)

    @property
    def corners(self) -> Floats:
        """The corners in barycentric coordinates, as (corner, vertex) or with an axis of facets."""
        dim = self.cells.mesh.dim
        return np.eye(dim + 1) if self.sides is None else facet_corners(dim)[self.sides]

    def sites(self, degree: int) -> Sites:
        """Returns the points of the quadrature rule of this degree."""
        return Sites(self.cells, rule(self.dim, degree)[0] @ self.corners)


class SeriesValues:
    """The sum of an expansion at some sites, as (component, cell, point), flattened."""

    def __init__(self, expansion: Expansion, sites: Sites, offset: Floats | None = None) -> None:
        """Any `offset` is added to φ₀."""
        self.expansion, self._sites, self._offset = expansion, sites, offset
        self.shape = expansion.order * (expansion.order + 1) // 2, *sites.shape
        self.size = int(np.prod(self.shape))
        self._table = np.empty((self.size, 0))
        self._without_table: dict[int, Summation | None] = {}
        self._points_in_the_box: Floats | None = None

    def table(self, terms: int) -> Floats:
        """Returns φ₀, φ₁, … up to φ_terms at least, as (value, field). Each is computed once."""
        known = self._table.shape[1]
        if terms >= known:
            table, filled = np.empty((self.size, terms + 1)), known
            table[:, :known] = self._table
            new = self._sites.modes(self.expansion, range(known, terms + 1))
            for fields in batched(new, max(_LINE, _LARGEST_TABLE // max(self.size, 1))):
                _write_columns(fields, table[:, filled : filled + len(fields)])
                filled += len(fields)
            if known == 0 and self._offset is not None:
                table[:, 0] += self._offset
            self._table = table
        return self._table

    def summation(self, terms: int) -> Summation:
        """Returns a function that sums `terms` terms, by a table unless another way is cheaper."""
        if terms not in self._without_table:
            self._without_table[terms] = self._by_transform(terms) or self._by_polynomials(terms)
        return self._without_table[terms] or partial(_sum_table, self.table(terms))

    def _by_transform(self, terms: int) -> Summation | None:
        """Returns the sum by a transform, if the terms are waves and too many for a table."""
        waves = self.expansion.waves
        if waves is None or fits_a_table(self.size, terms):
            return None
        if self._points_in_the_box is None:
            self._points_in_the_box = waves.box.coordinates_of(self._sites.places)
        synthesis = Synthesis(waves, terms, self._points_in_the_box)
        return partial(self._sum_waves, synthesis, self.table(0)[:, :1].copy())

    def _by_polynomials(self, terms: int) -> Summation | None:
        """Returns the sum by polynomials on coarser cells, if that is accurate and pays."""
        expansion, cells = self.expansion, self._sites.cells
        are_smooth_means = self._sites.degree == 1 and expansion.is_smooth_family
        if not (are_smooth_means and worth_polynomials(self.size, terms)):
            return None
        found = on_common_ancestors([expansion.field(j) for j in range(1, terms + 1)], cells)
        return PolynomialSum(*found, cells, self.table(0)[:, 0]) if found else None

    def _sum_waves(self, synthesis: Synthesis, mean: Floats, factors: Floats, out: Floats) -> None:
        """Sums a field of waves, which is a multiple of the identity, as a `Summation`.

        A single sample is broadcast to a whole group of lanes.
        """
        diagonal = tensors.component_numbers(self.expansion.order).diagonal()
        for group, sums in zip(factors, out, strict=True):
            lanes = sums[: self.size] if sums.shape[1] == LANES else lane_array(self.size)
            lanes[:] = mean
            group = np.ascontiguousarray(np.broadcast_to(group, (len(group), LANES)))
            for component in diagonal:
                synthesis.add(group, lanes.reshape(self.shape[0], -1, LANES)[component])
            if sums.shape[1] != LANES:
                sums[: self.size] = lanes[:, :1]


def _write_columns(fields: Sequence[Floats], columns: Floats) -> None:
    """Writes each field to a column, in blocks of rows that stay in cache."""
    flat, step = [field.ravel() for field in fields], max(_LARGEST_TABLE // len(fields), 1)
    for first in range(0, len(columns), step):
        columns[first : first + step] = np.transpose([f[first : first + step] for f in flat])


def _sum_table(table: Floats, factors: Floats, out: Floats) -> None:
    if out.shape[2] > 1:
        expand(table, factors, out)
    elif factors.shape[1]:
        scalar.expand(table, factors, out)
    else:  # the typical sample, for which no kernel has to be loaded
        out[:, : len(table)] = table[:, :1]


class ExpressionValues:
    """Some scalar expressions in the inputs, at some sites.

    Their parts that depend on the position alone are evaluated once.
    """

    def __init__(self, fields: Sequence[UserField], inputs: Inputs, sites: Sites | None) -> None:
        """Expressions that are the same everywhere need no `sites`."""
        self._inputs, self._names = inputs, sorted(set().union(*(f.inputs for f in fields)))
        self._trees = [field.entries for field in fields if isinstance(field.entries, Node)]
        self._fixed: dict[str, Floats] = {}
        self._series: dict[str, SeriesValues] = {}
        self._chunks = [slice(None)]
        if sites is None or all(is_uniform(tree, inputs.numbers) for tree in self._trees):
            return

        def name_of(part: Node) -> str:
            name = f"{len(self._fixed)}"  # no input has such a name
            self._fixed[name] = sites.fixed(UserField(fields[0].key, part)).ravel()
            return name

        self._trees = [
            with_parts_named(t, lambda n: not inputs_in(n), name_of) for t in self._trees
        ]
        named = (name for name in self._names if name in inputs.fields)
        self._series = {name: SeriesValues(inputs.fields[name], sites) for name in named}
        cells, points = sites.shape
        step = max(_AT_ONCE // points, 1) * points
        self._chunks = [slice(first, first + step) for first in range(0, cells * points, step)]

    def prepare(self, terms: int) -> None:
        """Builds the tables and transforms for so many terms of all inputs."""
        for name, series in self._series.items():
            series.summation(self._inputs.count(name, terms))

    def __call__(self, drawn: Drawn) -> Iterator[tuple[slice, list[Floats]]]:
        """Yields the flat positions of the points of some cells, and each expression there.

        Layout: drawn (group, term, lane) → (group, lane, point), or (group, lane, 1) if uniform.
        """
        varying, uniform = dict(self._fixed), {}
        for name in self._names:
            if series := self._series.get(name):
                groups, terms, lanes = drawn[name].shape
                sums = np.empty((groups, series.size, lanes))
                series.summation(terms)(drawn[name], sums)
                if series.expansion.exponential:
                    with np.errstate(over="ignore"):
                        np.exp(sums, out=sums)
                varying[name] = sums.transpose(0, 2, 1)
            else:
                uniform[name] = drawn[name].transpose(0, 2, 1)
        for chunk in self._chunks:
            values = uniform | {name: whole[..., chunk] for name, whole in varying.items()}
            yield chunk, [evaluate(tree, values) for tree in self._trees]
