"""The mesh and the sample of the coefficient that a report shows."""

from itertools import count
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.inputs import tensors
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.inputs.realisations import Realisations
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.grids import Grid, grid_of
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.solve.batched.synthesis import sum_of_waves
from mifem_dolfinx.support.arrays import Floats

# The cells from which a level shows its grading or where it is adapted, and from which a field on
# it looks smooth.
_TELLING, _ADAPTED, _SMOOTH = 300, 2500, {2: 6000, 3: 20_000}
MOST_DRAWN_CELLS = 500_000
_MOST_TERMS, _MOST_WAVES = 256, 4096


class Scene(NamedTuple):
    """The level on which a report marks the problem, and a finer one with a sample of A."""

    mesh: Triangulation
    sample: Grid


def scene(model: FiniteElementModel, finest: int, terms: int, seed: int) -> Scene | None:
    """Returns a mesh and a sample of A to show for a run with this finest level and truncation.

    It returns None if even level 0 is too fine to be seen.
    """
    hierarchy = model.hierarchy
    if hierarchy.expected_cells(0) > MOST_DRAWN_CELLS:
        return None

    def first_with(cells: int, last: float) -> int:
        return next(n for n in count() if n >= last or hierarchy.expected_cells(n) >= cells)

    coarse = hierarchy.mesh(
        first_with(_ADAPTED if hierarchy.is_adapted(finest) else _TELLING, finest)
    )
    fine = hierarchy.mesh(first_with(_SMOOTH[coarse.dim], np.inf if hierarchy.nested else finest))
    inputs = model.inputs
    terms = min(terms, _MOST_WAVES if model.diagonal else _MOST_TERMS)
    A = _sample(inputs, Cells.of(fine), terms, seed)
    name = "A" if inputs.own.order == 1 else "the mean eigenvalue of A"
    return Scene(coarse, grid_of(fine)._replace(in_cells={name: A}))


def _sample(inputs: Inputs, cells: Cells, terms: int, seed: int) -> Floats:
    """Returns A at the centres of the cells, or for a matrix the mean of its eigenvalues."""
    factors = inputs.factors(np.random.default_rng(seed).random((1, terms)))
    centre = np.full((1, cells.mesh.dim + 1), 1 / (cells.mesh.dim + 1))
    A = Realisations.of(inputs, factors, sum_of_waves).sums(cells, centre)
    inputs.own.transform(A)
    return A[0, tensors.component_numbers(inputs.own.order).diagonal(), :, 0].mean(axis=0)
