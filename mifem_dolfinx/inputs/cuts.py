"""How much the cells that a jump of the coefficient cuts can change a quantity."""

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.jumps import jumps_inside


def cut_effect(expansion: Expansion, cells: Cells, j: int, power: float) -> float:
    """Of field j, whose factor has the mean square `power`, relative to the quantity.

    Where A jumps by the factor 1 + δ, a cell conducts by up to δ² / (4 + 4δ) less than its mean
    says. A small jump counts twice, to allow for a flow that crowds there.
    """
    cut, _, sides = jumps_inside(expansion.field(j), cells)
    if len(cut) == 0:
        return 0.0
    places = cells[cut].at(sides)
    delta = power**0.5 * np.ptp(expansion.field(j)(places), axis=2).max(axis=0)
    if expansion.exponential:
        delta = np.expm1(delta.clip(max=50))
    else:
        mean = tensors.matrices(expansion.field(0)(places).transpose(1, 0, 2), expansion.order)
        delta /= np.abs(np.linalg.eigvalsh(mean)).min(axis=(1, 2))
    volumes = sx.volumes(cells.vertices)
    return float(volumes[cut] @ (delta**2 / (2 + 4 * delta)) / volumes.sum())
