"""Scattered points of a domain, at which many modes can be examined cheaply."""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats


class Scatter(NamedTuple):
    """Random points in some cells of a mesh, equally many in each cell."""

    cells: Cells
    barycentric: Floats
    """The barycentric coordinates of the points, as (cell, point, vertex)."""
    weights: Floats
    """The weight of each point in a mean over the domain, as one flat array that sums to 1."""


def scatter(mesh: Triangulation, count: int, seed: int = 0) -> Scatter:
    """Returns about `count` random points. `seed` changes the points, but not their cells.

    On a mesh with more than `count` cells, the cells are drawn at random: by volume, and with an
    extra share for each region, so that small regions get points too.
    """
    cells, generator = Cells.of(mesh), np.random.default_rng(0)
    volumes = sx.volumes(cells.vertices)
    if len(cells) > count:
        odds = volumes / volumes.sum()
        regions = [g.members for g in mesh.groups if g.dim == mesh.dim and len(g.members)]
        for members in regions:
            odds[members] += 1 / len(members) / len(regions)
        chosen = generator.choice(len(cells), count, p=odds / odds.sum())
        cells, volumes = cells[chosen], volumes[chosen] / odds[chosen]
    shape = len(cells), -(-count // len(cells))
    barycentric = np.random.default_rng(seed).dirichlet(np.ones(mesh.dim + 1), shape)
    return Scatter(cells, barycentric, np.repeat(volumes / volumes.sum() / shape[1], shape[1]))
