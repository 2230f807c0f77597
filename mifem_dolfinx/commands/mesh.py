"""`mifem mesh`: exports and draws the levels of a problem."""

from dataclasses import replace
from itertools import count
from math import inf
from pathlib import Path
from typing import Any

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.mesh.grids import grid_of, write_vtu
from mifem_dolfinx.mesh.groups import KINDS
from mifem_dolfinx.mesh.hierarchy import DEEPEST
from mifem_dolfinx.options import MeshOptions
from mifem_dolfinx.parallel.launcher import world
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.definition import PointValue, Problem, file_details
from mifem_dolfinx.report.drawing import draw_levels
from mifem_dolfinx.report.result import FORMAT
from mifem_dolfinx.support.files import MESH_SUFFIXES
from mifem_dolfinx.support.writing import require_writable

_CELLS = 2000  # by default, the last level is the first that has so many
_BYTES_PER_CELL = 1000
_MOST_DRAWN = 200_000  # cells: beyond this a picture is black


def bare_problem(path: Path) -> Problem | None:
    """Returns a problem that only names a mesh, or None if the path is not that of a mesh."""
    if path.suffix.lower() not in MESH_SUFFIXES:
        return None
    quantities = {"u": PointValue((0, 0))}  # a problem needs one, and nothing here evaluates it
    return Problem(
        name=path.stem, mesh=path, coefficient=Coefficient(mean=1), quantities=quantities
    )


def export_levels(problem: Problem, options: MeshOptions) -> dict[str, Any]:
    """Writes the levels and their picture, and returns their sizes as `--json` prints them."""
    if options.degree:
        problem = replace(problem, degree=options.degree)
    with Ranks(world()) as ranks, blame(file_details(problem).source):
        geometry, spare = read_geometry(problem, ranks), spare_memory(ranks, inf)

        def export() -> dict[str, Any]:
            hierarchy, last = build_hierarchy(problem, geometry), options.levels
            if last is None:
                last = next(n for n in count() if hierarchy.expected_cells(n) >= _CELLS)
            if _BYTES_PER_CELL * (cells := hierarchy.expected_cells(min(last, DEEPEST))) > spare:
                raise InputError(
                    f"--levels {last}: {cells:.3g} cells or more do not fit in the memory."
                )
            folder = Path(options.output or f"{problem.name}-levels")
            require_writable(folder)
            meshes = [hierarchy.mesh(level) for level in range(last + 1)]
            drawn = {}
            for level, grid in enumerate(map(grid_of, meshes)):
                write_vtu(folder / f"level{level}.vtu", grid)
                if level == 0 or len(grid.cells) <= _MOST_DRAWN:
                    drawn[level] = grid
            (folder / "levels.png").write_bytes(draw_levels(drawn))
            sizes = [mesh.cell_diameters for mesh in meshes]
            return {
                "format": FORMAT,
                "problem": problem.name,
                "output": str(folder),
                "groups": [
                    {"name": group.name or None, "number": group.number, "kind": KINDS[group.dim]}
                    for group in meshes[0].groups
                ],
                "corners": hierarchy.grading.corners.tolist() if hierarchy.grading else [],
                "levels": [
                    {"level": level, "cells": len(mesh.cells), "points": len(mesh.points)}
                    | {"smallest": float(size.min()), "largest": float(size.max())}
                    for level, (mesh, size) in enumerate(zip(meshes, sizes, strict=True))
                ],
                "warnings": list(meshes[0].notes),
            }

        return ranks.on_root(export)
