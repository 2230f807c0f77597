"""The order of the cells, on which the numbering of the unknowns rests."""

import numpy as np
import pytest
from helpers import CUBE, SQUARE, hierarchy_of
from numpy._core._multiarray_umath import __cpu_dispatch__

from mifem_dolfinx.mesh.ordering import banded_order


@pytest.mark.parametrize(("problem", "level"), [(SQUARE, 5), (CUBE, 3)])
def test_neighbours_are_at_most_two_layers_of_cells_apart(problem, level):
    mesh, side = hierarchy_of(problem).mesh(level), 2 << level
    two_bodies = np.vstack([mesh.cells, mesh.cells + len(mesh.points) + 1])
    cells = np.random.default_rng(0).permutation(two_bodies)
    order = banded_order(cells)
    assert np.array_equal(np.sort(order), np.arange(len(cells)))
    _, first_use, points = np.unique(cells[order], return_index=True, return_inverse=True)
    numbers = np.argsort(np.argsort(first_use))[points]
    # A front of the search covers at most one side of the body for each dimension.
    assert np.ptp(numbers, axis=1).max() <= 2 * mesh.dim * (side + 1) ** (mesh.dim - 1)


@pytest.mark.slow
def test_another_kind_of_processor_numbers_the_unknowns_alike(python):
    script = """
from mifem_dolfinx.support.stack import require_stack
require_stack()
from helpers import CUBE, LSHAPE, model_of
for problem in (LSHAPE, CUBE):
    with model_of(problem) as model:
        for level in (0, 1):
            print(model.levels[level,].discretisation.mesh.cells.numbers.tolist())
"""
    plain, vectorised = (
        python("-c", script, NPY_DISABLE_CPU_FEATURES=" ".join(features))
        for features in (__cpu_dispatch__, [])
    )
    assert plain.returncode == 0, plain.stderr
    assert plain.stdout == vectorised.stdout
