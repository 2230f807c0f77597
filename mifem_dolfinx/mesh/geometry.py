"""Uses Gmsh to make level 0, to put points on curved geometry, and to mesh levels afresh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import gmsh
import numpy as np
from numpy.polynomial.polynomial import polyvander

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.elements import Arcs, Block, from_elements
from mifem_dolfinx.mesh.faceted import looks_faceted
from mifem_dolfinx.mesh.formats import READERS
from mifem_dolfinx.mesh.groups import KINDS
from mifem_dolfinx.mesh.session import (
    opened,
    read_mesh,
    read_script,
    tags_each_element,
    without_statements,
)
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.cache import notices

_STRAIGHT = ("Line", "Plane", "Discrete curve", "Discrete surface")
# These values of Mesh.MeshSizeFromCurvature are tried in turn, as long as curving the cells folds
# one over. The 0 leaves the script's own setting.
_CELLS_PER_CIRCLE = (0, 16, 48)
# Gmsh integrates the sizes along a curve to this precision. Its default of 1e-9 takes a minute
# where they follow the curvature of a spline.
_SIZE_PRECISION = 1e-4
# With these Mesh.MeshSize… options, only the background field and the callback set the cell sizes.
_SIZES_FROM_THE_FIELD = {
    "Min": 0, "Max": 1e22, "Factor": 1,
    "FromPoints": 0, "FromCurvature": 0, "ExtendFromBoundary": 0,
}  # fmt: skip
_FOLDED = (
    "some curved cells fold over themselves, which adds an error that the error bar leaves out. "
    "Use smaller cells where the geometry bends, or Gmsh's Mesh.HighOrderOptimize."
)
_FACETED = (
    "the mesh's boundary looks like the facets of a curved one. The facets are the domain, and the "
    "error bar leaves out their distance from the curve: give the .geo, or a mesh of order 2."
)
_PERIODIC = (
    "Gmsh's Periodic only makes the meshes of two sides alike. u is not periodic: a side without a "
    "condition has zero flux."
)
# Meshing is announced as slow if the bounding box holds more boxes of a cell's size than this.
_MANY_BOXES = 1e5
# A midpoint moves onto the geometry only by less than this fraction of its edge's length, so that a
# closest-point search that has run off to another branch cannot tear the mesh.
_LONGEST_SNAP = 0.25


@dataclass(frozen=True)
class Geometry:
    """The mesh of level 0, and the Gmsh script of the true geometry if there is one."""

    coarsest: Triangulation
    script: str | None = None
    """The text of a `.geo` file, so that editing the file cannot change a run."""
    scale: float = 1
    """The factor that takes the script's coordinates to those of the meshes."""

    def snapped[T: Triangulation](self, mesh: T) -> T:
        """Bends the edges on curved entities so that their midpoints lie on the true geometry."""
        if self.script is None or mesh.bulges is None or not mesh.patches:
            return mesh
        keys, edges = np.unique(sx.edge_keys(mesh.cells), return_inverse=True)
        bulges = np.empty((len(keys), mesh.points.shape[1]))
        bulges[edges] = mesh.bulges
        with opened(self.script):
            # Curves come last, so that they overrule the surfaces that they bound.
            for patch in sorted(mesh.patches, key=lambda patch: -patch.dim):
                on_patch = sx.positions(keys, np.unique(sx.edge_keys(patch.members)))
                on_patch = on_patch[on_patch >= 0]
                if len(on_patch) == 0:
                    continue
                a, b = (mesh.points[end] for end in sx.edge_ends(keys[on_patch]))
                guess = mesh.in_space((a + b) / 2 + bulges[on_patch])
                found = gmsh.model.getClosestPoint(
                    patch.dim, patch.number, guess.ravel() / self.scale
                )[0]
                moves = (self.scale * found.reshape(-1, 3) - guess)[:, : a.shape[1]]
                longest = _LONGEST_SNAP * np.linalg.norm(a - b, axis=1)
                accepted = np.linalg.norm(moves, axis=1) < longest
                bulges[on_patch[accepted]] += moves[accepted]
        return replace(mesh, bulges=bulges[edges])

    def remeshed(self, size: Callable[[tuple[float, ...], float], float]) -> Triangulation:
        """Meshes the script afresh. `size` maps a point and level 0's size there to a new size."""
        assert self.script is not None
        with opened(without_statements(self.script, "Transfinite")):
            gmsh.model.mesh.clear()
            for name, value in _SIZES_FROM_THE_FIELD.items():
                gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
            view, scale = _size_view(self.coarsest, self.scale), self.scale
            field = gmsh.model.mesh.field.add("PostView")
            gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
            gmsh.model.mesh.field.setAsBackgroundMesh(field)
            gmsh.model.mesh.setSizeCallback(
                lambda _d, _t, x, y, z, h: (
                    size((scale * x, scale * y, scale * z), scale * h) / scale
                )
            )
            try:
                return _generate(scale)
            finally:
                gmsh.view.remove(view)


def load_geometry(path: Path, scale: float = 1, format_1: bool = False) -> Geometry:
    """Reads a Gmsh script (.geo) and meshes it, or reads a Gmsh mesh (.msh), as level 0.

    The coordinates are multiplied by `scale`. A checkpoint of `format_1` needs the very mesh that
    it began with, however long that takes.
    """
    with blame(path):
        if read := READERS.get(path.suffix.lower()):
            return Geometry(_checked_facets(checked_curves(read(path, scale))))
        if path.suffix.lower() == ".geo":
            script = read_script(path)
            with opened(script):
                _announce_a_large_mesh()
                scale *= gmsh.option.getNumber("Mesh.ScalingFactor")  # Gmsh applies it on saving
                mesh = _generate_unfolded(scale, format_1)
                merged = any(kind.startswith("Discrete") for kind in _entity_kinds())
                split = any(
                    _has_quadrilaterals(patch.number) for patch in mesh.patches if patch.dim == 2
                )
            geometry = Geometry(_checked_facets(mesh) if merged else mesh, script, scale)
            # The diagonals of curved faces are edges that Gmsh has not put on the geometry.
            return (
                replace(geometry, coarsest=geometry.snapped(geometry.coarsest))
                if split and mesh.dim == 3
                else geometry
            )
        if path.suffix.lower() != ".msh":
            raise InputError("a mesh is a Gmsh script (.geo) or a Gmsh mesh (.msh).")
        data = read_mesh(path)
        by_element = tags_each_element(data)
        with opened(data, groups_as_entities=by_element):
            return Geometry(_checked_facets(checked_curves(_extract(scale, by_element))))


def _has_quadrilaterals(surface: int) -> bool:
    kinds = gmsh.model.mesh.getElementTypes(2, surface)
    return any(gmsh.model.mesh.getElementProperties(kind)[5] == 4 for kind in kinds)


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


def _announce_a_large_mesh() -> None:
    """Tells the user if the cell size is very small for the geometry, as when its unit is wrong.

    Gmsh would otherwise work for minutes without a word.
    """
    dim = gmsh.model.getDimension()
    if dim < 2:
        return
    sides = np.sort(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0))[-dim:]
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    if size > 0 and np.prod(sides / size) > _MANY_BOXES:
        notices.info(
            f"Gmsh is meshing a geometry of size {sides[-1]:.3g} with cells of size {size:.3g}, "
            "which is slow. Level 0 should be coarse: is Mesh.MeshSizeMax in the right unit?"
        )


def _generate_unfolded(scale: float, format_1: bool) -> Triangulation:
    """Meshes the current model, with smaller cells at its bends if a curved cell folds over."""
    for cells in _CELLS_PER_CIRCLE:
        if cells:
            gmsh.model.mesh.clear()
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", cells)
            if not format_1:
                gmsh.option.setNumber("Mesh.LcIntegrationPrecision", _SIZE_PRECISION)
        mesh = _generate(scale)
        if not Cells.of(mesh).folded():
            break
    return checked_curves(mesh)


def _generate(scale: float) -> Triangulation:
    """Meshes the current model, with order 2 if it has curved entities.

    A mesh that the script has made by itself is kept, if it fills all of the geometry.
    """
    dim = gmsh.model.getDimension()
    if dim >= 2 and _empty_entities(dim):
        gmsh.model.mesh.generate(dim)
        if empty := [
            n for n in _empty_entities(dim) if not gmsh.model.getType(dim, n).startswith("Discrete")
        ]:
            raise InputError(
                f"Gmsh leaves {KINDS[dim]} {empty[0]} without cells. Is its boundary closed, and "
                "free of crossings?"
            )
    kinds = _entity_kinds()
    if kinds - set(_STRAIGHT):
        gmsh.model.mesh.setOrder(1)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
        gmsh.model.mesh.setOrder(2)
    elif not any(kind.startswith("Discrete") for kind in kinds):
        gmsh.model.mesh.setOrder(1)
    return _extract(scale)


def _empty_entities(dim: int) -> list[int]:
    """Returns the numbers of the entities of this dimension that have no elements."""
    entities = gmsh.model.getEntities(dim)
    return [entity[1] for entity in entities if len(gmsh.model.mesh.getElementTypes(*entity)) == 0]


def _entity_kinds() -> set[str]:
    """Returns Gmsh's type names of the curves and surfaces in the current model."""
    return {gmsh.model.getType(*entity) for d in (1, 2) for entity in gmsh.model.getEntities(d)}


def _extract(scale: float, groups_as_entities: bool = False) -> Triangulation:
    """Builds a triangulation from the mesh of the current model, which `opened` describes."""
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    nodes: Floats = scale * coordinates.reshape(-1, 3)[first]
    blocks, arcs, keys = [], [Arcs()], gmsh.model.getPhysicalGroups()
    if groups_as_entities:
        keys = [(dim, entity) for dim, entity in gmsh.model.getEntities() if entity > 0]
        keys = [key for key in keys if len(gmsh.model.mesh.getElementTypes(*key))]
    for dim, entity in gmsh.model.getEntities():
        groups = [abs(int(n)) for n in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
        if groups_as_entities:
            groups = [entity] if entity > 0 else []
        curved = dim in (1, 2) and gmsh.model.getType(dim, entity) not in _STRAIGHT
        kinds, _, listed = gmsh.model.mesh.getElements(dim, entity)
        for kind, element_nodes in zip(kinds, listed, strict=True):
            _, _, order, size, _, corners = gmsh.model.mesh.getElementProperties(kind)
            rows = sx.positions(tags, element_nodes).reshape(-1, size)[:, :corners]
            blocks.append(Block(dim, rows, groups, entity if curved else None))
            if order > 1 and dim > 1:
                on_edges = gmsh.model.mesh.getElementEdgeNodes(kind, entity)
                arcs.append(_arcs(sx.positions(tags, on_edges).reshape(-1, order + 1), nodes))
    ends, middles, orders = zip(*arcs, strict=True)
    names = {key: _group_name(*key) for key in keys}
    mesh = from_elements(
        nodes, blocks, names, Arcs(np.vstack(ends), np.vstack(middles), max(orders))
    )
    sides = [side for _, side in gmsh.model.getEntities(mesh.dim - 1)]
    if sides and list(gmsh.model.mesh.getPeriodic(mesh.dim - 1, sides)) != sides:
        return replace(mesh, notes=(*mesh.notes, _PERIODIC))
    return mesh


def _arcs(edges: Ints, nodes: Floats) -> Arcs:
    """Returns the arcs of edges that list their two ends, and then evenly spaced inner nodes."""
    order = edges.shape[1] - 1
    places = np.array([0, order, *range(1, order)]) / order - 0.5
    weights = np.round(np.linalg.inv(polyvander(places, order))[0], 14)
    return Arcs(edges[:, :2], weights @ nodes[edges], order)


def _group_name(dim: int, number: int) -> str:
    """Returns the name of a physical group, read as Windows-1252 if it is not UTF-8."""
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # from a binary mesh or an included script
        return error.object.decode("cp1252", errors="replace")


def _size_view(mesh: Triangulation, scale: float) -> int:
    """Adds a view of the cell sizes for Gmsh to interpolate, and returns its tag.

    The size at a point is the mean length of the edges of the cells around it.
    """
    lengths = np.repeat(sx.edge_lengths(mesh.points[mesh.cells]).mean(axis=1), mesh.dim + 1)
    sizes = np.bincount(mesh.cells.ravel(), lengths) / np.bincount(mesh.cells.ravel())
    rows = np.column_stack([mesh.in_space(mesh.points), sizes])[mesh.cells].transpose(0, 2, 1)
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "ST" if mesh.dim == 2 else "SS", len(rows), rows.ravel() / scale)
    return view
