"""Finds the jumps of a field inside cells, where the elements cannot follow it."""

from typing import NamedTuple

import numpy as np

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells, Field
from mifem_dolfinx.mesh.quadrature import rules_for

_HALVINGS = 12
_KEPT = 0.3  # of the change along a segment: a smooth field has less left after a few halvings
_INWARDS = 1e-6  # a jump that lies on the cell's sides is not inside it
_POINTS = {2: 128, 3: 24}  # across the domain, at least
_CHUNK = 1 << 16  # points evaluated at once


class Jumps(NamedTuple):
    cells: Ints
    """Positions among the cells that were searched."""
    sides: Floats
    """A point on either side of the jump, as (cell, side, vertex)."""


def jumps_between(field: Field, cells: Cells, ends: Floats) -> Jumps:
    """Halves a segment in each cell towards its larger change. Layout: ends (cell, end, vertex)."""
    values, left = _components(field, cells, ends), np.arange(len(cells))
    whole = np.abs(values[..., 1] - values[..., 0]).max(axis=0)
    least = np.maximum(_KEPT * whole, 1e-12 * np.abs(values).max())
    for _ in range(_HALVINGS):
        kept = np.abs(values[..., 1] - values[..., 0]).max(axis=0) > least[left]
        left, ends, values = left[kept], ends[kept], values[:, kept]
        if len(left) == 0:
            break
        middle = ends.mean(axis=1, keepdims=True)
        halfway = _components(field, cells[left], middle)
        calmer, rows = np.abs(values - halfway).max(axis=0).argmin(axis=1), np.arange(len(left))
        ends[rows, calmer], values[:, rows, calmer] = middle[:, 0], halfway[..., 0]
    return Jumps(left, ends)


def jumps_inside(field: Field, cells: Cells) -> Jumps:
    """Between the least and the largest value in each cell."""
    dim, found = cells.mesh.dim, []
    rim = (1 - _INWARDS) * sx.quadratic_nodes(dim) + _INWARDS / (dim + 1)
    for chosen, inner, _ in rules_for(cells, cells.mesh.diameter / _POINTS[dim]):
        points = np.vstack([rim, inner])
        for part in np.array_split(
            chosen, min(1 + len(chosen) * len(points) // _CHUNK, len(chosen))
        ):
            values = _components(field, cells[part], points)
            widest = values[np.ptp(values, axis=2).argmax(axis=0), np.arange(len(part))]
            ends = points[np.column_stack([widest.argmin(axis=1), widest.argmax(axis=1)])]
            cut, sides = jumps_between(field, cells[part], ends)
            found.append((part[cut], sides))
    return Jumps(*map(np.concatenate, zip(*found, strict=True)))


def _components(field: Field, cells: Cells, barycentric: Floats) -> Floats:
    values = field(cells.at(barycentric))
    return values.reshape(-1, *values.shape[-2:])
