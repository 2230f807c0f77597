"""Translates an expression tree into UFL."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.formula import POSITION
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.syntax import COMPARISONS, ELEMENTARY_FUNCTIONS, Node

# Adding and then subtracting this number rounds a double to the nearest integer.
_ROUNDING_SHIFT = 1.5 * 2.0**52
# A power with an integer exponent up to this size is passed to UFL as a polynomial.
_LARGEST_INTEGER_EXPONENT = 16
# The highest degree of a quadrature rule. UFL adds up the degrees of all factors, and a rule beyond
# this one only takes long to compile.
_MOST_DEGREE = 15


def _floor(x: Expr) -> Expr:
    """Returns ⌊x⌋, for which UFL has no function."""
    nearest = (x + _ROUNDING_SHIFT) - _ROUNDING_SHIFT
    return nearest - ufl.conditional(ufl.gt(nearest, x), 1.0, 0.0)


def _power(base: Expr, exponent: Expr) -> Expr:
    """Returns the power. An integer exponent lets UFL see a polynomial and integrate it exactly."""
    integer = isinstance(exponent, ufl.constantvalue.ScalarValue) and float(exponent).is_integer()
    if integer and abs(float(exponent)) <= _LARGEST_INTEGER_EXPONENT:
        return base ** int(exponent)
    return base**exponent


def _indicator(relation: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    """Returns the relation as a function with the values 1 and 0."""
    return lambda a, b: ufl.conditional(relation(a, b), 1.0, 0.0)


# UFL has no functions of these names.
_SUBSTITUTES: dict[str, Callable[..., Expr]] = {"log": ufl.ln, "abs": abs, "floor": _floor}
_OF_SCALARS: dict[str, Callable[..., Expr]] = {
    **{name: _SUBSTITUTES.get(name) or getattr(ufl, name) for name in ELEMENTARY_FUNCTIONS},
    **{symbol: _indicator(getattr(ufl, name)) for symbol, name in COMPARISONS.items()},
    "power": _power,
    "divisor": lambda value: 1 / value,
    "vector": lambda *entries: ufl.as_vector(entries),
    "min": lambda *values: _balanced(ufl.min_value, values),
    "max": lambda *values: _balanced(ufl.max_value, values),
}


@dataclass(frozen=True)
class Translator:
    """Translates the integrands of one measure on one level into UFL."""

    key: str
    """The key of the expression in the problem file, for messages."""
    on: On
    measure: ufl.Measure
    unknowns: Mapping[str, Expr]
    """The UFL expressions that the names `u` and `A` stand for, where they are allowed."""

    def integral(self, node: Node, scale: Expr | int) -> ufl.Form:
        """Returns a multiple of the tree's integral. On interior facets both sides count half."""
        value, measure = self._with_weights(node), self.measure
        if value.ufl_shape:
            raise InputError(f"{self.key}: it is a vector or a matrix, not a scalar. Use dot(…).")
        if estimate_total_polynomial_degree(apply_algebra_lowering(value)) > _MOST_DEGREE:
            measure = measure(degree=_MOST_DEGREE)
        interior = measure.integral_type() == "interior_facet"
        return scale * (ufl.avg(value) if interior else value) * measure

    def _with_weights(self, node: Node) -> Expr:
        """Translates a tree, turning the factors that have neither u nor A into data.

        Such a weight is projected onto the elements, with a quadrature as fine as it needs. A fixed
        rule would miss a narrow weight on coarse cells. It also spares a compilation.
        """
        if _is_weight(node):
            return self.on.weight(UserField(self.key, node), self.measure)
        if node.operation not in ("sum", "product", "negative"):
            return self._symbolic(node)
        operands = list(node.operands)
        if node.operation == "product" and (weights := list(filter(_is_weight, operands))):
            weight = Node("product", (Node("number", value=1.0), *weights))
            others = (self._symbolic(operand) for operand in operands if not _is_weight(operand))
            return self._apply("product", [self._with_weights(weight), *others])
        return self._apply(node.operation, list(map(self._with_weights, operands)))

    def _symbolic(self, node: Node) -> Expr:
        """Translates a tree operation by operation, without projecting any part of it."""
        match node.operation:
            case "number":
                return ufl.as_ufl(node.value)
            case "name" if node.value in self.unknowns:
                return self.unknowns[str(node.value)]
            case "name" if node.value in POSITION:
                return self.on.coordinate(POSITION.index(str(node.value)))
            case "name":
                return self.on.weight(UserField(self.key, node), self.measure)
            case "inside":
                with blame(self.key):
                    return self.on.inside(str(node.value))
            case "grad" if "A" in node.names:
                raise InputError(f"{self.key}: A may jump between cells, so it has no gradient.")
            case "grad" if not node.names:
                return ufl.zero(len(self.on.x))
        return self._apply(node.operation, list(map(self._symbolic, node.operands)))

    def _apply(self, operation: str, operands: Sequence[Expr]) -> Expr:
        """Applies an operation to UFL operands, or raises `InputError` if they do not suit it."""
        general: dict[str, Callable[..., Expr]] = {
            "sum": lambda *terms: _balanced(operator.add, terms),
            "product": lambda *factors: _balanced(operator.mul, factors),
            "negative": operator.neg,
            "grad": ufl.grad,
            "dot": ufl.dot,
        }
        if operation in _OF_SCALARS and any(operand.ufl_shape for operand in operands):
            raise InputError(f"{self.key}: {operation} takes scalars, not vectors or matrices.")
        try:
            return (general | _OF_SCALARS)[operation](*operands)
        except (ValueError, TypeError, ArithmeticError):
            shapes = " and ".join(str(operand.ufl_shape or "scalar") for operand in operands[:4])
            raise InputError(f"{self.key}: there is no {operation} of {shapes}.") from None


def _is_weight(node: Node) -> bool:
    """Tells whether a tree has no vector operations, and neither u nor A."""
    vectors = any(part.operation in ("grad", "dot", "vector") for part in node.walk())
    return not vectors and node.names.isdisjoint(("u", "A"))


def _balanced(join: Callable[[Any, Any], Expr], operands: Sequence[Expr]) -> Expr:
    """Joins the operands in order as a balanced tree, since UFL's algorithms are recursive."""
    half = len(operands) // 2
    if half == 0:
        return operands[0]
    return join(_balanced(join, operands[:half]), _balanced(join, operands[half:]))
