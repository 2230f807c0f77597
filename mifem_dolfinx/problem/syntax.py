"""Parses an expression into a tree. Its text never reaches Python's own parser."""

import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from math import isfinite, pi
from typing import NoReturn

from mifem_dolfinx.errors import InputError, quoted, suggestion

MOST_CHARACTERS = 100_000
MOST_NESTING = 64

COMPARISONS = {"<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq", "!=": "ne"}
"""Maps each comparison to the name of its function, both in `operator` and in UFL."""
ELEMENTARY_FUNCTIONS = ("sin", "cos", "tan", "exp", "log", "sqrt", "abs", "floor")
"""The functions of one scalar. Each has the same name in NumPy."""
FUNCTIONS = dict.fromkeys(ELEMENTARY_FUNCTIONS, 1) | {"min": -1, "max": -1, "inside": 1}
"""Maps each function to its number of arguments, where −1 means two or more."""
VECTOR_FUNCTIONS = {"grad": 1, "dot": 2}

_TOKEN = re.compile(
    r"""\s*( (?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)? | [^\W\d]\w*
           | '[^']*' | "[^"]*" | \*\* | [<>=!]= | \S )""",
    re.VERBOSE,
)
_TYPESET_TO_ASCII = str.maketrans({"−": "-", "–": "-", "×": "*", "·": "*", "π": "pi"})


@dataclass(frozen=True)
class Node:
    """A node of an expression tree: an operation and its operands.

    The leaves "number", "name" and "inside" have a value instead of operands. "sum" and "product"
    take any number of operands, so a long formula makes no deep tree. Subtraction and division
    appear in them as the operands "negative" and "divisor".
    """

    operation: str
    operands: tuple["Node", ...] = ()
    value: float | str = 0.0
    text: str = field(default="", compare=False, repr=False)
    """At the root of a user's expression, what the user wrote."""

    def walk(self) -> Iterator["Node"]:
        """Yields this node and all nodes below it."""
        yield self
        for operand in self.operands:
            yield from operand.walk()

    @cached_property
    def names(self) -> frozenset[str]:
        """The names of the variables that occur in the tree."""
        return frozenset(str(node.value) for node in self.walk() if node.operation == "name")


def parse(text: str, names: Collection[str]) -> Node:
    """Parses an expression in the variables `names`. If `u` is one, vectors are allowed too."""
    if len(text) > MOST_CHARACTERS:
        raise InputError(f"it has {len(text):,} characters, and the limit is {MOST_CHARACTERS:,}.")
    return _Parser(text, names).expression()


def words(text: str) -> list[str]:
    """Returns all that could be the name of a variable in an expression."""
    tokens = (match[1] for match in _TOKEN.finditer(text[:MOST_CHARACTERS].rstrip()))
    return [t for t in tokens if re.match(r"[^\W\d]", t) and t.lower() not in FUNCTIONS]


class _Parser:
    """A recursive-descent parser with the operator precedence of Python."""

    def __init__(self, text: str, names: Collection[str]) -> None:
        self._text, self._names = text, dict.fromkeys(names)
        self._functions = FUNCTIONS | (VECTOR_FUNCTIONS if "u" in names else {})
        found = [match[1] for match in _TOKEN.finditer(text.rstrip())]
        self._tokens = [t if t[0] in "'\"" else t.translate(_TYPESET_TO_ASCII) for t in found]
        self._tokens.append("")
        self._position = self._depth = 0

    def expression(self) -> Node:
        """Parses the whole text, and refuses any tokens that are left over."""
        node = self._comparison()
        if self._next:
            implicit = self._next[0].isalnum() or self._next == "("
            hints = {",": " Decimals take a point.", "=": " Equality is ==."}
            self._unexpected(" A product needs a *." if implicit else hints.get(self._next, ""))
        return node

    def _comparison(self) -> Node:
        """Parses a sum or a comparison of sums. The chain a < b < c means a < b and b < c."""
        left = self._sum()
        links: list[Node] = []
        while relation := self._accept(*COMPARISONS):
            if len(links) == 2:
                self._fail("more than two comparisons are chained")
            right = self._sum()
            if links and any(node.operation in COMPARISONS for node in left.walk()):
                self._fail("the middle of a chain of comparisons holds a comparison")
            links.append(Node(relation, (left, right)))
            left = right
        return _joined("product", links) if links else left

    def _sum(self) -> Node:
        terms = [self._product()]
        while sign := self._accept("+", "-"):
            terms.append(self._product() if sign == "+" else Node("negative", (self._product(),)))
        return _joined("sum", terms)

    def _product(self) -> Node:
        factors = [self._signed()]
        while sign := self._accept("*", "/"):
            factors.append(self._signed() if sign == "*" else Node("divisor", (self._signed(),)))
        return _joined("product", factors)

    def _signed(self) -> Node:
        """Parses an atom or a power, with any signs in front of it."""
        self._depth += 1
        if self._depth > MOST_NESTING:
            self._fail(f"the nesting is deeper than the limit of {MOST_NESTING}")
        if sign := self._accept("+", "-"):
            node = self._signed() if sign == "+" else Node("negative", (self._signed(),))
        else:
            node = self._atom()
            if self._accept("**", "^"):
                node = Node("power", (node, self._signed()))
        self._depth -= 1
        return node

    def _atom(self) -> Node:
        """Parses a number, a variable, a call, a vector or an expression in parentheses."""
        token = self._next
        if self._accept("("):
            node = self._comparison()
            self._expect(")")
            return node
        if "dot" in self._functions and self._accept("["):
            return Node("vector", self._operands("]"))
        if re.match(r"\.?[0-9]", token):
            if not isfinite(float(token)):
                self._fail(f"the number {quoted(token)} is not finite")
            self._position += 1
            return Node("number", value=float(token))
        if not token[:1].isalpha() and token[:1] != "_":
            self._unexpected()
        self._position += 1
        return self._call(token.lower()) if self._accept("(") else self._variable(token)

    def _variable(self, token: str) -> Node:
        """Looks up a name. Its letter case matters only where that tells two names apart."""
        if token.lower() == "pi":
            return Node("number", value=pi)
        if token.lower() in self._functions:
            self._fail(f"the function {token} needs parentheses")
        if token in self._names:
            return Node("name", value=token)
        alike = [name for name in self._names if name.lower() == token.lower()]
        if len(alike) != 1:
            known = [*self._names, "pi"]
            hint = f"{suggestion(token, known)} Here there are: {', '.join(known)}."
            self._fail(f"there is no name {quoted(token)}", hint)
        return Node("name", value=alike[0])

    def _call(self, name: str) -> Node:
        if name not in self._functions:
            hint = f"{suggestion(name, self._functions)} There are: {', '.join(self._functions)}."
            self._fail(f"there is no function {quoted(name)}", hint)
        if name == "inside":
            group = self._next
            if not (group.isdecimal() or (len(group) > 1 and group[0] in "'\"")):
                self._fail("inside takes the number of a group, or its name in quotes")
            self._position += 1
            self._expect(")")
            return Node("inside", value=group if group.isdecimal() else group[1:-1])
        operands, wanted = self._operands(")"), self._functions[name]
        if len(operands) != wanted and not (wanted < 0 and len(operands) > 1):
            count = {1: "one argument", 2: "two arguments", -1: "two or more arguments"}[wanted]
            self._fail(f"{name} takes {count}")
        return Node(name, operands)

    def _operands(self, closing: str) -> tuple[Node, ...]:
        """Parses comma-separated expressions up to and including the `closing` token."""
        operands = [self._comparison()]
        while self._accept(","):
            operands.append(self._comparison())
        self._expect(closing)
        return tuple(operands)

    @property
    def _next(self) -> str:
        """The next token, or "" at the end of the text."""
        return self._tokens[self._position]

    def _accept(self, *tokens: str) -> str:
        """Consumes and returns the next token if it is one of `tokens`, and else returns ""."""
        if self._next not in tokens:
            return ""
        self._position += 1
        return self._tokens[self._position - 1]

    def _expect(self, token: str) -> None:
        if not self._accept(token):
            self._unexpected(f" A {token} is missing.")

    def _unexpected(self, hint: str = "") -> NoReturn:
        self._fail(f"{quoted(self._next) if self._next else 'the end'} is unexpected", hint)

    def _fail(self, cause: str, hint: str = "") -> NoReturn:
        raise InputError(f"{cause} in {quoted(self._text)}.{hint}")


def _joined(operation: str, operands: list[Node]) -> Node:
    """Returns the sum or product of the operands, or the operand itself if there is only one."""
    return operands[0] if len(operands) == 1 else Node(operation, tuple(operands))
