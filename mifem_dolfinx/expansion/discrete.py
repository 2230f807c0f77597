"""The values by which a field of the coefficient enters the forms.

Gradients of linear elements are constant, so there it enters by its cell means. Higher degrees take
its values at quadrature points, which keep A positive where a projection would overshoot.
"""

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.jumps import jumps_inside
from mifem_dolfinx.mesh.projection import project, project_by_pieces
from mifem_dolfinx.mesh.quadrature import rule
from mifem_dolfinx.problem.fields import UserField

_CELLS = 1 << 12  # evaluated at once


def coefficient_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Exact to degree 2p − 1, which keeps the order 2p of a quantity."""
    return rule(dim, 2 * degree - 1)


def discrete_values(field: Field, cells: Cells, degree: int, stated: UserField) -> Floats:
    """(…, cell, point). `stated` is the field, or its family, as the user gave it."""
    if degree == 1 and stated.varies:
        return project(field, cells, 0, stated.jumps or not stated.family, stated.may_jump)
    points, _ = coefficient_rule(cells.mesh.dim, degree)
    parts = (cells[first : first + _CELLS] for first in range(0, len(cells), _CELLS))
    values = np.concatenate([field(part.at(points)) for part in parts], axis=-2)
    # Points would move a jump inside a cell by an erratic amount, where a mean keeps its place.
    if stated.may_jump and len(cut := jumps_inside(field, cells).cells):
        values[..., cut, :] = project_by_pieces(field, cells[cut], 0)
    return values
