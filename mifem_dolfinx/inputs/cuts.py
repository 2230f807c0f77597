"""Estimates how much a quantity can change where a jump of the coefficient cuts cells."""

import numpy as np

from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.jumps import jumps_inside

# A small jump counts so many times, to allow for a flow that crowds at the interface.
_CROWDING = 2
# A jump of log A is limited to this size, so that the square of its exponential stays finite.
_LARGEST_LOG_JUMP = 50


def cut_effect(
    expansion: Expansion, cells: Cells, j: int, mean_square: float, gain: float | None = None
) -> float:
    """Returns the relative change of a quantity due to the jumps of field j inside cells.

    `mean_square` is E[ψⱼ²] for the field's factor. Where A jumps by the factor 1 + δ, the
    arithmetic mean of A over a cell exceeds the harmonic mean by up to the fraction δ² / (4 + 4δ),
    so the cell may conduct less than its mean says. The result is

        Σ |K| / |Ω| · δ² / (4 / _CROWDING + 4δ)

    over the cut cells K of the domain Ω. A `gain` is as for `ModeOutlook`.
    """
    cut, _, sides = jumps_inside(expansion.field(j), cells)
    if len(cut) == 0:
        return 0.0
    places = cells[cut].at(sides)
    delta = mean_square**0.5 * np.ptp(expansion.field(j)(places), axis=2).max(axis=0)
    if expansion.exponential or gain is not None:
        delta = np.expm1(((gain or 1) * delta).clip(max=_LARGEST_LOG_JUMP))
    else:
        mean = tensors.matrices(expansion.field(0)(places).transpose(1, 0, 2), expansion.order)
        delta /= np.abs(np.linalg.eigvalsh(mean)).min(axis=(1, 2))
    volumes = sx.volumes(cells.vertices)
    return float(volumes[cut] @ (delta**2 / (4 / _CROWDING + 4 * delta)) / volumes.sum())
