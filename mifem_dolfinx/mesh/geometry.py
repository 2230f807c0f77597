"""Runs Gmsh on a `.geo` script and returns its mesh as plain arrays."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import gmsh
import numpy as np

from mifem_dolfinx.arrays import Floats, Ints
from mifem_dolfinx.errors import InputError

_SIMPLEX = {1: 1, 2: 2}  # Gmsh's element types for segments and triangles, by dimension
_OPTIONS = {"General.Terminal": 0, "Mesh.ElementOrder": 1, "Mesh.RecombineAll": 0}


@dataclass(frozen=True)
class Triangulation:
    """A mesh that can be sent between ranks. Each row of integers lists a simplex's points."""

    points: Floats
    cells: Ints
    groups: dict[str, Ints]
    """The cells or facets of each physical group. Groups may overlap."""


def triangulate(geometry: Path) -> Triangulation:
    if not geometry.is_file():
        raise InputError(f"{geometry}: there is no such file.")
    with _scratch_model():
        try:
            gmsh.merge(str(geometry))
            gmsh.model.mesh.generate(2)
        except Exception as error:  # Gmsh raises nothing more specific
            raise InputError(f"{geometry}: Gmsh rejects it: {error}") from None
        cells = _simplices(2, [-1])
        if len(cells) == 0:
            raise InputError(f"{geometry}: it has no surface that Gmsh meshes with triangles.")
        groups = {
            gmsh.model.getPhysicalName(dim, tag) or str(tag): _simplices(
                dim, gmsh.model.getEntitiesForPhysicalGroup(dim, tag)
            )
            for dim, tag in gmsh.model.getPhysicalGroups()
            if dim in _SIMPLEX
        }
        tags, coordinates, _ = gmsh.model.mesh.getNodes()

    used = np.isin(tags, cells)
    number = np.full(int(tags.max()) + 1, -1)
    number[tags[used]] = np.arange(used.sum())
    return Triangulation(
        points=coordinates.reshape(-1, 3)[used, :2],
        cells=number[cells],
        groups={name: number[simplices] for name, simplices in groups.items()},
    )


def _simplices(dim: int, entities: list[int]) -> Ints:
    nodes = [gmsh.model.mesh.getElementsByType(_SIMPLEX[dim], entity)[1] for entity in entities]
    return np.concatenate(nodes).reshape(-1, dim + 1)


@contextmanager
def _scratch_model() -> Iterator[None]:
    """An empty, silent Gmsh model. A caller's own session gets its model and options back."""
    ours = not gmsh.isInitialized()
    if ours:
        gmsh.initialize(readConfigFiles=False, interruptible=False)
    model = gmsh.model.getCurrent()
    options = {name: gmsh.option.getNumber(name) for name in _OPTIONS}
    try:
        for name, value in _OPTIONS.items():
            gmsh.option.setNumber(name, value)
        gmsh.model.add("mifem_dolfinx")
        yield
    finally:
        if ours:
            gmsh.finalize()
        else:
            gmsh.model.remove()
            gmsh.model.setCurrent(model)
            for name, value in options.items():
                gmsh.option.setNumber(name, value)
