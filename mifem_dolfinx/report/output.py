"""The files of `--output`, and meshes in a form that ParaView and PyVista open."""

import json
import tempfile
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.report.result import Result


class Fields(NamedTuple):
    """Of u, at the points of a mesh."""

    mesh: Triangulation
    mean: Floats
    variance: Floats


def prepare(folder: Path) -> None:
    """Finds out before the work whether its result can be kept."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise InputError(f"--output {folder}: it cannot be written: {error.strerror}.") from None


def write(folder: Path, result: Result, fields: Fields | None) -> Result:
    """Gives the result back, with a warning if a file could not be written."""
    try:
        text = json.dumps(result.to_dict(), indent=2, allow_nan=False) + "\n"
        _replace(folder / "result.json", lambda path: path.write_text(text, encoding="utf-8"))
        if fields:
            data = {"mean": fields.mean, "variance": fields.variance}
            _replace(folder / "fields.vtu", lambda path: write_vtu(path, fields.mesh, data))
    except OSError as error:
        return replace(
            result, warnings=[*result.warnings, f"{folder} could not be written: {error.strerror}."]
        )
    return result


def write_vtu(path: Path, mesh: Triangulation, at_points: Mapping[str, Floats]) -> None:
    """Each region becomes an array that is 1 in its cells."""
    import meshio

    cells, regions = mesh.cells.copy(), {}
    for group in mesh.groups:
        if group.dim == mesh.dim:
            name = "".join(
                c if c.isascii() and (c.isalnum() or c in " _-") else "_" for c in group.label
            )
            regions[name if name not in regions else f"{name} {group.number}"] = [
                np.isin(np.arange(len(cells)), group.members).astype(np.uint8)
            ]
    sides = mesh.points[cells[:, 1:]] - mesh.points[cells[:, :1]]
    flipped = np.linalg.det(sides[..., : mesh.dim]) < 0  # VTK's volumes have a sign
    cells[flipped, :2] = cells[flipped, 1::-1]
    blocks = [("triangle" if mesh.dim == 2 else "tetra", cells)]
    meshio.Mesh(mesh.in_space(mesh.points), blocks, dict(at_points), regions).write(path, "vtu")


def _replace(path: Path, write: Callable[[Path], object]) -> None:
    """A file that is there stays whole until the new one is."""
    partial = path.with_name(f".{path.name}.partial")
    try:
        write(partial)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
