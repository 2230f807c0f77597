"""Finds the jumps of a field inside cells, where the elements cannot follow it."""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells, Field, Places
from mifem_dolfinx.mesh.quadrature import rules_for
from mifem_dolfinx.support.arrays import Floats, Ints

_KEPT = 0.3  # of the change along a segment: a smooth field has less left after a few halvings
_INWARDS = 1e-6  # a jump that lies on the cell's sides is not inside it
_POINTS = {2: 128, 3: 24}  # across the domain, at least
_THREE_POINTS = np.array([[1, 0], [0.5, 0.5], [0, 1]])
_CHUNK = 1 << 16  # points evaluated at once


class Jumps(NamedTuple):
    cells: Ints
    """Positions among the cells that were searched."""
    places: Floats
    """How far along its segment each jump lies."""
    sides: Floats
    """A point on either side of it, as (cell, side, vertex)."""


def jumps_between(field: Field, cells: Cells, ends: Floats, halvings: int = 12) -> Jumps:
    """Halves a segment in each cell towards its larger change. Layout: ends (cell, end, vertex)."""
    values = _components(field, cells.at(ends))
    change = np.abs(values[..., 1] - values[..., 0]).max(axis=0)
    (left,) = np.nonzero(change > 1e-12 * np.abs(values).max())
    low, high, least = values[:, left, :1], values[:, left, 1:], _KEPT * change[left]
    # In a curved cell too, the segment is a parabola through these three points.
    a, middle, b = np.split(cells[left].at(_THREE_POINTS @ ends[left]).x, 3, axis=2)
    bulge, width = 4 * middle - 2 * (a + b), 1.0
    t = np.zeros((len(left), 1))
    for _ in range(halvings if len(left) else 0):
        width /= 2
        x = a + (t + width) * (b - a + (1 - t - width) * bulge)
        halfway = _components(field, Places(x, cells[left]))
        beyond = np.abs(high - halfway).max(axis=0) > np.abs(halfway - low).max(axis=0)
        low, high = np.where(beyond, halfway, low), np.where(beyond, high, halfway)
        t += width * beyond
        if not (kept := np.abs(high - low).max(axis=(0, 2)) > least).all():
            left, least, t = left[kept], least[kept], t[kept]
            a, b, bulge = a[:, kept], b[:, kept], bulge[:, kept]
            low, high = low[:, kept], high[:, kept]
            if len(left) == 0:
                break
    along = np.stack([t, t + width], axis=1)
    return Jumps(left, t[:, 0] + width / 2, (1 - along) * ends[left, :1] + along * ends[left, 1:])


def jumps_inside(field: Field, cells: Cells) -> Jumps:
    """Between the least and the largest value in each cell."""
    dim, found, generator = cells.mesh.dim, [], np.random.default_rng(0)
    rim = (1 - _INWARDS) * sx.quadratic_nodes(dim) + _INWARDS / (dim + 1)
    for chosen, inner, _ in rules_for(cells, cells.mesh.diameter / _POINTS[dim]):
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
    values = field(places)
    return values.reshape(-1, *values.shape[-2:])
