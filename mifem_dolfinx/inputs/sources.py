"""Finds where the point sources of a problem lie."""

from collections.abc import Sequence

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh.groups import find_groups
from mifem_dolfinx.mesh.locate import check_points
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.conditions import Load, Loads
from mifem_dolfinx.support.arrays import Floats


def source_points(loads: Loads, mesh: Triangulation) -> dict[str, Floats]:
    """Returns the points of each point source by its key, as (point, coordinate)."""
    listed = [(load, point) for load in loads.loads for point in _points_of(load, mesh)]
    named = [(f"{load.key}.{'at' if load.point else 'on'}", point) for load, point in listed]
    points, owners = check_points(named, mesh), np.array([load.key for load, _ in listed])
    return {key: points[owners == key] for key in dict.fromkeys(owners.tolist())}


def _points_of(load: Load, mesh: Triangulation) -> list[Sequence[float]]:
    """Returns the point of a load, those of the physical points that it names, or none."""
    if load.point or load.group == "":
        return [load.point] if load.point else []
    with blame(f"{load.key}.on"):
        if find_groups(mesh.groups, load.group, [mesh.dim, mesh.dim - 1]):
            return []
        groups = find_groups(mesh.groups, load.group, [0])
        points = [x for group in groups if group.places is not None for x in group.places.tolist()]
        if groups and not points:
            raise InputError(f"the group {quoted(load.group)} has no points. Give them with at.")
    return points
