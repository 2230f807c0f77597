"""A quadrature rule of a chosen size for a whole domain, whatever its mesh."""

from itertools import product

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.quadrature import rules_for
from mifem_dolfinx.support.arrays import Floats, Ints

# By dimension, the fine rule has so many points across a box, to give its moments.
_FINE_POINTS_PER_BOX = {2: 12, 3: 4}
_WIDENING = 1.03  # The boxes grow by this factor until there are few enough of them.
_MARGIN = 1e-9  # The grid is wider by this fraction, so that no point lies on its far side.


def even_rule(cells: Cells, size: int) -> tuple[Floats, Floats]:
    """Returns at most `size` evenly spread nodes, as (node, coordinate), and their weights.

    A grid cuts a much finer rule into boxes. Each box gets the 2^d nodes that reproduce its volume,
    centre and second moments. For a full box, they are the Gauss rule.
    """
    dim = cells.mesh.dim
    width = float(sx.volumes(cells.vertices).sum() * 2**dim / size) ** (1 / dim)
    x, w = _fine_rule(cells, width / _FINE_POINTS_PER_BOX[dim])
    while (box := _boxes(x, width)).max() >= size >> dim:
        width *= _WIDENING

    def box_means(values: Floats) -> Floats:
        sums = np.transpose([np.bincount(box, w * column) for column in values.T])
        return sums / np.bincount(box, w)[:, None]

    centres = box_means(x)
    offsets = x - centres[box]
    moments = np.stack([box_means(offsets * offsets[:, [i]]) for i in range(x.shape[1])], axis=1)
    # Any square root of the moments will do. The symmetric one keeps to the grid's axes.
    squares, axes = np.linalg.eigh(moments)
    roots = axes * np.sqrt(squares.clip(0))[:, None]
    roots = roots @ axes.transpose(0, 2, 1) if x.shape[1] == dim else roots[..., -dim:]
    signs = np.array(list(product((-1, 1), repeat=dim)))
    nodes = centres[:, None] + signs @ roots.transpose(0, 2, 1)
    return nodes.reshape(-1, x.shape[1]), np.repeat(np.bincount(box, w), 2**dim) / 2**dim


def _fine_rule(cells: Cells, spacing: float) -> tuple[Floats, Floats]:
    """Returns the points and weights of a composite rule with points about `spacing` apart."""
    points, weights = [], []
    for numbers, barycentric, shares in rules_for(cells, spacing):
        some = cells[numbers]
        volumes = sx.volumes(some.vertices)[:, None]
        if some.curved:
            volumes = sx.spanned(some.tangents(barycentric))
        points.append(some.at(barycentric).x.reshape(len(some.nodes), -1).T)
        weights.append((volumes * shares).ravel())
    return np.concatenate(points), np.concatenate(weights)


def _boxes(x: Floats, width: float) -> Ints:
    """Returns the number of each point's box, in a grid of boxes of about this width.

    Only boxes that hold a point are numbered. A whole number of boxes spans each axis.
    """
    extent = np.ptp(x, axis=0) * (1 + _MARGIN) + _MARGIN * width
    counts = np.maximum(np.round(extent / width), 1).astype(int)
    index = ((x - x.min(axis=0)) / extent * counts).astype(int)
    return np.unique(np.ravel_multi_index(tuple(index.T), tuple(counts)), return_inverse=True)[1]
