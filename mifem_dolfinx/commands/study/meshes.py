"""Measures how the meshes of the study grow with the level, and how they are graded."""

from typing import Any

import numpy as np

from mifem_dolfinx.commands.study.statistics import FITTED_POINTS
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.support.arrays import Floats

GRADED_LEVEL = 8  # the one whose diameters the paper shows


def survey(hierarchy: Hierarchy, finest: int) -> dict[str, Any]:
    """Returns the cells of each level, and the exponents that are fitted to the meshes.

    They are those in cells ∝ 2^(growth · ℓ) and, on a graded level, diameter ∝ distance^exponent.
    """
    cells = [len(hierarchy.mesh(level).cells) for level in range(finest + 1)]
    last = np.log2(cells[-FITTED_POINTS:])
    found = {"cells": cells, "growth": float(np.polyfit(range(len(last)), last, 1)[0])}
    if hierarchy.grading is None:
        return found | {"grading": None}
    level = min(finest, GRADED_LEVEL)
    x, y = np.log2(distances_and_diameters(hierarchy, level))
    # Each octave of the distance counts alike, though nearly all cells lie in the last.
    _, octave, counts = np.unique(np.floor(x), return_inverse=True, return_counts=True)
    exponent = np.polyfit(x, y, 1, w=counts[octave] ** -0.5)[0]
    return found | {"grading": {"level": level, "exponent": float(exponent)}}


def distances_and_diameters(hierarchy: Hierarchy, level: int) -> Floats:
    """Returns the distance from the origin to each cell's farthest vertex, and its diameter.

    Layout: (2, cell).
    """
    mesh = hierarchy.mesh(level)
    return np.array(
        [np.linalg.norm(mesh.points, axis=1)[mesh.cells].max(axis=1), mesh.cell_diameters]
    )
