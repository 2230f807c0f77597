"""Finding the cells of points."""

import numpy as np
import pytest
from helpers import hierarchy_of

import mifem_dolfinx as mifem
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.locate import locate


@pytest.mark.parametrize("count", [100, 20_000])
@pytest.mark.parametrize(("name", "level"), [("lshape", 4), ("cube", 1)])
def test_a_point_that_is_drawn_in_a_cell_is_found_there(name, level, count):
    cells = Cells.of(hierarchy_of(mifem.load_problem(name)).mesh(level))
    rng = np.random.default_rng(0)
    holders = rng.integers(len(cells), size=count)
    barycentric = rng.dirichlet(np.ones(cells.mesh.dim + 1), count)
    found = locate(cells, np.einsum("pv,pvx->px", barycentric, cells.vertices[holders]))
    assert np.array_equal(found.cells, holders)
    assert found.barycentric == pytest.approx(barycentric, abs=1e-10)
