"""Finds the jumps of a field inside cells, where the elements cannot follow it."""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells, Field, Places
from mifem_dolfinx.mesh.quadrature import rules_for
from mifem_dolfinx.support.arrays import Floats, Ints

# A segment holds a jump if more than this fraction of the change along it is left after every
# halving. A smooth field has less left after a few halvings.
_JUMP_FRACTION = 0.3
# A change below this fraction of the field's largest value is rounding.
_NEGLIGIBLE_CHANGE = 1e-12
# Points move this fraction of the way to the centre: a jump on a cell's sides is not inside it.
_INWARDS = 1e-6
# The field is sampled at about so many points across the domain at least, by dimension.
_POINTS_ACROSS = {2: 128, 3: 24}
_ENDS_AND_MIDPOINT = np.array([[1, 0], [0.5, 0.5], [0, 1]])
_CHUNK = 1 << 16  # About so many points are evaluated at once.


class Jumps(NamedTuple):
    """The jumps that a search has found, at most one in each cell."""

    cells: Ints
    """The positions, among the cells that were searched, of the cells that hold a jump."""
    places: Floats
    """The position of each jump along its segment, from 0 to 1."""
    sides: Floats
    """A point on either side of each jump, in barycentric coordinates as (cell, side, vertex)."""


def jumps_between(field: Field, cells: Cells, ends: Floats, halvings: int = 12) -> Jumps:
    """Searches one segment in each cell for a jump, by keeping the half with the larger change.

    `ends` holds the barycentric coordinates of the segments, as (cell, end, vertex).
    """
    values = _components(field, cells.at(ends))
    change = np.abs(values[..., 1] - values[..., 0]).max(axis=0)
    (active,) = np.nonzero(change > _NEGLIGIBLE_CHANGE * np.abs(values).max())
    low, high, threshold = (
        values[:, active, :1],
        values[:, active, 1:],
        _JUMP_FRACTION * change[active],
    )
    # In a curved cell too, the segment is a parabola through these three points.
    a, middle, b = np.split(cells[active].at(_ENDS_AND_MIDPOINT @ ends[active]).x, 3, axis=2)
    bulge, width = 4 * middle - 2 * (a + b), 1.0
    t = np.zeros((len(active), 1))
    for _ in range(halvings if len(active) else 0):
        width /= 2
        x = a + (t + width) * (b - a + (1 - t - width) * bulge)
        halfway = _components(field, Places(x, cells[active]))
        beyond = np.abs(high - halfway).max(axis=0) > np.abs(halfway - low).max(axis=0)
        low, high = np.where(beyond, halfway, low), np.where(beyond, high, halfway)
        t += np.where(beyond, width, 0.0)
        kept = np.abs(high - low).max(axis=(0, 2)) > threshold
        if not kept.all():
            active, threshold, t = active[kept], threshold[kept], t[kept]
            a, b, bulge = a[:, kept], b[:, kept], bulge[:, kept]
            low, high = low[:, kept], high[:, kept]
            if len(active) == 0:
                break
    along = np.stack([t, t + width], axis=1)
    return Jumps(
        active, t[:, 0] + width / 2, (1 - along) * ends[active, :1] + along * ends[active, 1:]
    )


def jumps_inside(field: Field, cells: Cells) -> Jumps:
    """Searches each cell for a jump between the least and the largest of its sampled values."""
    dim, found, generator = cells.mesh.dim, [], np.random.default_rng(0)
    rim = (1 - _INWARDS) * sx.quadratic_nodes(dim) + _INWARDS / (dim + 1)
    for chosen, inner, _ in rules_for(cells, cells.mesh.diameter / _POINTS_ACROSS[dim]):
        count = len(rim) + len(inner)
        for part in np.array_split(chosen, min(1 + len(chosen) * count // _CHUNK, len(chosen))):
            # Each cell has points of its own, so that no thin layer can pass between all of them.
            scattered = generator.dirichlet(np.ones(dim + 1), (len(part), len(inner)))
            points = np.hstack([np.broadcast_to(rim, (len(part), *rim.shape)), scattered])
            values = _components(field, cells[part].at(points))
            widest = values[np.ptp(values, axis=2).argmax(axis=0), np.arange(len(part))]
            extremes = np.column_stack([widest.argmin(axis=1), widest.argmax(axis=1)])
            ends = np.take_along_axis(points, extremes[..., None], axis=1)
            cut, *rest = jumps_between(field, cells[part], ends)
            found.append((part[cut], *rest))
    return Jumps(*map(np.concatenate, zip(*found, strict=True)))


def _components(field: Field, places: Places) -> Floats:
    """Evaluates a field as (component, cell, point), whatever the shape of its values."""
    values = field(places)
    return values.reshape(-1, *values.shape[-2:])
