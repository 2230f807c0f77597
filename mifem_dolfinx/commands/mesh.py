"""`mifem mesh`: exports and draws the levels of a problem."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from itertools import count
from math import inf
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.estimator.truncations import Truncations
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry, suitable_degree
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.mesh.adapted import Adapted
from mifem_dolfinx.mesh.grids import grid_of, write_vtu
from mifem_dolfinx.mesh.groups import KINDS
from mifem_dolfinx.mesh.hierarchy import DEEPEST, Hierarchy
from mifem_dolfinx.options import MeshOptions
from mifem_dolfinx.parallel.launcher import world
from mifem_dolfinx.parallel.memory import spare_memory
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.definition import Problem, file_details
from mifem_dolfinx.problem.quantities import PointValue
from mifem_dolfinx.report.drawing import draw_levels
from mifem_dolfinx.report.result import FORMAT
from mifem_dolfinx.support.files import MESH_SUFFIXES
from mifem_dolfinx.support.writing import require_not_among, require_writable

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
    """Writes the levels and their picture, and returns their sizes as `--json` prints them.

    They are those of a run to a tolerance, unless the options ask for the regular ones.
    """
    if options.degree:
        problem = replace(problem, degree=options.degree)
    if not problem.refine:
        if options.levels:
            raise InputError(f"--levels {options.levels}: mesh.refine is false, so 0 is the last.")
        options = replace(options, levels=0)
    with Ranks(world()) as ranks, blame(file_details(problem).source):
        geometry, spare = read_geometry(problem, ranks), spare_memory(ranks, inf)

        def export() -> dict[str, Any]:
            hierarchy = build_hierarchy(problem, geometry, adapt=not options.regular)
            warnings = list(geometry.coarsest.notes)
            with _adapting(problem, hierarchy, warnings) as prepare:
                last = _last_level(hierarchy, options.levels, spare, prepare)
            folder = Path(options.output or f"{problem.name}-levels")
            require_not_among(problem.mesh, folder, (f"level{n}.vtu" for n in range(last + 1)))
            found = _written(hierarchy, last, folder)
            return {"format": FORMAT, "problem": problem.name, **found, "warnings": warnings}

        return ranks.on_root(export)


@contextmanager
def _adapting(
    problem: Problem, hierarchy: Hierarchy, warnings: list[str]
) -> Iterator[Callable[[int], None]]:
    """Provides a function that adapts the levels up to a given one, if they can be adapted."""
    model = None
    if isinstance(hierarchy, Adapted):
        try:
            degree = suitable_degree(problem, hierarchy.geometry)
            model = FiniteElementModel(problem, hierarchy, degree=degree)
        except InputError as error:  # the groups that are listed may help to mend it
            warnings.append(f"the levels are not adapted, as the problem cannot be solved: {error}")
    if model is None:
        yield lambda level: None
        return
    with closing(model), threadpool_limits(limits=1):
        terms = model.first_terms if model.diagonal else Truncations(model)(0)
        yield lambda level: model.prepare(level, terms, lambda work: work(), {}, lambda: None)


def _last_level(
    hierarchy: Hierarchy, wanted: int | None, spare_bytes: float, prepare: Callable[[int], None]
) -> int:
    """Prepares the levels up to the one that is wanted, or to the default, and returns that."""
    for level in count():
        cells = hierarchy.expected_cells(min(level if wanted is None else wanted, DEEPEST))
        if _BYTES_PER_CELL * cells > spare_bytes:
            raise InputError(
                f"--levels {wanted}: {cells:.3g} cells or more do not fit in the memory."
            )
        if level > 0:
            prepare(level)
        if level == wanted or (wanted is None and hierarchy.expected_cells(level) >= _CELLS):
            break
    return level


def _written(hierarchy: Hierarchy, last: int, folder: Path) -> dict[str, Any]:
    """Writes the files, and returns what is to be said of the meshes."""
    require_writable(folder)
    meshes = [hierarchy.mesh(level) for level in range(last + 1)]
    drawn = {}
    for level, grid in enumerate(map(grid_of, meshes)):
        write_vtu(folder / f"level{level}.vtu", grid)
        if level == 0 or len(grid.cells) <= _MOST_DRAWN:
            drawn[level] = grid
    (folder / "levels.png").write_bytes(draw_levels(drawn))
    return {
        "output": str(folder),
        "groups": [
            {
                "name": group.name or None,
                "number": group.number if group.is_numbered else None,
                "kind": KINDS[group.dim],
            }
            for group in meshes[0].groups
        ],
        "corners": hierarchy.grading.corners.tolist() if hierarchy.grading else [],
        "levels": [
            {
                "level": level,
                "cells": len(mesh.cells),
                "points": len(mesh.points),
                "smallest": float(mesh.cell_diameters.min()),
                "largest": float(mesh.cell_diameters.max()),
                "adapted": hierarchy.is_adapted(level),
            }
            for level, mesh in enumerate(meshes)
        ],
    }
