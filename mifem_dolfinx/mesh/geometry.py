"""Makes level 0 from a file, puts points on curved geometry, and meshes levels afresh."""

from contextlib import suppress
from dataclasses import dataclass, replace
from math import inf
from pathlib import Path
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.faceted import looks_faceted
from mifem_dolfinx.mesh.formats import READERS
from mifem_dolfinx.mesh.mesher import cad, meshing, model
from mifem_dolfinx.mesh.mesher.reading import read_finished, triangulation
from mifem_dolfinx.mesh.mesher.session import RejectedError, Session
from mifem_dolfinx.mesh.mesher.shape import Shape
from mifem_dolfinx.mesh.mesher.source import read_source
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.cache import digest, notices
from mifem_dolfinx.support.files import CAD_SUFFIXES, GMSH_MESH_SUFFIXES

# These values of Mesh.MeshSizeFromCurvature are tried in turn, as long as curving the cells folds
# one over. The 0 leaves the script's own setting.
_CELLS_PER_CIRCLE = (0, 16, 48)
# A CAD file states no sizes, so its steps are finer, and end once a mesh has many cells: the next
# would have several times as many, for the sake of a few folds.
_CELLS_PER_CIRCLE_IN_CAD = (0, 10, 14, 20, 28, 48)
_MANY_CELLS = 20_000
# Gmsh integrates the sizes along a curve to this precision. Its default of 1e-9 takes a minute
# where they follow the curvature of a spline.
_SIZE_PRECISION = 1e-4
_FOLDED = (
    "some curved cells fold over themselves, which adds an error that the error bar leaves out. "
    "Use smaller cells where the geometry bends, or Gmsh's Mesh.HighOrderOptimize."
)
_FACETED = (
    "the mesh's boundary looks like the facets of a curved one. The facets are the domain, and the "
    "error bar leaves out their distance from the curve: give the .geo, or a mesh of order 2."
)
# Meshing is announced as slow if the bounding box holds more boxes of a cell's size than this.
_MANY_BOXES = 1e5
# A midpoint moves onto the geometry only by less than this fraction of its edge's length, so that a
# closest-point search that has run off to another branch cannot tear the mesh.
_LONGEST_SNAP = 0.25
# A stored point is on its entity if it is within this fraction of the diameter. CAD edges may lie
# off their faces by a little.
_ON_THE_ENTITY = 1e-4


class Generated(NamedTuple):
    """A mesh that Gmsh has generated, as a checkpoint keeps it."""

    origin: str
    """A hash of the files and the scale that it was generated from."""
    mesh: Triangulation


@dataclass(frozen=True)
class Geometry:
    """The mesh of level 0, and the true geometry if there is one."""

    coarsest: Triangulation
    shape: Shape | None = None
    scale: float = 1
    """The factor that takes the shape's coordinates to those of the meshes."""
    generated: Generated | None = None
    """Level 0 if Gmsh has just generated it, which another version might do differently."""

    def snapped[T: Triangulation](self, mesh: T) -> T:
        """Bends the edges on curved entities so that their midpoints lie on the true geometry."""
        if self.shape is None or mesh.bulges is None or not mesh.patches:
            return mesh
        keys, edges = np.unique(sx.edge_keys(mesh.cells), return_inverse=True)
        bulges = np.empty((len(keys), mesh.points.shape[1]))
        bulges[edges] = mesh.bulges
        # Curves come last, so that they overrule the surfaces that they bound.
        patches = []
        for patch in sorted(mesh.patches, key=lambda patch: -patch.dim):
            on_patch = sx.positions(keys, np.unique(sx.edge_keys(patch.members)))
            patches.append((patch.dim, patch.number, on_patch[on_patch >= 0]))
        curved = np.unique(np.concatenate([on_patch for *_, on_patch in patches]))
        if len(curved):
            a, b = (mesh.points[end] for end in sx.edge_ends(keys[curved]))
            lengths = np.linalg.norm(a - b, axis=1)
            arcs = model.Arcs(mesh.in_space((a + b) / 2), bulges[curved], _LONGEST_SNAP * lengths)
            patches = [(dim, number, np.searchsorted(curved, on)) for dim, number, on in patches]
            bulges[curved] = self.shape.ask(model.snapped, arcs, patches, self.scale)
        return replace(mesh, bulges=bulges[edges])

    def remeshed(self, sizes: meshing.Sizes) -> Triangulation:
        """Meshes the shape afresh, with sizes relative to those of level 0.

        That size at a point is the mean length of the edges of the cells around it.
        """
        assert self.shape is not None
        mesh = self.coarsest
        lengths = np.repeat(sx.edge_lengths(mesh.points[mesh.cells]).mean(axis=1), mesh.dim + 1)
        coarse = np.bincount(mesh.cells.ravel(), lengths) / np.bincount(mesh.cells.ravel())
        rows = np.column_stack([mesh.in_space(mesh.points), coarse])[mesh.cells].transpose(0, 2, 1)
        return triangulation(self.shape.remeshed(rows, sizes, self.scale), self.scale)


def load_geometry(
    path: Path,
    scale: float = 1,
    format_1: bool = False,
    stored: Generated | None = None,
    deadline: float = inf,
) -> Geometry:
    """Meshes a Gmsh script or a CAD file, or reads a finished mesh, as level 0.

    Args:
        path: The file, whose suffix tells its format.
        scale: The factor on the coordinates.
        format_1: Whether a checkpoint of that format needs the very mesh that it began with,
            however long that takes.
        stored: A mesh that is taken in place of a new one, if it has come from the same files.
        deadline: The time of `perf_counter` at which Gmsh is given up.
    """
    with blame(path):
        suffix = path.suffix.lower()
        if suffix in (".geo", *CAD_SUFFIXES):
            return _meshed(path, scale, format_1, stored, deadline)
        if suffix in GMSH_MESH_SUFFIXES:
            mesh = read_finished(path, scale, deadline)
        elif suffix in READERS:
            mesh = READERS[suffix](path, scale)
        else:
            raise InputError(
                "its suffix names no format that can be read. A geometry ends in .geo, "
                f"{', '.join(CAD_SUFFIXES)}, and a mesh in "
                f"{', '.join([*GMSH_MESH_SUFFIXES, *READERS])}."
            )
        return Geometry(_checked_facets(checked_curves(mesh)))


def _meshed(
    path: Path, scale: float, format_1: bool, stored: Generated | None, deadline: float
) -> Geometry:
    """Returns the geometry of a script or a CAD file, with the stored level 0 or a new one."""
    shape, session = _opened(path, deadline)
    with session:
        survey = session.call(meshing.survey)
        scale *= survey.scaling  # Gmsh applies it on saving
        origin = digest([shape.source.digest().encode(), float(scale).hex().encode()])
        if stored and stored.origin == origin and _lies_on(stored.mesh, session, scale):
            return Geometry(stored.mesh, shape, scale)
        _announce_a_large_mesh(survey)
        found, mesh = _generate_unfolded(session, scale, format_1, shape.source.suffix != ".geo")
    mesh = _checked_facets(mesh) if found.discrete else mesh
    # The diagonals of curved faces are edges that Gmsh has not put on the geometry.
    curved = [block for block in found.elements if block.dim == 2 and block.curved_entity]
    if mesh.dim == 3 and any(block.corners.shape[1] == 4 for block in curved):
        mesh = Geometry(mesh, shape, scale).snapped(mesh)
    return Geometry(mesh, shape, scale, None if survey.finished else Generated(origin, mesh))


def _opened(path: Path, deadline: float) -> tuple[Shape, Session]:
    """Opens a file for the first time, and closes a CAD file's gaps no further than it needs."""
    source = read_source(path)
    *narrower, widest = cad.GAPS if source.suffix in CAD_SUFFIXES else [0]
    for gap in narrower:
        with suppress(RejectedError):
            return (shape := Shape(source, gap)), shape.open(replay=False, deadline=deadline)
    return (shape := Shape(source, widest)), shape.open(replay=False, deadline=deadline)


def _lies_on(mesh: Triangulation, session: Session, scale: float) -> bool:
    """Tells whether a stored mesh fits the model, whose entities another Gmsh may number anew."""
    patches = [patch for patch in mesh.patches if len(patch.members)]
    points = [mesh.in_space(mesh.points[patch.members[0]]) / scale for patch in patches]
    queries = [(patch.dim, patch.number, x) for patch, x in zip(patches, points, strict=True)]
    try:
        return session.ask(model.distance, queries) <= _ON_THE_ENTITY * mesh.diameter / scale
    except RejectedError:
        return False


def checked_curves(mesh: Triangulation) -> Triangulation:
    """Returns the mesh, with a note for the user if one of its curved cells is folded."""
    if Cells.of(mesh).folded():
        return replace(mesh, notes=(*mesh.notes, _FOLDED))
    return mesh


def _checked_facets(mesh: Triangulation) -> Triangulation:
    """Returns the mesh, with a note for the user if its flat facets seem to stand for a curve."""
    if mesh.bulges is None and looks_faceted(mesh):
        return replace(mesh, notes=(*mesh.notes, _FACETED))
    return mesh


def _announce_a_large_mesh(survey: meshing.Survey) -> None:
    """Tells the user if the cell size is very small for the geometry, as when its unit is wrong.

    Gmsh would otherwise work for minutes without a word.
    """
    sides, size = survey.sides, survey.largest_cell
    if size > 0 and np.prod(sides / size) > _MANY_BOXES:
        notices.info(
            f"Gmsh is meshing a geometry of size {sides[-1]:.3g} with cells of size {size:.3g}, "
            "which is slow. Level 0 should be coarse: is Mesh.MeshSizeMax in the right unit?"
        )


def _generate_unfolded(
    session: Session, scale: float, format_1: bool, is_cad: bool
) -> tuple[model.Mesh, Triangulation]:
    """Meshes the model, with smaller cells at its bends if a curved cell folds over.

    For a CAD file, they also shrink if they are too coarse for Gmsh to succeed.
    """
    steps = _CELLS_PER_CIRCLE_IN_CAD if is_cad else _CELLS_PER_CIRCLE
    for cells in steps:
        options: dict[str, float] = {"Mesh.MeshSizeFromCurvature": cells} if cells else {}
        if is_cad or (cells and not format_1):
            options["Mesh.LcIntegrationPrecision"] = _SIZE_PRECISION
        try:
            found = session.call(meshing.generate, options)
        except RejectedError:
            if is_cad and cells != steps[-1]:
                continue
            raise
        mesh = triangulation(found, scale)
        if not Cells.of(mesh).folded() or (is_cad and len(mesh.cells) > _MANY_CELLS):
            break
    return found, checked_curves(mesh)
