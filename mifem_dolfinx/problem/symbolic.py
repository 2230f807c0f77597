"""Translates an expression tree into UFL."""

import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl.core.expr import Expr

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.formula import POSITION
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.syntax import COMPARISONS, Node

_SHIFT = 1.5 * 2.0**52


def _floor(x: Expr) -> Expr:
    """UFL has none. Adding and subtracting this number rounds a double to a whole one."""
    nearest = (x + _SHIFT) - _SHIFT
    return nearest - ufl.conditional(ufl.gt(nearest, x), 1.0, 0.0)


def _power(base: Expr, exponent: Expr) -> Expr:
    """A whole exponent lets UFL see a polynomial, and integrate it exactly."""
    whole = isinstance(exponent, ufl.constantvalue.ScalarValue) and float(exponent).is_integer()
    return base ** (int(exponent) if whole and abs(float(exponent)) <= 16 else exponent)


def _indicator(relation: Callable[[Expr, Expr], Expr]) -> Callable[[Expr, Expr], Expr]:
    return lambda a, b: ufl.conditional(relation(a, b), 1.0, 0.0)


_RELATIONS = (ufl.lt, ufl.le, ufl.gt, ufl.ge, ufl.eq, ufl.ne)
_OF_SCALARS: dict[str, Callable[..., Expr]] = {
    **{name: getattr(ufl, name) for name in ("sin", "cos", "tan", "exp", "sqrt")},
    **dict(zip(COMPARISONS, map(_indicator, _RELATIONS), strict=True)),
    "log": ufl.ln,
    "abs": abs,
    "floor": _floor,
    "power": _power,
    "divisor": lambda value: 1 / value,
    "vector": lambda *entries: ufl.as_vector(entries),
    "min": lambda *values: _balanced(ufl.min_value, values),
    "max": lambda *values: _balanced(ufl.max_value, values),
}


@dataclass(frozen=True)
class Translator:
    key: str
    on: On
    measure: ufl.Measure
    unknowns: Mapping[str, Expr]

    def integrand(self, node: Node) -> Expr:
        if (value := self._weighted(node)).ufl_shape:
            raise InputError(f"{self.key}: it is a vector or a matrix, not a scalar. Use dot(…).")
        return value

    def _weighted(self, node: Node) -> Expr:
        """A factor that depends on the position alone becomes data, integrated as finely as needed.

        A fixed rule would miss a narrow weight on coarse cells. It also spares a compilation.
        """
        if _is_weight(node):
            return self.on.weight(UserField(self.key, node), self.measure)
        if node.operation not in ("sum", "product", "negative"):
            return self._exact(node)
        operands = list(node.operands)
        if node.operation == "product" and (weights := list(filter(_is_weight, operands))):
            weight = Node("product", (Node("number", value=1.0), *weights))
            others = (self._exact(operand) for operand in operands if not _is_weight(operand))
            return self._apply("product", [self._weighted(weight), *others])
        return self._apply(node.operation, list(map(self._weighted, operands)))

    def _exact(self, node: Node) -> Expr:
        match node.operation:
            case "number":
                return ufl.as_ufl(node.value)
            case "name" if node.value in self.unknowns:
                return self.unknowns[str(node.value)]
            case "name":
                return self.on.coordinate(POSITION.index(str(node.value)))
            case "inside":
                with blame(self.key):
                    return self.on.inside(str(node.value))
            case "grad" if "A" in node.names:
                raise InputError(f"{self.key}: A may jump between cells, so it has no gradient.")
            case "grad" if not node.names:
                return ufl.zero(len(self.on.x))
        return self._apply(node.operation, list(map(self._exact, node.operands)))

    def _apply(self, operation: str, operands: Sequence[Expr]) -> Expr:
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
    vectors = any(part.operation in ("grad", "dot", "vector") for part in node.walk())
    return not vectors and node.names <= set(POSITION)


def _balanced(join: Callable[[Any, Any], Expr], operands: Sequence[Expr]) -> Expr:
    """Joins in order, as a shallow tree: UFL's algorithms recurse."""
    half = len(operands) // 2
    if half == 0:
        return operands[0]
    return join(_balanced(join, operands[:half]), _balanced(join, operands[half:]))
