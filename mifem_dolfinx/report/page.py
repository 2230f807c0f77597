"""Builds `report.html` from the files in an output folder alone."""

import json
from base64 import b64encode
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh.grids import Grid, read_vtu
from mifem_dolfinx.report.decay import decays, draw_decays
from mifem_dolfinx.report.drawing import draw_meshes, draw_values, legend
from mifem_dolfinx.report.names import COEFFICIENT, FIELDS, MESH, REPORT, RESULT
from mifem_dolfinx.report.overview import Record, overview, render
from mifem_dolfinx.report.result import FORMAT
from mifem_dolfinx.support.files import read_bytes
from mifem_dolfinx.support.writing import replace_text

_MOST_PLOTS = 6  # plots of decay rates: further quantities get the numbers alone
_MOST_BYTES = 10**9  # the size of the largest result file that is read


class Picture(NamedTuple):
    """A figure of the report. `data` is a PNG in base64, and `legend` maps regions to colours."""

    caption: str
    data: str
    wide: bool = False
    legend: Mapping[str, str] = {}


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
    variables, dim = overview(result), next((grid.dim for grid in grids.values()), None)
    for number, quantity in enumerate(variables["quantities"]):
        found = quantity["decays"] = decays(result, quantity["name"], dim)
        quantity["plot"] = _encoded(draw_decays(found)) if found and number < _MOST_PLOTS else ""
    return render("report.html", variables | {"pictures": list(_pictures(result, grids))})


def _pictures(result: Record, grids: dict[str, Grid]) -> Iterator[Picture]:
    """Yields the pictures of the mesh, of a sample of A and of u, where their grids exist."""
    if mesh := grids.get(MESH):
        levels = {index["cells"]: f"Level {index['level']}" for index in result["indices"]}
        caption = f"{levels.get(len(mesh.cells), 'The mesh')}, with {len(mesh.cells):,} cells."
        yield Picture(caption, _encoded(draw_meshes({"": mesh})), mesh.dim == 3, legend(mesh))
    if sample := grids.get(COEFFICIENT):
        for name, values in sample.in_cells.items():
            at_vertices = values[:, None].repeat(sample.dim + 1, axis=1)
            data = _encoded(draw_values(sample, at_vertices, "cividis", may_be_log=True))
            yield Picture(f"A sample of the coefficient: {name}.", data, sample.dim == 3)
    if fields := grids.get(FIELDS):
        for name, values, colours in [
            ("mean", fields.at_points["mean"], "viridis"),
            ("standard deviation", np.sqrt(fields.at_points["variance"]), "magma"),
        ]:
            data = _encoded(draw_values(fields, values[fields.cells], colours))
            yield Picture(
                f"The {name} of u, from the last run with --fields.", data, fields.dim == 3
            )


def _encoded(image: bytes) -> str:
    return b64encode(image).decode()
