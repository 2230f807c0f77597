"""The values by which a field of the coefficient enters the forms.

Gradients of linear elements are constant, so there it enters by its cell means. Higher degrees take
its values at quadrature points, which keep A positive where a projection would overshoot.
"""

from collections.abc import Iterable, Sequence

import numpy as np

from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.jumps import jumps_inside
from mifem_dolfinx.mesh.projection import point_values, project, project_by_pieces, smooth_means
from mifem_dolfinx.mesh.quadrature import rule
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.support.arrays import Floats


def coefficient_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Returns the barycentric points and the weights of the quadrature rule for A.

    For elements of degree p it is exact to degree 2p − 1, which keeps the order 2p of a quantity.
    """
    return rule(dim, 2 * degree - 1)


def discrete_values(
    fields: Sequence[Field], cells: Cells, degree: int, stated: UserField
) -> Iterable[Floats]:
    """Returns the values by which each field enters elements of a degree, as (…, cell, point).

    `stated` is the field, or the family of the fields, as the user gave it.
    """
    if degree == 1 and stated.varies:
        if stated.family and not stated.may_jump:
            return smooth_means(fields, cells)
        patchy = stated.jumps or not stated.family
        return [project(field, cells, 0, patchy, stated.may_jump) for field in fields]
    points = coefficient_rule(cells.mesh.dim, degree)[0]
    if stated.constant is not None:
        return [np.full((len(cells), len(points)), stated.constant) for _ in fields]
    found = point_values(fields, cells, points)
    # Points would move a jump inside a cell by an erratic amount, where a mean keeps its place.
    for field, values in zip(fields, found, strict=True):
        if stated.may_jump:
            cut = jumps_inside(field, cells).cells
            if len(cut):
                values[..., cut, :] = project_by_pieces(field, cells[cut], 0)
    return found
