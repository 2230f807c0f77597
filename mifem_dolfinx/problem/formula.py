"""The value of an expression tree on arrays."""

import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import reduce
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.problem.syntax import COMPARISONS, Node, parse

POSITION = ("x", "y", "z")
_SLOW = ("sin", "cos", "tan", "exp", "log")


def _indicator(relation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """1 or 0, and NaN for an undefined operand: a comparison must not hide one."""
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, relation(a, b))


_RELATIONS = (operator.lt, operator.le, operator.gt, operator.ge, operator.eq, operator.ne)
_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "exp", "log", "sqrt", "abs")},
    **dict(zip(COMPARISONS, map(_indicator, _RELATIONS), strict=True)),
    "floor": np.floor,
    "negative": np.negative,
    "power": operator.pow,
    "divisor": lambda value: value,
}
_CHAINS: dict[str, Callable[..., Any]] = {"sum": np.add, "min": np.minimum, "max": np.maximum}


def formula(given: object, names: Collection[str]) -> Node:
    """The tree of an expression or of a plain number, with its constant parts worked out."""
    if isinstance(given, str):
        return _folded(parse(given, names), given)
    if not isinstance(given, Real) or isinstance(given, bool):
        raise InputError(f"it must be a number or an expression in quotes, not {quoted(given)}.")
    with suppress(OverflowError):
        if isfinite(given):
            return Node("number", value=float(given))
    raise InputError("the number is not finite.")


def number(given: object) -> float:
    """Also from an expression such as "1/3"."""
    node = formula(given, ())
    if node.operation != "number":
        raise InputError(f"it must be a number, not {quoted(given)}.")
    return float(node.value)


def evaluate(
    node: Node,
    values: Mapping[str, Any],
    inside: Callable[[str], Any] | None = None,
    known: dict[Hashable, Any] | None = None,
) -> Any:
    """What is undefined comes out as NaN or infinite, without a warning.

    `known` keeps factors like sin(k1*x), which many modes share, for calls at the same positions.
    """
    with np.errstate(all="ignore"):
        return _Evaluation(values, inside, known).value(node)


@dataclass(frozen=True)
class _Evaluation:
    """Closures that call each other would form a cycle, which keeps large arrays alive."""

    values: Mapping[str, Any]
    inside: Callable[[str], Any] | None
    known: dict[Hashable, Any] | None

    def value(self, node: Node) -> Any:
        if self.known is None or node.operation not in _SLOW:
            return self._compute(node)
        counters = node.names.difference(POSITION)
        if len(counters) > 1 or "j" in counters:
            return self._compute(node)
        if (key := (node, *(self.values[name] for name in counters))) not in self.known:
            self.known[key] = self._compute(node)
        return self.known[key]

    def _compute(self, node: Node) -> Any:
        match node.operation:
            case "number":
                return np.float64(node.value)
            case "name":
                return np.asarray(self.values[str(node.value)], dtype=float)
            case "inside" if self.inside is not None:
                return self.inside(str(node.value))
            case "inside":
                raise InputError("inside() has no meaning here.")
            case "product":
                result = self.value(node.operands[0])
                for factor in node.operands[1:]:
                    divides = factor.operation == "divisor"
                    result = result / self.value(factor) if divides else result * self.value(factor)
                return result
            case chain if chain in _CHAINS:
                return reduce(_CHAINS[chain], map(self.value, node.operands))
        return _OPERATIONS[node.operation](*map(self.value, node.operands))


def _folded(node: Node, text: str) -> Node:
    if not node.operands:
        return node
    node = Node(node.operation, tuple(_folded(operand, text) for operand in node.operands))
    if node.operation == "divisor" and node.operands[0] == Node("number", value=0.0):
        raise InputError(f"{quoted(text)} divides by zero, so it is not finite.")
    parts = (part.operands[0] if part.operation == "divisor" else part for part in node.operands)
    if node.operation in ("divisor", "vector", "grad", "dot") or any(
        p.operation != "number" for p in parts
    ):
        return node
    if not np.isfinite(value := evaluate(node, {})):
        raise InputError(f"a constant in {quoted(text)} is not finite.")
    return Node("number", value=float(value))
