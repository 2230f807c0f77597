"""Rearranges expression trees, to take what is random apart from what is not."""

from collections.abc import Callable, Collection, Iterable, Mapping
from itertools import product
from math import prod
from typing import NamedTuple

from mifem_dolfinx.problem.formula import POSITION
from mifem_dolfinx.problem.syntax import COMPARISONS, Node

ONE = Node("number", value=1.0)
_MOST_TERMS = 32  # A product of sums is multiplied out only if that gives so few terms.
_STEPS = (*COMPARISONS, "floor")


class Term(NamedTuple):
    """A product of a random factor and a weight that depends on the position alone."""

    random: Node
    weight: Node


def inputs_in(node: Node) -> frozenset[str]:
    """Returns the names of the random inputs in an expression that has neither u nor A."""
    return node.names.difference(POSITION)


def is_uniform(node: Node, numbers: Collection[str]) -> bool:
    """Tells whether an expression is the same everywhere, if the `numbers` are."""
    in_regions = any(part.operation == "inside" for part in node.walk())
    return not in_regions and all(name in numbers for name in node.names)


def random_steps(node: Node) -> list[Node]:
    """Returns the parts of an expression that may jump as the inputs change."""
    return [part for part in node.walk() if part.operation in _STEPS and inputs_in(part)]


def times(*factors: Node) -> Node:
    """Returns the product of the factors, without those that are 1."""
    kept = tuple(factor for factor in factors if factor != ONE)
    if not kept or kept[0].operation == "divisor":
        kept = (ONE, *kept)
    return kept[0] if len(kept) == 1 else Node("product", kept)


def plus(terms: Iterable[Node]) -> Node:
    """Returns the sum of one or more terms."""
    first, *others = terms
    return Node("sum", (first, *others)) if others else first


def substituted(node: Node, values: Mapping[str, float]) -> Node:
    """Returns the expression with numbers in place of some of its names."""
    if node.operation == "name" and node.value in values:
        return Node("number", value=values[str(node.value)])
    return Node(node.operation, tuple(substituted(n, values) for n in node.operands), node.value)


def with_parts_named(
    node: Node, is_part: Callable[[Node], bool], name_of: Callable[[Node], str]
) -> Node:
    """Returns the expression with a name in place of each of its largest parts of some kind.

    Several such factors of a product, or terms of a sum, make one part. Numbers stay as they are.
    """
    if node.operation == "number":
        return node
    if node.operation != "divisor" and is_part(node):
        return Node("name", value=name_of(node))
    operands = list(node.operands)
    if node.operation in ("sum", "product") and len(parts := list(filter(is_part, operands))) > 1:
        joined = plus(parts) if node.operation == "sum" else times(*parts)
        operands = [joined, *(operand for operand in operands if not is_part(operand))]
    named = tuple(with_parts_named(operand, is_part, name_of) for operand in operands)
    return Node(node.operation, named, node.value)


def separated(node: Node, numbers: Collection[str]) -> list[Term]:
    """Writes an expression as a sum of terms, whose random factors are uniform where possible.

    Such a factor is one number for each sample, and its weight is integrated once for all samples.
    The `numbers` are the names of the inputs that are no fields.
    """
    weights: dict[Node, list[Node]] = {}
    varying: dict[Node, list[Node]] = {}
    for random, weight in _terms(node, numbers):
        if is_uniform(random, numbers):
            weights.setdefault(random, []).append(weight)
        else:
            varying.setdefault(weight, []).append(random)
    uniform = [Term(random, plus(parts)) for random, parts in weights.items()]
    return uniform + [Term(plus(parts), weight) for weight, parts in varying.items()]


def _terms(node: Node, numbers: Collection[str]) -> list[Term]:
    if not inputs_in(node):
        return [Term(ONE, node)]
    if is_uniform(node, numbers) or node.operation not in ("sum", "negative", "product", "divisor"):
        return [Term(node, ONE)]
    parts = [_terms(operand, numbers) for operand in node.operands]
    if node.operation == "sum":
        return [term for terms in parts for term in terms]
    if node.operation == "negative":
        return [Term(random, Node("negative", (weight,))) for random, weight in parts[0]]
    if node.operation == "divisor":
        if len(parts[0]) > 1:
            return [Term(node, ONE)]
        return [Term(*(Node("divisor", (factor,)) for factor in parts[0][0]))]
    uniform = all(is_uniform(term.random, numbers) for terms in parts for term in terms)
    if not uniform or prod(map(len, parts)) > _MOST_TERMS:
        pairs = zip(node.operands, parts, strict=True)
        parts = [terms if len(terms) == 1 else [Term(whole, ONE)] for whole, terms in pairs]
    return [Term(*(times(*side) for side in zip(*row, strict=True))) for row in product(*parts)]
