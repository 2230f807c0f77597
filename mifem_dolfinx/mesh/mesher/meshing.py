"""Has Gmsh mesh its current model. All of this runs in the child process."""

from collections.abc import Mapping, Sequence
from math import dist
from typing import NamedTuple

import gmsh
import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.groups import KINDS
from mifem_dolfinx.mesh.mesher.model import STRAIGHT, Mesh, entity_kinds, extract, has_elements
from mifem_dolfinx.support.arrays import Floats

# With these Mesh.MeshSize… options, only the background field and the callback set the cell sizes.
_SIZES_FROM_THE_FIELD = {
    "Min": 0, "Max": 1e22, "Factor": 1,
    "FromPoints": 0, "FromCurvature": 0, "ExtendFromBoundary": 0,
}  # fmt: skip
# In remeshing, the distance from a corner counts as at least this fraction of the corner's reach,
# which keeps a steep grading from asking for cells of almost no size.
_LEAST_CORNER_DISTANCE = 1e-6


class Survey(NamedTuple):
    """What is known of a model before it is meshed."""

    sides: Floats
    """The longest sides of its bounding box, one for each of its dimensions, in rising order."""
    largest_cell: float
    scaling: float
    """The factor that Gmsh would put on the coordinates in saving the mesh."""
    finished: bool
    """Whether its cells have all come from a merged mesh."""


class Sizes(NamedTuple):
    """The cell sizes of a remeshed level, relative to those of level 0."""

    factor: float
    corners: Sequence[tuple[Sequence[float], float, float]] = ()
    """The place, the exponent and the reach of each corner towards which the cells shrink."""

    def at(self, x: Sequence[float], coarse: float) -> float:
        """Returns the size at a point where that of level 0 is `coarse`."""
        h = graded = self.factor * coarse
        for corner, exponent, reach in self.corners:
            # The innermost cell is as large as its distance from the corner.
            least = max((h / reach) ** (1 / (1 - exponent)), _LEAST_CORNER_DISTANCE)
            graded = min(graded, h * max(dist(x, corner) / reach, least) ** exponent)
        return graded


def survey() -> Survey:
    """Measures the model, and reads the options that its script has set."""
    dim, option = gmsh.model.getDimension(), gmsh.option.getNumber
    box = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)) if dim >= 2 else np.zeros((2, 0))
    return Survey(
        np.sort(np.ptp(box, axis=0))[-dim:],
        option("Mesh.MeshSizeMax") * option("Mesh.MeshSizeFactor"),
        option("Mesh.ScalingFactor"),
        _is_finished(),
    )


def generate(options: Mapping[str, float] | None = None) -> Mesh:
    """Meshes the model, with order 2 if it has curved entities.

    A mesh that is there already is kept if it fills all of the geometry, unless there are new
    `options`.
    """
    if options:
        gmsh.model.mesh.clear()
        for name, value in options.items():
            gmsh.option.setNumber(name, value)
    if gmsh.model.getNumberOfPartitions():
        if _is_finished():
            return extract()
        gmsh.model.mesh.unpartition()
    dim = gmsh.model.getDimension()
    if dim >= 2 and _empty_entities(dim):
        gmsh.option.setNumber("Mesh.NbPartitions", 0)
        if entity_kinds() - set(STRAIGHT):  # Gmsh cannot raise the order of the cuts that it adds.
            gmsh.model.mesh.clearHomologyRequests()
        gmsh.model.mesh.generate(dim)
        kind_of = {n: gmsh.model.getType(dim, n) for n in _empty_entities(dim)}
        empty = [n for n, kind in kind_of.items() if not kind.startswith("Discrete")]
        # A Compound leaves an empty discrete surface, and may give a small member no cells.
        if empty and not (dim == 2 and len(empty) < len(kind_of)):
            raise InputError(
                f"Gmsh leaves {KINDS[dim]} {empty[0]} without cells. Is its boundary closed, and "
                "free of crossings?"
            )
    kinds = entity_kinds()
    if kinds - set(STRAIGHT):
        gmsh.model.mesh.setOrder(1)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
        gmsh.model.mesh.setOrder(2)
    elif not any(kind.startswith("Discrete") for kind in kinds):
        gmsh.model.mesh.setOrder(1)
    return extract()


def regenerate(coarse: Floats, sizes: Sizes, scale: float) -> Mesh:
    """Meshes the model afresh with other sizes, whose lengths are `scale` times the model's.

    `coarse` has the places and sizes of level 0, as (cell, x y z and size, vertex).
    """
    gmsh.model.mesh.clear()
    for name, value in _SIZES_FROM_THE_FIELD.items():
        gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
    view, kind = gmsh.view.add("sizes"), "ST" if coarse.shape[2] == 3 else "SS"
    gmsh.view.addListData(view, kind, len(coarse), coarse.ravel() / scale)
    field = gmsh.model.mesh.field.add("PostView")
    gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
    gmsh.model.mesh.field.setAsBackgroundMesh(field)
    gmsh.model.mesh.setSizeCallback(
        lambda _d, _t, x, y, z, h: sizes.at((scale * x, scale * y, scale * z), scale * h) / scale
    )
    return generate()


def _empty_entities(dim: int) -> list[int]:
    """Returns the numbers of the entities of this dimension that have no elements."""
    return [entity for _, entity in gmsh.model.getEntities(dim) if not has_elements(dim, entity)]


def _is_finished() -> bool:
    """Tells whether the model is a mesh that has been read, with nothing left to fill."""
    dim = gmsh.model.getDimension()
    kinds = [gmsh.model.getType(*entity) for entity in gmsh.model.getEntities(dim)]
    read = all(kind.startswith(("Discrete", "Partition", "Ghost")) for kind in kinds)
    return read and (gmsh.model.getNumberOfPartitions() > 0 or not _empty_entities(dim))
