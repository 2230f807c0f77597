"""Scattered points of a domain, for a quick look at many modes."""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats


class Scatter(NamedTuple):
    cells: Cells
    barycentric: Floats
    """(cell, point, vertex)"""
    weights: Floats
    """Of each point in a mean over the domain."""


def scatter(mesh: Triangulation, count: int, seed: int = 0) -> Scatter:
    """About `count` points. On a mesh with more cells, each region still gets its share of them."""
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
