"""Builds `report.html` from the files in an output folder alone."""

import json
from base64 import b64encode
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh.grids import Grid, read_vtu
from mifem_dolfinx.mesh.simplices import volumes
from mifem_dolfinx.report.decay import decays, draw_decays
from mifem_dolfinx.report.drawing import draw_values, is_wide, legend
from mifem_dolfinx.report.marks import MEASUREMENT_MARKERS, draw_problem, shown
from mifem_dolfinx.report.names import COEFFICIENT, FIELDS, MESH, PROBLEM, REPORT, RESULT
from mifem_dolfinx.report.overview import Record, overview, render
from mifem_dolfinx.report.result import FORMAT
from mifem_dolfinx.report.statement import KINDS, Statement, read_statement
from mifem_dolfinx.support.files import read_bytes
from mifem_dolfinx.support.writing import replace_text

_MOST_PLOTS = 6  # plots of decay rates: further quantities get the numbers alone
_MOST_LISTED = 16  # entries of one kind in the legend. A longer table starts folded.
_MOST_BYTES = 10**9  # the size of the largest result file that is read


class Picture(NamedTuple):
    """A figure of the report. `data` is a PNG in base64."""

    caption: str
    data: str
    wide: bool = False


def rebuild(folder: Path) -> Path:
    """Rewrites the report of an output folder for `mifem report`, and returns its path."""
    with blame(folder / RESULT):
        try:
            result = json.loads(read_bytes(folder / RESULT, _MOST_BYTES))
            if result["format"] > FORMAT:
                raise InputError(f"it has format {result['format']:d}, from a later version.")
            render("notebook.html", overview(result))
        except InputError:
            raise
        except Exception:  # whatever is amiss, the cause is the file
            raise InputError("it is damaged, or is not a result of mifem run.") from None
    try:
        replace_text(folder / REPORT, page(result, folder))
    except OSError as error:
        raise InputError(f"{folder / REPORT}: it cannot be written: {error.strerror}.") from None
    return folder / REPORT


def page(result: Record, folder: Path) -> str:
    """Returns the HTML of the report, with pictures of those VTU files that the folder has."""
    arrays = {MESH: (), COEFFICIENT: (), FIELDS: ("mean", "variance")}
    grids = {n: read_vtu(folder / n, *arrays[n]) for n in arrays if (folder / n).exists()}
    mesh = grids.get(MESH)
    statement = read_statement(folder / PROBLEM, mesh)
    variables, (dim, volume) = overview(result), _domain(statement, grids)
    for number, quantity in enumerate(variables["quantities"]):
        found = quantity["decays"] = decays(result, quantity["name"], dim, volume)
        quantity["plot"] = _encoded(draw_decays(found)) if found and number < _MOST_PLOTS else ""
    colours = legend(mesh) if mesh else {}
    variables |= {
        "statement": statement,
        "kinds": KINDS,
        "symbols": list(MEASUREMENT_MARKERS),
        "most_listed": _MOST_LISTED,
        "has_unit": dim is not None,
        "mesh": mesh and _marked_mesh(result, mesh, statement),
        "regions": [(statement.regions.get(name, name), colours[name]) for name in colours],
        "pictures": list(_pictures(grids)),
    }
    return render("report.html", variables)


def _domain(statement: Statement, grids: Mapping[str, Grid]) -> tuple[int | None, float]:
    """Returns the dimension of the domain, or None if no file tells it, and its volume."""
    if statement.dim or not grids:
        return statement.dim, statement.volume
    grid = next(iter(grids.values()))
    return grid.dim, float(volumes(grid.points[grid.cells]).sum())


def _marked_mesh(result: Record, mesh: Grid, statement: Statement) -> Picture:
    """Returns the picture of the mesh with the problem on it."""
    levels = {index["cells"]: f"Level {index['level']}" for index in result["indices"]}
    caption = f"{levels.get(len(mesh.cells), 'The mesh')}, with {len(mesh.cells):,} cells"
    if mesh.dim == 3:
        size = " × ".join(f"{extent:.4g}" for extent in np.ptp(mesh.points, axis=0))
        caption += f", from two opposite sides. It measures {size}"
        if statement.marks or statement.measured:
            caption += ". Points and inner parts shine through"
    if beyond := sum(np.sum(~shown(mesh, field)) for field in statement.measured):
        caption += f". Measurements beyond the picture: {beyond:,}"
    return Picture(f"{caption}.", _encoded(draw_problem(mesh, statement)), wide=True)


def _pictures(grids: Mapping[str, Grid]) -> Iterator[Picture]:
    """Yields the pictures of a sample of A and of u, where their grids exist."""
    if sample := grids.get(COEFFICIENT):
        for name, values in sample.in_cells.items():
            at_vertices = values[:, None].repeat(sample.dim + 1, axis=1)
            data = _encoded(draw_values(sample, at_vertices, "cividis", may_be_log=True))
            even = (
                f", which is {values[0]:.4g} everywhere"
                if np.allclose(values, values[0], atol=0)
                else ""
            )
            yield Picture(f"A sample of the coefficient: {name}{even}.", data, is_wide(sample))
    if fields := grids.get(FIELDS):
        for name, values, colours in [
            ("mean", fields.at_points["mean"], "viridis"),
            ("standard deviation", np.sqrt(fields.at_points["variance"]), "magma"),
        ]:
            data = _encoded(draw_values(fields, values[fields.cells], colours))
            yield Picture(
                f"The {name} of u, from the last run with --fields.", data, is_wide(fields)
            )


def _encoded(image: bytes) -> str:
    return b64encode(image).decode()
