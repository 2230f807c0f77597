"""The maximum or the minimum of an expression in u over a group.

The expression is interpolated in the elements, and the extreme of that piecewise polynomial is
searched for between the nodes too. At the nodes alone, its error would be of second order only.
"""

from functools import cached_property
from itertools import product
from math import factorial, prod
from typing import NamedTuple

import numpy as np
from scipy.sparse import csr_array

from mifem_dolfinx.errors import blame
from mifem_dolfinx.mesh.simplices import facet_corners
from mifem_dolfinx.problem.algebra import is_uniform, with_parts_named
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.formula import evaluate
from mifem_dolfinx.problem.quantities import Extremum, Quantity
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.solve.quantities import LevelQuantity
from mifem_dolfinx.solve.values import Support
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import inlined, kernel

_LAST_STEP = 1e-4  # of the search, in barycentric coordinates. Its square is the relative error.
_MOST_SWEEPS = 200  # along a narrow ridge, further ones gain next to nothing
_NO_GAIN = 1e-12  # of the maximum: a cell that cannot exceed it by more is not searched
_DIFFERENCE = 1e-6  # of u, for the derivative of the expression


def level_quantity(discretisation: Discretisation, name: str, quantity: Quantity) -> LevelQuantity:
    """Returns a quantity of any kind on one level."""
    if isinstance(quantity, Extremum):
        return LevelExtremum(discretisation, name, quantity)
    return LevelQuantity(discretisation, name, quantity)


class NodalValues:
    """An expression at some nodes, whose variables are linear in the unknowns and in the data."""

    def __init__(
        self, tree: Node, fixed: dict[str, Floats], of_u: csr_array, of_data: dict[str, csr_array]
    ) -> None:
        """The variable u is the sum of its parts in `of_u` and in `of_data`."""
        self.tree, self.fixed, self.of_u, self.of_data = tree, fixed, of_u, of_data
        self._maps = [_used_columns(matrix) for matrix in (of_u, *of_data.values())]

    def __call__(self, D: Floats, u: Floats) -> Floats:
        """Returns the values for a block of samples, as (node, sample)."""
        blocks = u, *[D] * len(self.of_data)
        own, *parts = (
            matrix @ block.transpose(1, 0, 2)[used].reshape(len(used), len(u) * u.shape[2])
            for (matrix, used), block in zip(self._maps, blocks, strict=True)
        )
        named = dict(zip(self.of_data, parts, strict=True))
        return self.at(named | {"u": own + named["u"] if "u" in named else own})

    def at(self, named: dict[str, Floats]) -> Floats:
        """Returns the values for those of u and of the data, all as (node, sample)."""
        fixed = {name: values[:, None] for name, values in self.fixed.items()}
        return np.broadcast_to(evaluate(self.tree, fixed | named), named["u"].shape)


def _used_columns(matrix: csr_array) -> tuple[csr_array, Ints]:
    used = np.unique(matrix.indices)
    return matrix[:, used], used


class _Shapes(NamedTuple):
    """The polynomials on cells or on facets. Each side of a cell is a kind of facet."""

    local: Ints
    """The cell's numbers of the nodes, as (kind, node)."""
    nodes: Floats
    """Their barycentric coordinates, as (kind, node, corner)."""
    powers: Ints
    """The exponents of the Bernstein polynomials, as (polynomial, corner)."""
    factors: Floats
    """Their multinomial coefficients."""
    to_bernstein: Floats
    """The map from the nodal values, as (kind, polynomial, node)."""

    @staticmethod
    def of(nodes: Floats, degree: int, facets: bool) -> "_Shapes":
        dim = nodes.shape[1] - 1
        corners = facet_corners(dim) if facets else np.eye(dim + 1)[None]
        inner = nodes @ corners.transpose(0, 2, 1)
        local = np.array([np.flatnonzero(np.isclose(own.sum(axis=1), 1)) for own in inner])
        inner = np.take_along_axis(inner, local[..., None], axis=1).clip(0)
        tuples = product(range(degree + 1), repeat=corners.shape[1])
        powers = np.array([p for p in tuples if sum(p) == degree])
        factors = np.array([factorial(degree) / prod(map(factorial, p)) for p in powers])
        table = factors * np.prod(inner[:, :, None] ** powers, axis=-1)
        return _Shapes(local, inner, powers, factors, np.linalg.inv(table))


class LevelExtremum(LevelQuantity):
    """A maximum or a minimum on one level. A piece of a split level has that of its own part."""

    def __init__(self, discretisation: Discretisation, name: str, quantity: Extremum) -> None:
        super().__init__(discretisation, name, quantity)
        on, mesh, numbers = discretisation.on, discretisation.mesh, discretisation.inputs.numbers
        self.sign, key = quantity.sign, f"{self.key}.{quantity.kind}"
        with blame(f"{self.key}.over"):
            parts = [] if quantity.group == "" else on.subdomains.parts(quantity.group)
        if parts and parts[0][0] != "cell":
            facets = mesh.own(mesh.dim - 1, np.concatenate([found for _, found in parts]))
            support = on.facet_support(facets)
            own = np.isin(support.holders, mesh.own(mesh.dim, support.holders))
            support = support.part(np.flatnonzero(own))
        else:
            cells = mesh.own(mesh.dim, parts[0][1] if parts else np.arange(len(mesh.cells)))
            support = Support(cells, mesh.cells[cells])
        self.support, nodes = support, on.nodes(on.degree)
        self._shapes = _Shapes.of(nodes, on.degree, support.sides is not None)
        self._kinds = (
            np.zeros(len(support.holders), int) if support.sides is None else support.sides
        )

        self._variables: dict[str, UserField] = {}

        def name_of(part: Node) -> str:
            self._variables[name := f"{len(self._variables)}"] = UserField(key, part)
            return name

        self._tree = with_parts_named(quantity.expression, lambda n: "u" not in n.names, name_of)
        self._data = {}
        for variable, field in self._variables.items():
            if field.inputs:
                on.uses[field] = on.measures(quantity.group)[0] if not mesh.piece else None
                self._data[variable] = discretisation.data.datum(field, support, on.degree)
        # Where the expression is continuous, cells share their nodes.
        local = self._shapes.local[self._kinds]
        dofs = discretisation.space.dofmap.list[support.holders[:, None], local]
        trees = (field.entries for field in self._variables.values())
        shared = all(isinstance(tree, Node) and is_uniform(tree, numbers) for tree in trees)
        self._dofs: Ints = np.unique(dofs) if shared else dofs.ravel()
        rows = np.searchsorted(self._dofs, dofs) if shared else np.arange(dofs.size)
        self.rows = rows.reshape(dofs.shape)
        """The position of each node among the `nodal` values, as (entity, node)."""

    @property
    def linear(self) -> bool:
        return False

    def prepare(self) -> None:
        _ = self.nodal

    def __call__(self, D: Floats, u: Floats) -> Floats:
        values, _, _ = self._search(self.sign * self.nodal(D, u))
        return self.sign * values.reshape(len(u), -1)

    def linearised(self, u: Floats) -> tuple[float, Floats]:
        """Returns G, and the gradient of the expression's value at the point of the extreme."""
        D, nodal = np.append(self._discretisation.present, 1), self.nodal
        named = {name: (matrix @ D)[:, None] for name, matrix in nodal.of_data.items()}
        step = _DIFFERENCE * (np.abs(u).max() or 1)
        values, lower, upper = nodal.at(named | {"u": u[self._dofs, None] + [0, -step, step]}).T
        (best,), (entity,), (point,) = self._search(self.sign * values[:, None], locate=True)
        shapes, rows = self._shapes, self.rows[entity]
        polynomials = shapes.factors * np.prod(point**shapes.powers, axis=1)
        slopes = np.nan_to_num((upper - lower)[rows] / (2 * step))
        weights = polynomials @ shapes.to_bernstein[self._kinds[entity]] * slopes
        return self.sign * float(best), np.bincount(self._dofs[rows], weights, len(u))

    @cached_property
    def nodal(self) -> NodalValues:
        """The expression at the nodes of the group."""
        forms, support, count = self._discretisation, self.support, len(self._dofs)
        of_data = {}
        if len(forms.varying):
            of_data["u"] = forms.random_values[self._dofs]
        fixed: dict[str, Floats] = {}
        nodes = forms.on.nodes(forms.on.degree)
        local = self._shapes.local[self._kinds]
        for name, field in self._variables.items():
            if name in self._data:
                of_data[name] = self._datum_at_the_nodes(name, nodes)
            else:
                fixed[name] = np.empty(count)
                fixed[name][self.rows] = field(support.cells.at(nodes[local]))
        return NodalValues(self._tree, fixed, forms.unknowns_at(self._dofs), of_data)

    def _datum_at_the_nodes(self, name: str, nodes: Floats) -> csr_array:
        """Returns the matrix that takes D to a variable's values."""
        (place, datum), count = self._data[name], len(self._dofs)
        shape = count, self._discretisation.data.size + 1
        if datum.support is None:
            return csr_array(
                (np.ones(count), np.full(count, place.start), np.arange(count + 1)), shape
            )
        entities = np.argsort(datum.order)
        local = self._shapes.local[self._kinds]
        basis = datum.basis(nodes)[entities[:, None], local]
        places = place.start + np.arange(datum.size).reshape(datum.shape)[entities, None]
        columns = np.broadcast_to(places, basis.shape).ravel()
        return csr_array((basis.ravel(), columns, datum.shape[1] * np.arange(count + 1)), shape)

    def _search(self, values: Floats, locate: bool = False) -> tuple[Floats, Ints, Floats]:
        """Returns each sample's maximum, and if asked its entity and barycentric coordinates.

        Layout: values (node, sample).
        """
        best, shapes = values.max(axis=0, initial=-np.inf), self._shapes
        entities, points = np.zeros(len(best), int), np.zeros((len(best), shapes.nodes.shape[2]))
        if locate or self._discretisation.on.degree > 1:
            work = np.empty(len(shapes.powers)), np.empty(points.shape[1])
            given = values.T.copy(), self.rows, self._kinds.astype(int), shapes
            _maximise(*given, *work, best, entities, points)
        return best, entities, points


@kernel
def _maximise(
    values: Floats,
    rows: Ints,
    kinds: Ints,
    shapes: _Shapes,
    coefficients: Floats,
    point: Floats,
    best: Floats,
    entities: Ints,
    points: Floats,
) -> None:
    """Raises each sample's `best` nodal value to the maximum, and writes where that lies.

    A polynomial stays below its Bernstein coefficients, so few entities need a search.
    Layout: values (sample, node); rows (entity, node); points (sample, corner).
    """
    nodes = rows.shape[1]
    for sample in range(len(values)):
        own, at_a_node = values[sample], best[sample]
        for entity in range(len(rows)):
            start, bound, to_bernstein = 0, -np.inf, shapes.to_bernstein[kinds[entity]]
            for i in range(nodes):
                total = 0.0
                for j in range(nodes):
                    total += to_bernstein[i, j] * own[rows[entity, j]]
                coefficients[i], bound = total * shapes.factors[i], max(bound, total)
                if own[rows[entity, i]] > own[rows[entity, start]]:
                    start = i
            value = own[rows[entity, start]]
            promising = bound > best[sample] + _NO_GAIN * abs(at_a_node)
            if promising or value == best[sample]:
                for corner in range(len(point)):
                    point[corner] = shapes.nodes[kinds[entity], start, corner]
                if promising:
                    value = _climbed(coefficients, shapes.powers, point, value)
                if value >= best[sample]:
                    best[sample], entities[sample] = value, entity
                    for corner in range(len(point)):
                        points[sample, corner] = point[corner]


@inlined
def _climbed(coefficients: Floats, powers: Ints, point: Floats, value: float) -> float:
    """Moves the point uphill along the edges' directions, by ever smaller steps."""
    step = 0.25
    for _ in range(_MOST_SWEEPS):
        before = value
        for i in range(len(point)):
            for j in range(len(point)):
                move, a, b = min(step, point[i]), point[i], point[j]
                if i != j and move > 0:
                    point[i], point[j] = a - move, b + move
                    tried = _polynomial(coefficients, powers, point)
                    if tried > value:
                        value = tried
                    else:
                        point[i], point[j] = a, b
        if value == before:
            step /= 2
        if step < _LAST_STEP:
            break
    return value


@inlined
def _polynomial(coefficients: Floats, powers: Ints, point: Floats) -> float:
    total = 0.0
    for n in range(len(coefficients)):
        term = coefficients[n]
        for corner in range(len(point)):
            for _ in range(powers[n, corner]):
                term *= point[corner]
        total += term
    return total
