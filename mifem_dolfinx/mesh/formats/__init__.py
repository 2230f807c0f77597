"""Reads the mesh formats that do not go through Gmsh.

Each module parses one format into a `Listing`, and `listing.py` makes a triangulation of that. They
do not use meshio, whose readers skip side sets, further grids and pieces, and unknown cells.
"""

from collections.abc import Callable
from functools import partial
from pathlib import Path

from mifem_dolfinx.mesh.formats.abaqus import read_abaqus
from mifem_dolfinx.mesh.formats.exodus import read_exodus
from mifem_dolfinx.mesh.formats.listing import Listing, triangulated
from mifem_dolfinx.mesh.formats.medit import read_medit
from mifem_dolfinx.mesh.formats.vtk_legacy import read_vtk
from mifem_dolfinx.mesh.formats.vtk_xml import read_pvtu, read_vtu
from mifem_dolfinx.mesh.formats.xdmf import read_xdmf
from mifem_dolfinx.mesh.triangulation import Triangulation

_PARSERS = {
    ".xdmf": read_xdmf, ".xmf": read_xdmf,
    ".vtu": read_vtu, ".pvtu": read_pvtu, ".vtk": read_vtk,
    ".inp": read_abaqus,
    ".mesh": read_medit, ".meshb": read_medit,
    ".exo": read_exodus, ".e": read_exodus, ".ex2": read_exodus, ".g": read_exodus,
}  # fmt: skip


def _read(parse: Callable[[Path], Listing], path: Path, scale: float) -> Triangulation:
    return triangulated(parse(path), scale)


READERS: dict[str, Callable[[Path, float], Triangulation]] = {
    suffix: partial(_read, parse) for suffix, parse in _PARSERS.items()
}
"""For each suffix in lower case, the function that reads a file and scales its coordinates."""
