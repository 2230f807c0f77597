"""Builds expression trees from a user's values, and evaluates them on arrays."""

import operator
from collections.abc import Callable, Collection, Hashable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import reduce
from math import isfinite
from numbers import Real
from typing import Any

import numpy as np

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.problem.syntax import COMPARISONS, ELEMENTARY_FUNCTIONS, Node, parse

POSITION = ("x", "y", "z")
_CACHED_FUNCTIONS = ("sin", "cos", "tan", "exp", "log")  # These are slow enough to be worth it.


def _indicator(relation: Callable[[Any, Any], Any]) -> Callable[[Any, Any], Any]:
    """Returns the relation as a function with the values 1 and 0.

    It gives NaN if an operand is NaN, since a comparison must not hide an undefined value.
    """
    return lambda a, b: np.where(np.isnan(a) | np.isnan(b), np.nan, relation(a, b))


def _power(base: Any, exponent: Any) -> Any:
    """Returns the power. A square is a product, which takes a tenth of the time."""
    return base * base if np.ndim(exponent) == 0 and exponent == 2 else base**exponent


_OPERATIONS: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ELEMENTARY_FUNCTIONS},
    **{symbol: _indicator(getattr(operator, name)) for symbol, name in COMPARISONS.items()},
    "negative": np.negative,
    "power": _power,
    "divisor": lambda value: value,
}
_REDUCTIONS: dict[str, Callable[..., Any]] = {"sum": np.add, "min": np.minimum, "max": np.maximum}


def formula(given: object, names: Collection[str]) -> Node:
    """Returns the tree of an expression in `names`, or of a number, with its constants folded."""
    if isinstance(given, str):
        return replace(_fold_constants(parse(given, names), given), text=given)
    if not isinstance(given, Real) or isinstance(given, bool):
        raise InputError(f"it must be a number or an expression in quotes, not {quoted(given)}.")
    with suppress(OverflowError):
        if isfinite(given):
            return Node("number", value=float(given))
    raise InputError("the number is not finite.")


def number(given: object) -> float:
    """Returns the value of a number, or of a constant expression such as "1/3"."""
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
    """Evaluates a tree. An undefined value comes out as NaN or infinite, without a warning.

    Args:
        node: The root of the tree.
        values: The number or array that each variable stands for.
        inside: A function that returns the indicator of a group.
        known: A cache of factors like sin(k1*x), which many modes share. It is valid only for
            calls at the same positions.
    """
    with np.errstate(all="ignore"):
        return _Evaluation(values, inside, known).value(node)


@dataclass(frozen=True)
class _Evaluation:
    """The state of one call of `evaluate`.

    It is a class because closures that call each other would form a reference cycle, which keeps
    large arrays alive.
    """

    values: Mapping[str, Any]
    inside: Callable[[str], Any] | None
    known: dict[Hashable, Any] | None

    def value(self, node: Node) -> Any:
        """Returns the value of a node, through the cache if other modes can share it."""
        if self.known is None or node.operation not in _CACHED_FUNCTIONS:
            return self._compute(node)
        counters = node.names.difference(POSITION)
        if len(counters) > 1 or "j" in counters:
            return self._compute(node)
        key = (node, *(self.values[name] for name in counters))
        if key not in self.known:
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
            case name if name in _REDUCTIONS:
                return reduce(_REDUCTIONS[name], map(self.value, node.operands))
        return _OPERATIONS[node.operation](*map(self.value, node.operands))


def _fold_constants(node: Node, text: str) -> Node:
    """Replaces constant scalar subtrees by their values. `text` is the source, for messages."""
    if not node.operands:
        return node
    node = Node(node.operation, tuple(_fold_constants(operand, text) for operand in node.operands))
    if node.operation == "divisor" and node.operands[0] == Node("number", value=0.0):
        raise InputError(f"{quoted(text)} divides by zero, so it is not finite.")
    parts = (part.operands[0] if part.operation == "divisor" else part for part in node.operands)
    if node.operation in ("divisor", "vector", "grad", "dot") or any(
        p.operation != "number" for p in parts
    ):
        return node
    value = evaluate(node, {})
    if not np.isfinite(value):
        raise InputError(f"a constant in {quoted(text)} is not finite.")
    return Node("number", value=float(value))
