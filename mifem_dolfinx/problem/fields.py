"""Functions of position, given as numbers, expressions, Python functions or matrices of them."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from mifem_dolfinx.errors import InputError, blame, calling
from mifem_dolfinx.problem.formula import POSITION, evaluate, formula
from mifem_dolfinx.problem.syntax import COMPARISONS, Node
from mifem_dolfinx.support.arrays import Floats

if TYPE_CHECKING:
    from mifem_dolfinx.mesh.cells import Places

type FieldLike = float | str | Callable[..., Any] | Sequence[Sequence[FieldLike]]

_NONSMOOTH_OPERATIONS = (*COMPARISONS, "floor", "min", "max")


@dataclass(frozen=True)
class UserField:
    """A scalar or matrix function of position, as the user gave it."""

    key: str
    """The key under which the user gave the field, for messages."""
    entries: Node | Callable[..., Any] | tuple[tuple[UserField, ...], ...]
    """An expression tree, a Python function, or the rows of a matrix of fields."""
    family: bool = False
    """True if the field stands for a whole family of modes."""

    @staticmethod
    def of(
        key: str, given: FieldLike, counters: Collection[str] = (), inputs: Collection[str] = ()
    ) -> UserField:
        """Parses and checks a field, which may use the names of some random `inputs`.

        `counters` are the names that index a family's members.
        """
        if type(given).__module__.startswith(("ufl", "dolfinx")):
            if not hasattr(given, "value"):
                raise InputError(
                    f"{key}: UFL belongs to one mesh. Give a number, an expression in quotes or a "
                    "NumPy function of x."
                )
            given = given.value.tolist()  # a Constant
        if callable(given):
            return UserField(key, given, bool(counters))
        if not isinstance(given, list | tuple | np.ndarray):
            with blame(key):
                tree = formula(given, (*POSITION, *counters, *inputs))
            return UserField(key, tree, bool(counters))
        if len(given) not in (2, 3) or not all(
            isinstance(row, list | tuple | np.ndarray)
            and len(row) == len(given)
            and not any(isinstance(entry, list | tuple | np.ndarray) for entry in row)
            for row in given
        ):
            raise InputError(f"{key}: a matrix is a list of 2 rows of 2, or of 3 rows of 3.")
        rows = tuple(tuple(UserField.of(key, e, counters, inputs) for e in row) for row in given)
        return UserField(key, rows, bool(counters))

    @staticmethod
    def scalar(key: str, given: FieldLike, inputs: Collection[str] = ()) -> UserField:
        """Parses and checks a field like `of`, but refuses a list of rows."""
        field = UserField.of(key, given, inputs=inputs)
        if isinstance(field.entries, tuple):
            raise InputError(f"{key}: it must be a scalar, not a matrix.")
        return field

    @property
    def names(self) -> set[str]:
        """The names of the variables that occur in the field's expressions."""
        return {str(node.value) for node in self._nodes() if node and node.operation == "name"}

    @property
    def inputs(self) -> set[str]:
        """The names of the random inputs that occur in it."""
        return set() if self.family else self.names.difference(POSITION)

    @property
    def components(self) -> list[UserField]:
        """The entries of a matrix, row by row, or else the field itself."""
        return (
            [e for row in self.entries for e in row] if isinstance(self.entries, tuple) else [self]
        )

    @property
    def constant(self) -> float | None:
        """The value of the field if it is a plain number, and otherwise None."""
        is_number = isinstance(self.entries, Node) and self.entries.operation == "number"
        return float(self.entries.value) if is_number else None  # type: ignore[union-attr]

    @cached_property
    def varies(self) -> bool:
        """Tells whether the field may vary inside a cell."""
        return any(node is None or node.value in POSITION for node in self._nodes())

    @cached_property
    def jumps(self) -> bool:
        """Tells whether an expression may jump, or have a kink, inside a cell.

        That is so if a comparison, floor, min or max depends on the position.
        """
        return any(
            node and node.operation in _NONSMOOTH_OPERATIONS and node.names & set(POSITION)
            for node in self._nodes()
        )

    @cached_property
    def may_jump(self) -> bool:
        """Tells whether the field may jump inside a cell, as any Python function may."""
        return self.jumps or None in self._nodes()

    def _nodes(self) -> Iterator[Node | None]:
        """Yields the nodes of all expression trees, and None for each Python function."""
        if isinstance(self.entries, tuple):
            yield from (node for row in self.entries for entry in row for node in entry._nodes())
        else:
            yield from self.entries.walk() if isinstance(self.entries, Node) else [None]

    def at_inputs(self, places: Places, inputs: Mapping[str, Floats | float]) -> Floats:
        """Returns the values for given values of the inputs, which may have leading axes.

        The layout is (…, cell, point), or (row, column, …, cell, point). Any value may be NaN.
        """
        shape = np.broadcast_shapes(places.shape, *(np.shape(value) for value in inputs.values()))
        if isinstance(self.entries, tuple):
            return np.array([[e.at_inputs(places, inputs) for e in row] for row in self.entries])
        if not isinstance(self.entries, Node) or not self.inputs:
            return np.broadcast_to(self(places), shape)
        position = {name: places.coordinate(axis) for axis, name in enumerate(POSITION)}
        with blame(self.key):
            values = evaluate(self.entries, {**position, **inputs}, places.inside)
        return np.broadcast_to(values, shape)

    def __call__(self, places: Places, **counters: int) -> Floats:
        """Returns the values at the places, or raises `InputError` if one is not finite.

        The layout is (cell, point), or (row, column, cell, point) for a matrix. `counters` select
        the member of a family.
        """
        if isinstance(self.entries, tuple):
            return np.array([[entry(places, **counters) for entry in row] for row in self.entries])
        with blame(self.key):
            values = self._values(places, counters)
            if not np.isfinite(values).all():
                wrong = ~np.isfinite(values).reshape(-1, *places.shape).all(axis=0)
                member = f" for j = {counters['j']}" if counters else ""
                raise InputError(f"it is not finite at {places.describe(wrong.argmax())}{member}.")
        return values

    def _values(self, places: Places, counters: dict[str, int]) -> Floats:
        """Evaluates the expression or the Python function, without checking for finiteness."""
        position = {name: places.coordinate(axis) for axis, name in enumerate(POSITION)}
        if isinstance(self.entries, Node):
            known = places.known if counters else None
            values = evaluate(self.entries, position | counters, places.inside, known)
            return np.broadcast_to(values, places.shape)
        assert callable(self.entries)
        x = np.array([np.broadcast_to(axis, places.shape).ravel() for axis in position.values()])
        with calling("j, x" if counters else "x"):
            found = self.entries(counters["j"], x) if counters else self.entries(x)
        rows = found if isinstance(found, list | tuple) or np.ndim(found) > 1 else None
        try:
            if rows is None:
                return np.broadcast_to(np.asarray(found, float), x.shape[1]).reshape(places.shape)
            if any(len(row) != len(rows) for row in rows):
                raise ValueError
            matrix = [[np.broadcast_to(entry, x.shape[1]) for entry in row] for row in rows]
            return np.array(matrix, float).reshape(len(rows), len(rows), *places.shape)
        except (ValueError, TypeError):
            raise InputError(
                "for x of shape (3, n), the function must give n values or a square matrix of them."
            ) from None
