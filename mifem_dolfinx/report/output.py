"""The files of `--output`, and meshes in a form that ParaView and PyVista open."""

import json
from collections.abc import Callable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.checkpoint.folder import Folder
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.writing import replace_file


class Fields(NamedTuple):
    """Of u, at the points of a mesh."""

    mesh: Triangulation
    mean: Floats
    variance: Floats


def write(folder: Folder, result: Result, fields: Fields | None) -> Result:
    """Gives the result back, with a warning for each file that could not be written."""
    folder.save()
    warnings = [*result.warnings, *folder.warnings.values()]

    def attempt(name: str, write: Callable[[Path], object]) -> None:
        try:
            replace_file(folder.path / name, write)
        except OSError as error:
            warnings.append(f"{folder.path / name} could not be written: {error.strerror}.")

    def write_result(path: Path) -> None:
        text = json.dumps(replace(result, warnings=warnings).to_dict(), indent=2, allow_nan=False)
        path.write_text(text + "\n", encoding="utf-8")

    if fields:
        data = {"mean": fields.mean, "variance": fields.variance}
        attempt("fields.vtu", lambda path: write_vtu(path, fields.mesh, data))
    attempt("result.json", write_result)
    return replace(result, warnings=warnings)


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
