"""Rewrites a form so that it is linear in a few random data, wherever that is possible.

While a form is built, each expression in the inputs is a mere symbol. Here each integrand is
multiplied out into terms (random factor) · (the rest). Every factor then becomes one datum, so a
product such as transfer · ambient costs no more than a single input.
"""

from collections.abc import Callable, Iterable, Mapping
from functools import reduce
from itertools import product
from operator import add

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives, expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.problem.algebra import ONE, is_uniform, separated, times
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.formula import POSITION
from mifem_dolfinx.problem.syntax import COMPARISONS, ELEMENTARY_FUNCTIONS, Node
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.solve.terminals import LevelData

type Terms = dict[Node, Expr]
"""A sum of products, as the rest by its random factor."""

_OPERATIONS = {
    **{name: name for name in ("sum", "product", "power", *ELEMENTARY_FUNCTIONS)},
    **{name: symbol for symbol, name in COMPARISONS.items()},
    "ln": "log", "min_value": "min", "max_value": "max",
    "and_condition": "product", "or_condition": "max",
}  # fmt: skip
"""The operation of an expression tree for each of UFL's that has one."""


def with_data(
    form: ufl.Form, on: Domain, data: LevelData, fixed: Callable[[Expr], Expr]
) -> ufl.Form:
    """Returns the form with terminals of `data` in place of the symbols of `on`.

    `fixed` is applied to whatever multiplies a datum, and takes out an A that is not random.
    """
    if not on.symbols.keys() & set(form.coefficients()):
        return form
    integrals = []
    for integral in form.integrals():
        terminals = list(traverse_unique_terminals(integral.integrand()))
        if not (symbols := {t: on.symbols[t] for t in terminals if t in on.symbols}):
            integrals.append(integral)
            continue
        integrand = expand_indices(expand_derivatives(integral.integrand()))
        kind, covered = integral.integral_type(), on.subdomains.covered(integral)
        uniform = all(is_uniform(_tree_of(f), data.inputs.numbers) for f in symbols.values())
        if uniform and not any(isinstance(t, classes.SpatialCoordinate) for t in terminals):
            parts = [(None, integral.subdomain_id())]
        elif kind == "cell":
            parts = [(*on.simple_measures(kind, covered), integral.subdomain_id())]
        else:
            parts = [(m, m.subdomain_id()) for m in on.simple_measures(kind, covered)]
        for measure, number in parts:
            resolved = _Separation(symbols, on, data, measure, fixed).outermost(integrand)
            integrals.append(integral.reconstruct(resolved, subdomain_id=number))
    return ufl.Form([i for i in integrals if not isinstance(i.integrand(), classes.Zero)])


def _tree_of(field: UserField) -> Node:
    assert isinstance(field.entries, Node)
    return field.entries


class _Separation:
    """The rewriting of one scalar integrand for one measure, which uniform symbols do without."""

    def __init__(
        self,
        symbols: Mapping[Expr, UserField],
        on: Domain,
        data: LevelData,
        measure: ufl.Measure | None,
        fixed: Callable[[Expr], Expr],
    ) -> None:
        self._symbols, self._on, self._data, self._measure = symbols, on, data, measure
        self._fixed, self._key = fixed, min(field.key for field in symbols.values())
        self._terms: dict[int, Terms] = {}

    def outermost(self, integrand: Expr) -> Expr:
        """Returns the whole integrand. Between two cells, a field has the value of either."""
        between = self._measure is not None and self._measure.integral_type() == "interior_facet"
        total = ufl.as_ufl(0)
        for random, rest in self.terms(integrand).items():
            if random != ONE:
                factor = self._factor(random)
                rest = (factor("+") if between else factor) * self._fixed(rest)
            total += rest
        return total

    def terms(self, node: Expr) -> Terms:
        """Returns an expression as a sum of products."""
        if id(node) not in self._terms:  # equal nodes stay apart, which `_is_just` relies on
            self._terms[id(node)] = self._expanded(node)
        return self._terms[id(node)]

    def _expanded(self, node: Expr) -> Terms:
        if node in self._symbols:
            return {_tree_of(self._symbols[node]): ufl.as_ufl(1)}
        parts = [self.terms(operand) for operand in node.ufl_operands]
        if all(
            _is_just(part, operand) for part, operand in zip(parts, node.ufl_operands, strict=True)
        ):
            return {ONE: node}
        if isinstance(node, classes.Grad):
            raise InputError("a random field may be rough, so it has no gradient.")
        if isinstance(node, classes.Sum | classes.Conj | classes.Real):
            return _collected(term for part in parts for term in part.items())
        if isinstance(node, classes.Product):
            pairs = product(*(part.items() for part in parts))
            return _collected((times(r, s), a * b) for (r, a), (s, b) in pairs)
        if isinstance(node, classes.Division) and (divisor := self._one_term(node.ufl_operands[1])):
            by = ONE if divisor[0] == ONE else Node("divisor", divisor[:1])
            return _collected((times(r, by), a / divisor[1]) for r, a in parts[0].items())
        if isinstance(node, classes.Restricted):
            return _collected(self._restricted(r, a, node.side()) for r, a in parts[0].items())
        if isinstance(node, classes.Conditional) and (found := self._by_branches(node, *parts)):
            return found
        if not isinstance(node, classes.Condition) and (tree := self._tree(node)):
            return {tree: ufl.as_ufl(1)}
        operands = [reduce(add, (self._product(*term) for term in part.items())) for part in parts]
        return {ONE: node._ufl_expr_reconstruct_(*operands)}

    def _one_term(self, node: Expr) -> tuple[Node, Expr] | None:
        """Returns an expression as a single product, if it is one."""
        if len(terms := self.terms(node)) == 1:
            return next(iter(terms.items()))
        return (tree, ufl.as_ufl(1)) if (tree := self._tree(node)) else None

    def _restricted(self, random: Node, rest: Expr, side: str) -> tuple[Node, Expr]:
        """Returns a term on one side of a facet. A factor that varies has to stay on that side."""
        if is_uniform(random, self._data.inputs.numbers):
            return random, rest(side)
        return ONE, self._product(random, rest)(side)

    def _by_branches(self, node: Expr, condition: Terms, true: Terms, false: Terms) -> Terms | None:
        """Returns the terms of a conditional whose condition is either fixed or purely random."""
        if _is_just(condition, test := node.ufl_operands[0]):
            return {r: ufl.conditional(test, true.get(r, 0), false.get(r, 0)) for r in true | false}
        if (tree := self._tree(test)) is None:
            return None
        branches = (tree, true), (_opposite(tree), false)
        return _collected((times(w, r), a) for w, terms in branches for r, a in terms.items())

    def _product(self, random: Node, rest: Expr) -> Expr:
        return rest if random == ONE else self._factor(random) * rest

    def _factor(self, random: Node) -> Expr:
        """Returns a random factor as data times projected weights."""
        on, measure, total = self._on, self._measure, ufl.as_ufl(0)
        for factor, weight in separated(random, self._data.inputs.numbers):
            term = 1 if weight == ONE else on.weight(UserField(self._key, weight), measure)
            if factor != ONE:
                support = None if measure is None else on.support(measure)
                term *= self._data.terminal(UserField(self._key, factor), support)
            total += term
        return total

    def _tree(self, node: Expr) -> Node | None:
        """Returns the tree of an expression in nothing but symbols, numbers and the position."""
        if node in self._symbols:
            return _tree_of(self._symbols[node])
        if isinstance(node, classes.ScalarValue | classes.Zero | fem.Constant):
            return Node("number", value=float(node))
        if isinstance(node, classes.Indexed):
            whole, index = node.ufl_operands
            is_position = isinstance(whole, classes.SpatialCoordinate)
            return Node("name", value=POSITION[int(index[0])]) if is_position else None
        operands = tuple(filter(None, map(self._tree, node.ufl_operands)))
        if not operands or len(operands) < len(node.ufl_operands):
            return None
        if isinstance(node, classes.Division):
            return times(operands[0], Node("divisor", operands[1:]))
        if isinstance(node, classes.NotCondition):
            return _opposite(operands[0])
        operation = _OPERATIONS.get(node._ufl_handler_name_)
        return Node(operation, operands) if operation else None


def _is_just(terms: Terms, node: Expr) -> bool:
    """Tells whether the terms are the expression itself, which has no symbol."""
    return len(terms) == 1 and terms.get(ONE) is node


def _opposite(indicator: Node) -> Node:
    return Node("sum", (ONE, Node("negative", (indicator,))))


def _collected(terms: Iterable[tuple[Node, Expr]]) -> Terms:
    """Adds up the terms that have the same random factor."""
    found: Terms = {}
    for random, rest in terms:
        found[random] = found[random] + rest if random in found else rest
    return found
