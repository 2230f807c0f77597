"""The numbers by which a sample enters the linear system and the quantities of a level.

They form one vector D, which ends with a constant 1:

    D = (the values of A, each further datum, products with random Dirichlet values, 1).

The matrix, the load and most quantities are linear in D, and so are sparse matrices applied to it.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy.special import ndtr

from mifem_dolfinx.errors import InputError, SampleError
from mifem_dolfinx.inputs.joint import Drawn, Inputs
from mifem_dolfinx.mesh.quadrature import DEGREES, orthonormal, rule, rule_steps
from mifem_dolfinx.mesh.simplices import facet_corners, volumes
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.solve.coefficient import CellValues
from mifem_dolfinx.solve.values import ExpressionValues, Support
from mifem_dolfinx.support.arrays import Floats, Ints

# A formula in the position and the inputs may have a feature that is much narrower than the cells.
# It gets the coarsest rule whose means are within this share of those of a far finer one, the
# reference. On finer levels the share falls like h², so that refining lowers this error too.
_RULE_TOLERANCE = 1e-3
_REFERENCE_POINTS, _MOST_POINTS = 1 << 18, 1 << 16  # of that rule, and of one for every sample
_MOST_HALVINGS = 12  # of the domain, for the spacing of a rule's points
_PROBES = 4  # samples on which the rules are compared


class Datum:
    """An expression in the inputs, as some of the numbers of a sample.

    If it is the same everywhere, it is one number. Otherwise it is projected onto polynomials on
    each cell or facet of its support, and has their coefficients in the basis `orthonormal`.
    """

    def __init__(
        self,
        field: UserField,
        inputs: Inputs,
        support: Support | None = None,
        degree: int = 0,
        reference: bool = False,
    ) -> None:
        """With `reference`, it gets the rule against which those of the samples are chosen."""
        self.field, self.support, self.degree = field, support, degree
        self.shape, self.points = (1, 1), 1
        """The numbers of entities and of coefficients of each, and that of all points."""
        self._parts = [(ExpressionValues([field], inputs, None), np.ones((1, 1)))]
        if support is not None:
            ladder = _rising_rules(field, inputs, support, max(2 * degree, 1))
            exactness = ladder[-1] if reference else _sufficient(ladder, field, inputs, support)
            self.order = order = np.argsort(exactness, kind="stable")
            """The position of each of its entities in the support that was given."""
            self.support, self._parts, self.points = support.part(order), [], 0
            for value in np.unique(exactness).tolist():
                sites = support.part(np.flatnonzero(exactness == value)).sites(value)
                points, weights = rule(support.dim, value)
                tests = weights[:, None] * orthonormal(degree, points)
                self._parts.append((ExpressionValues([field], inputs, sites), tests))
                self.points += int(np.prod(sites.shape))
            self.shape = len(order), orthonormal(degree, np.eye(support.dim + 1)).shape[1]
        self.size = self.shape[0] * self.shape[1]

    def prepare(self, terms: int) -> None:
        """Builds the tables and transforms for so many terms of all inputs."""
        for expression, _ in self._parts:
            expression.prepare(terms)

    def write(self, drawn: Drawn, out: Floats) -> None:
        """Writes its numbers, entity by entity. Layout: out (group, number, lane)."""
        first, (groups, _, lanes) = 0, out.shape
        for expression, tests in self._parts:
            for _, (values,) in expression(drawn):
                if self.support is not None:
                    values = values.reshape(groups, lanes, -1, len(tests)) @ tests
                values = values.reshape(groups, lanes, -1).transpose(0, 2, 1)
                out[:, first : first + values.shape[1]] = values
                first += values.shape[1]

    def basis(self, nodes: Floats) -> Floats:
        """Returns its polynomials at barycentric points of each cell, as (entity, node, number)."""
        assert self.support is not None
        dim, sides = self.support.cells.mesh.dim, self.support.sides
        if sides is None:
            return np.broadcast_to(
                orthonormal(self.degree, nodes), (self.shape[0], len(nodes), self.shape[1])
            )
        return np.array([orthonormal(self.degree, nodes @ c.T) for c in facet_corners(dim)])[sides]


def _rising_rules(field: UserField, inputs: Inputs, support: Support, least: int) -> list[Ints]:
    """Returns ever finer rules up to the reference, each as the degree for each entity."""
    mesh, ladder = support.cells.mesh, [np.full(len(support.holders), least)]
    for halvings in range(2, _MOST_HALVINGS) if field.varies and len(support.holders) else ():
        steps = rule_steps(support.cells, inputs.mesh.diameter / 2**halvings)
        finer = np.maximum(np.where(steps > 0, DEGREES[mesh.dim][steps], 0), least)
        if _points(support, finer) > _REFERENCE_POINTS:
            break
        if np.any(finer != ladder[-1]):
            ladder.append(finer)
    return ladder


def _sufficient(ladder: list[Ints], field: UserField, inputs: Inputs, support: Support) -> Ints:
    """Returns the coarsest rules that are accurate enough, or else the finest affordable ones."""
    affordable = [ladder[0], *(r for r in ladder[1:] if _points(support, r) <= _MOST_POINTS)]
    if len(affordable) == 1:
        return affordable[0]
    mesh, sizes = support.cells.mesh, volumes(support.corners @ support.cells.vertices)
    tolerance = _RULE_TOLERANCE * min(len(inputs.mesh.cells) / len(mesh.cells), 1) ** (2 / mesh.dim)
    reference = _probed_means(field, inputs, support, ladder[-1])
    for rules in affordable[:-1]:
        errors = np.abs(_probed_means(field, inputs, support, rules) - reference)
        if np.all(errors @ sizes <= tolerance * np.abs(reference) @ sizes):
            return rules
    return affordable[-1]


def _points(support: Support, rules: Ints) -> int:
    """Returns the number of all points of rules with these degrees."""
    degrees, counts = np.unique(rules, return_counts=True)
    return sum(len(rule(support.dim, int(d))[1]) * n for d, n in zip(degrees, counts, strict=True))


def _probed_means(field: UserField, inputs: Inputs, support: Support, rules: Ints) -> Floats:
    """Returns the means by these rules for a few fixed samples, as (sample, entity)."""
    generator, named = np.random.default_rng(0), {}
    for name in sorted(field.inputs):
        normal = generator.standard_normal((_PROBES, 1, 1))
        if name in inputs.numbers:
            named[name] = inputs.numbers[name].psi(ndtr(normal))
        else:  # only the formula decides, so any positive value will do for a field
            named[name] = np.exp(normal)
    means = np.empty((_PROBES, len(rules)))
    for degree in np.unique(rules).tolist():
        (chosen,) = np.nonzero(rules == degree)
        values = field.at_inputs(support.part(chosen).sites(degree).places, named)
        means[:, chosen] = np.nan_to_num(values, posinf=0, neginf=0) @ rule(support.dim, degree)[1]
    return means


class Data:
    """The layout of the vector D, and its values for groups of samples."""

    def __init__(self, coefficient: CellValues) -> None:
        self.coefficient, self.inputs = coefficient, coefficient.inputs
        self.further: list[tuple[slice, Datum]] = []
        """Each datum with its place in D."""
        self._end = coefficient.size

    def add(self, datum: Datum) -> slice:
        """Appends a datum, and returns its place. That is possible until the size is asked for."""
        assert "products" not in vars(self)
        place = slice(self._end, self._end + datum.size)
        self.further.append((place, datum))
        self._end = place.stop
        return place

    @cached_property
    def products(self) -> Ints:
        """The places of the two factors of each product, as (factor, product), in sorted order."""
        return np.empty((2, 0), dtype=int)

    @property
    def size(self) -> int:
        """The length of D without its last entry, and so the place of that constant."""
        return self._end + self.products.shape[1]

    @property
    def points(self) -> int:
        """The number of points at which the further data are evaluated."""
        return sum(datum.points for _, datum in self.further)

    @property
    def fields(self) -> list[UserField]:
        """The expressions of the further data."""
        return [datum.field for _, datum in self.further]

    @property
    def names(self) -> set[str]:
        """The names of the inputs on which the further data depend."""
        return set().union(*(field.inputs for field in self.fields))

    def product_places(self, a: Ints, b: Ints) -> Ints:
        """Returns the place of D[a] · D[b], for a random Dirichlet value or the constant in b."""
        one, keys = self.size, np.array([self.size, 1]) @ self.products
        places = self._end + np.searchsorted(keys, a.astype(np.int64) * one + b)
        return np.where(a == one, b, np.where(b == one, a, places))

    def prepare(self, terms: int) -> None:
        """Builds the tables and transforms for so many terms."""
        self.coefficient.prepare(terms)
        for _, datum in self.further:
            datum.prepare(terms)

    def write(self, factors: Floats, D: Floats) -> None:
        """Writes all of D but its constant, or raises `SampleError` if a value is not valid.

        Layout: factors (group, term, lane); D (group, value, lane).
        """
        drawn = self.inputs.split(factors)
        self.coefficient.write(drawn, D)
        self._write_further(drawn, D)

    def completed(self, A: Floats, factors: Floats) -> Floats:
        """Returns the vector D of one sample that has these values of A, without its constant."""
        D = np.append(A, np.empty(self.size - A.size))
        self._write_further(self.inputs.split(factors[None, :, None]), D[None, :, None])
        return D

    def typical(self) -> Floats:
        """Returns D without its constant, with the factors at zero and the numbers at medians."""
        try:
            return self.completed(self.coefficient.typical(), np.empty(0))
        except SampleError as error:
            raise InputError(f"{error.cause}, even for the median inputs.") from None

    def nudged(self, D: Floats) -> Iterator[Floats]:
        """Yields for each further datum the change of D, constant included, if it rises by 1."""
        for place, datum in self.further:
            change = np.zeros(self.size + 1)
            change[place][:: datum.shape[1]] = 1
            a, b = self.products
            change[self._end : -1] = D[a] * change[b] + change[a] * D[b]
            yield change

    def _write_further(self, drawn: Drawn, D: Floats) -> None:
        for place, datum in self.further:
            datum.write(drawn, D[:, place])
            if not np.isfinite(D[:, place]).all():
                row = int(np.isfinite(D[:, place]).all(axis=1).argmin())
                raise SampleError(row, f"{datum.field.key} is not finite")
        if self.products.size:
            a, b = self.products
            np.multiply(D.take(a, axis=1), D.take(b, axis=1), out=D[:, self._end : self.size])
