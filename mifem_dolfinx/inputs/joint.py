"""All random inputs of a problem together, as one expansion with one sequence of terms."""

from collections.abc import Collection
from functools import cached_property

import numpy as np

from mifem_dolfinx.errors import InputError, blame, coordinates, quoted, renamed
from mifem_dolfinx.inputs.order import Order
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.inputs.sources import source_points
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.quadrature import rule
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.algebra import inputs_in
from mifem_dolfinx.problem.coefficient import OWN, Coefficient, Region
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.law import Law
from mifem_dolfinx.problem.numbers import RandomNumber
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.support.arrays import Floats, Ints

SHORT_SUM = 16
"""A run to a tolerance never cuts a sum up to this length, so that the meshes suit all of it."""
_LEADING_MODES = 8  # of a longer sum, which compete with the other inputs for the first places

type Drawn = dict[str, Floats]
"""Some samples of each input, with its terms along axis 1: a field's factors, or a number."""


class Inputs:
    """The coefficient's own expansion, the named fields and the named numbers.

    A is the transform of the own series plus the expressions of the `regions`.
    """

    def __init__(
        self,
        problem: Problem,
        mesh: Triangulation,
        terms: int | None = None,
        waves: bool | None = None,
    ) -> None:
        """`terms` and `waves` are as for an `Expansion`."""
        self.mesh, self.regions, self.names = mesh, problem.regions, tuple(problem.inputs)
        self.is_plain = not (self.names or self.regions)
        """Whether A's own expansion is all there is."""
        _check_regions(self.regions, mesh)
        own_end = terms if self.is_plain else None
        order = _order_of(self.regions, mesh)
        self.own = Expansion(problem.series, mesh, own_end, waves, order=order)
        self.fields = {OWN: self.own}
        self.numbers: dict[str, RandomNumber] = {}
        for name, stated in problem.inputs.items():
            if isinstance(stated, Coefficient):
                self.fields[name] = _named_field(f"random.{name}", stated, mesh)
            else:
                self.numbers[name] = stated
        self.sources = source_points(problem.load_tables, mesh)
        """The points of each point source, by its key."""
        self.order = Order([], {}, 0)
        """The sequence of the terms. Its owner sets it once it knows which inputs matter."""

    @property
    def length(self) -> int | None:
        """The number of terms, or None if they never end."""
        return self.own.length if self.is_plain else self.order.length

    @cached_property
    def in_coefficient(self) -> set[str]:
        """The names of the inputs on which A depends, with that of its own expansion."""
        return {OWN}.union(*(region.value.inputs for region in self.regions))

    @property
    def has_random_coefficient(self) -> bool:
        """Tells whether A differs between samples."""
        return self.own.length != 0 or len(self.in_coefficient) > 1

    def laws(self, in_data: Collection[str]) -> list[Law | RandomNumber]:
        """Returns the laws of the inputs that are used, in A or `in_data`."""
        laws = {name: field.law for name, field in self.fields.items()} | self.numbers
        return [law for name, law in laws.items() if name in {*self.in_coefficient, *in_data}]

    def has_kinks(self, data: Collection[UserField]) -> bool:
        """Tells whether A or some further data take a min or a max of the inputs."""
        entries = (entry for region in self.regions for entry in region.value.components)
        trees = (field.entries for field in (*entries, *data) if isinstance(field.entries, Node))
        nodes = (node for tree in trees for node in tree.walk())
        return any(node.operation in ("min", "max", "abs") and inputs_in(node) for node in nodes)

    def leading(self, names: Collection[str]) -> list[str]:
        """Returns the owners of the head of an `Order` of these inputs, before it is sorted."""
        head = [name for name in self.numbers if name in names]
        for name, field in self.fields.items():
            short = field.length is not None and field.length <= SHORT_SUM
            if name in names:
                head += [name] * (field.length or 0 if short else _LEADING_MODES)
        return head

    def count(self, name: str, terms: int) -> int:
        """Returns how many of the first `terms` terms belong to an input."""
        return terms if self.is_plain else self.order.count(name, terms)

    def factors(self, points: Floats) -> Floats:
        """Maps points of the unit cube to the fields' factors and the numbers' values.

        Layout: (sample, term).
        """
        if self.is_plain:
            return self.own.factors(points)
        factors, terms = np.empty(points.shape), points.shape[1]
        for name, field in self.fields.items():
            if len(places := self.order.places(name, terms)):
                factors[:, places] = field.factors(points.take(places, axis=1))
        for name, number in self.numbers.items():
            for place in self.order.places(name, terms):
                factors[:, place] = number.psi(points[:, place])
        return factors

    def split(self, factors: Floats) -> Drawn:
        """Takes `factors` apart along axis 1. A number that is cut off has its median."""
        if self.is_plain:
            return {OWN: factors}
        drawn = {
            name: factors.take(self.order.places(name, factors.shape[1]), axis=1)
            for name in (*self.fields, *self.numbers)
        }
        for name, number in self.numbers.items():
            if drawn[name].shape[1] == 0:
                drawn[name] = np.full((len(factors), 1, *factors.shape[2:]), number.median)
        return drawn


def cells_of(region: Region, cells: Cells) -> Ints:
    """Returns the positions of those of the cells that lie in a region."""
    if region.group == "":
        return np.arange(len(cells))
    return np.flatnonzero(cells.mesh.inside(region.group)[cells.numbers])


def _named_field(key: str, stated: Coefficient, mesh: Triangulation) -> Expansion:
    with renamed(OWN, key):
        field = Expansion(stated, mesh, key=key)
        if field.order > 1:
            raise InputError(f"{key}: a named field is a scalar. Put its name in a matrix instead.")
    return field


def _check_regions(regions: list[Region], mesh: Triangulation) -> None:
    """Raises `InputError` unless every cell has exactly one value."""
    cells, owners = Cells.of(mesh), np.full(len(mesh.cells), -1)
    for number, region in enumerate(regions):
        with blame(region.value.key):
            own = cells_of(region, cells)
            if (earlier := owners[own].max()) >= 0:
                raise InputError(
                    f"it overlaps {quoted(regions[earlier].group)}, which has a value too."
                )
        owners[own] = number
    if regions and owners.min() < 0:
        cell = int(owners.argmin())
        holders = [g for g in mesh.groups if g.dim == mesh.dim and cell in g.members]
        place = coordinates(cells[cell : cell + 1].vertices[0].mean(axis=0), 4)
        what = f"the region {quoted(holders[0].label)}" if holders else f"the cell at {place}"
        raise InputError(f"coefficient.value: {what} has no value.")


def _order_of(regions: list[Region], mesh: Triangulation) -> int:
    """Returns the number of rows of A if the value of any region is a matrix, and else 1."""
    cells = Cells.of(mesh)
    for region in regions:
        place = cells[cells_of(region, cells)[:1]].at(rule(mesh.dim, 2)[0])
        if region.value.at_inputs(place, dict.fromkeys(region.value.inputs, 1.0)).ndim > 2:
            return len(place.x)
    return 1
