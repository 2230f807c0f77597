"""The conductivity of a user's form at any points, where the form multiplies A by data of its own.

A compiled form knows such data only at the points of its quadrature rule, or by their projection.
To find a thin layer in them, they are evaluated with NumPy.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_indices
from ufl.core.expr import Expr
from ufl.corealg.traversal import traverse_unique_terminals

from mifem_dolfinx.mesh.cells import Places
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Floats

_OPERATIONS: dict[str, Callable[..., Any]] = {
    "sum": operator.add, "product": operator.mul, "division": operator.truediv, "power": np.power,
    "abs": np.abs, "conj": np.conj, "real": np.real, "conditional": np.where,
    "min_value": np.minimum, "max_value": np.maximum,
    "lt": operator.lt, "le": operator.le, "gt": operator.gt, "ge": operator.ge,
    "eq": operator.eq, "ne": operator.ne,
    "and_condition": np.logical_and, "or_condition": np.logical_or, "not_condition": np.logical_not,
    "sqrt": np.sqrt, "exp": np.exp, "ln": np.log, "sin": np.sin, "cos": np.cos, "tan": np.tan,
    "sinh": np.sinh, "cosh": np.cosh, "tanh": np.tanh,
    "asin": np.arcsin, "acos": np.arccos, "atan": np.arctan, "atan2": np.arctan2,
}  # fmt: skip


def own_conductivity(discretisation: Discretisation) -> Callable[[Places], Floats] | None:
    """Returns the diagonal of the form's leading matrix for A = 1, as (axis, cell, point).

    It is None if that is constant in each cell, or has parts that only FEniCSx can evaluate.
    """
    if discretisation.problem.bilinear is None or (matrix := discretisation.leading_matrix) is None:
        return None
    fields, coefficient = discretisation.on.fields, discretisation.coefficient
    entries = [expand_indices(matrix[axis, axis]) for axis in range(matrix.ufl_shape[0])]
    terminals = {terminal for entry in entries for terminal in traverse_unique_terminals(entry)}
    if not any(isinstance(t, classes.SpatialCoordinate) or t in fields for t in terminals):
        return None
    if any(holder in terminals for holder in discretisation.data.holders):
        return None
    order, cells = coefficient.order, discretisation.mesh.cells
    positions = np.argsort(cells.numbers)

    def terminal(node: Expr, component: int, places: Places) -> Any:
        if node is coefficient.function:
            return np.eye(order)[np.triu_indices(order)][component]
        if isinstance(node, classes.SpatialCoordinate):
            return places.x[component]
        if isinstance(node, fem.Constant):
            return node.value.ravel()[component]
        if node in fields:
            return fields[node](places)
        if isinstance(node, fem.Function) and node.function_space.dofmap.list.size == len(cells):
            dofs = node.function_space.dofmap.list[positions[places.cells.numbers]]
            return node.x.array.reshape(len(cells), -1)[dofs, component]
        if isinstance(node, classes.ScalarValue | classes.Zero):
            return float(node)
        raise NotImplementedError

    def value(node: Expr, places: Places) -> Any:
        if isinstance(node, classes.Indexed):
            whole, indices = node.ufl_operands
            component = np.ravel_multi_index(tuple(map(int, indices)), whole.ufl_shape)
            return terminal(whole, int(component), places)
        if not node.ufl_operands:
            return terminal(node, 0, places)
        if node._ufl_handler_name_ not in _OPERATIONS:
            raise NotImplementedError
        return _OPERATIONS[node._ufl_handler_name_](*(value(o, places) for o in node.ufl_operands))

    def diagonal(places: Places) -> Floats:
        with np.errstate(all="ignore"):
            return np.array([np.broadcast_to(value(e, places), places.shape) for e in entries])

    try:
        diagonal(cells[:1].at(np.full((1, cells.mesh.dim + 1), 1 / (cells.mesh.dim + 1))))
    except NotImplementedError:
        return None
    return diagonal
