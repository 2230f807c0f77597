"""What Gmsh does for the hierarchy: level 0, points on curved geometry, and levels made afresh."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import gmsh
import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.elements import Block, from_elements
from mifem_dolfinx.mesh.faceted import looks_faceted
from mifem_dolfinx.mesh.session import opened, read_mesh, read_script, without
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.cache import notices

_STRAIGHT = ("Line", "Plane", "Discrete curve", "Discrete surface")
_CELLS_PER_CIRCLE = (0, 16, 48)  # tried in turn, while curving the cells folds one over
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
_MANY_BOXES = 1e5  # of a cell's size, in the bounding box


@dataclass(frozen=True)
class Geometry:
    coarsest: Triangulation
    script: str | None = None
    """The text of a `.geo` file, so that editing the file cannot change a run."""

    def snapped[T: Triangulation](self, mesh: T) -> T:
        """Bends the edges on curved entities so that their middles lie on the true geometry."""
        if self.script is None or mesh.bulges is None or not mesh.patches:
            return mesh
        keys, edges = np.unique(sx.edge_keys(mesh.cells), return_inverse=True)
        bulges = np.empty((len(keys), mesh.points.shape[1]))
        bulges[edges] = mesh.bulges
        with opened(self.script):
            for patch in sorted(mesh.patches, key=lambda patch: -patch.dim):  # curves overrule
                own = sx.positions(keys, np.unique(sx.edge_keys(patch.members)))
                if len(own := own[own >= 0]) == 0:
                    continue
                a, b = (mesh.points[end] for end in sx.edge_ends(keys[own]))
                guess = mesh.in_space((a + b) / 2 + bulges[own])
                found = gmsh.model.getClosestPoint(patch.dim, patch.number, guess.ravel())[0]
                moves = (found.reshape(-1, 3) - guess)[:, : a.shape[1]]
                # A search that has run off to another branch must not tear the mesh.
                sound = np.linalg.norm(moves, axis=1) < np.linalg.norm(a - b, axis=1) / 4
                bulges[own[sound]] += moves[sound]
        return replace(mesh, bulges=bulges[edges])

    def remeshed(self, size: Callable[[tuple[float, ...], float], float]) -> Triangulation:
        """A new mesh. Its cell `size` is a function of the place and of level 0's size there."""
        assert self.script is not None
        with opened(without(self.script, "Transfinite")):
            gmsh.model.mesh.clear()
            for name, value in _SIZES_FROM_THE_FIELD.items():
                gmsh.option.setNumber(f"Mesh.MeshSize{name}", value)
            view = _size_view(self.coarsest)
            field = gmsh.model.mesh.field.add("PostView")
            gmsh.model.mesh.field.setNumber(field, "ViewTag", view)
            gmsh.model.mesh.field.setAsBackgroundMesh(field)
            gmsh.model.mesh.setSizeCallback(lambda _d, _t, x, y, z, own: size((x, y, z), own))
            try:
                return _generate()
            finally:
                gmsh.view.remove(view)


def load_geometry(path: Path) -> Geometry:
    with blame(path):
        if path.suffix.lower() == ".geo":
            script = read_script(path)
            with opened(script):
                _announce_a_large_mesh()
                mesh = _untangled()
                merged = any(kind.startswith("Discrete") for kind in _entity_kinds())
                return Geometry(_checked_facets(mesh) if merged else mesh, script)
        if path.suffix.lower() != ".msh":
            raise InputError("a mesh is a Gmsh script (.geo) or a Gmsh mesh (.msh).")
        with opened(read_mesh(path)):
            return Geometry(_checked_facets(checked_curves(_extract())))


def checked_curves(mesh: Triangulation) -> Triangulation:
    if Cells.of(mesh).folded():
        return replace(mesh, notes=(*mesh.notes, _FOLDED))
    return mesh


def _checked_facets(mesh: Triangulation) -> Triangulation:
    if mesh.bulges is None and looks_faceted(mesh):
        return replace(mesh, notes=(*mesh.notes, _FACETED))
    return mesh


def _announce_a_large_mesh() -> None:
    """Gmsh would work for minutes without a word, as for a size in the wrong unit."""
    if (dim := gmsh.model.getDimension()) < 2:
        return
    sides = np.sort(np.ptp(np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3)), axis=0))[-dim:]
    size = gmsh.option.getNumber("Mesh.MeshSizeMax") * gmsh.option.getNumber("Mesh.MeshSizeFactor")
    if size > 0 and np.prod(sides / size) > _MANY_BOXES:
        notices.info(
            f"Gmsh is meshing a geometry of size {sides[-1]:.3g} with cells of size {size:.3g}, "
            "which is slow. Level 0 should be coarse: is Mesh.MeshSizeMax in the right unit?"
        )


def _untangled() -> Triangulation:
    for cells in _CELLS_PER_CIRCLE:
        if cells:
            gmsh.model.mesh.clear()
            gmsh.option.setNumber("Mesh.MeshSizeFromCurvature", cells)
        if not Cells.of(mesh := _generate()).folded():
            break
    return checked_curves(mesh)


def _generate() -> Triangulation:
    """Keeps a mesh that the script has made by itself."""
    dim = gmsh.model.getDimension()
    if dim >= 2 and len(gmsh.model.mesh.getElementTypes(dim)) == 0:
        gmsh.model.mesh.generate(dim)
    if (kinds := _entity_kinds()) - set(_STRAIGHT):
        gmsh.model.mesh.setOrder(1)
        gmsh.option.setNumber("Mesh.SecondOrderLinear", 0)
        gmsh.model.mesh.setOrder(2)
    elif not any(kind.startswith("Discrete") for kind in kinds):
        gmsh.model.mesh.setOrder(1)
    return _extract()


def _entity_kinds() -> set[str]:
    return {gmsh.model.getType(*entity) for d in (1, 2) for entity in gmsh.model.getEntities(d)}


def _extract() -> Triangulation:
    tags, coordinates, _ = gmsh.model.mesh.getNodes()
    tags, first = np.unique(tags, return_index=True)
    nodes: Floats = coordinates.reshape(-1, 3)[first]
    blocks, arcs = [], [np.empty((0, 3), dtype=int)]
    for dim, entity in gmsh.model.getEntities():
        groups = [abs(int(n)) for n in gmsh.model.getPhysicalGroupsForEntity(dim, entity)]
        curved = dim in (1, 2) and gmsh.model.getType(dim, entity) not in _STRAIGHT
        kinds, _, listed = gmsh.model.mesh.getElements(dim, entity)
        for kind, element_nodes in zip(kinds, listed, strict=True):
            name, _, order, size, _, corners = gmsh.model.mesh.getElementProperties(kind)
            if order > 2:
                raise InputError(f"its cells have order {order}. Save it with order 1 or 2.")
            if dim == 3 and corners > 4:
                raise InputError(
                    f"it has cells of type {name.split()[0].lower()}, and only tetrahedra work in "
                    "3D. Mesh it without Recombine."
                )
            rows = sx.positions(tags, element_nodes).reshape(-1, size)[:, :corners]
            blocks.append(Block(dim, rows, groups, entity if curved else None))
            if order == 2 and dim > 1:
                on_edges = gmsh.model.mesh.getElementEdgeNodes(kind, entity)
                arcs.append(sx.positions(tags, on_edges).reshape(-1, 3))
    names = {key: _group_name(*key) for key in gmsh.model.getPhysicalGroups()}
    return from_elements(nodes, blocks, names, np.concatenate(arcs))


def _group_name(dim: int, number: int) -> str:
    try:
        return gmsh.model.getPhysicalName(dim, number)
    except UnicodeDecodeError as error:  # from a binary mesh or an included script
        return error.object.decode("cp1252", errors="replace")


def _size_view(mesh: Triangulation) -> int:
    """The mean length of the edges around each point, as a view that Gmsh interpolates."""
    lengths = np.repeat(sx.edge_lengths(mesh.points[mesh.cells]).mean(axis=1), mesh.dim + 1)
    sizes = np.bincount(mesh.cells.ravel(), lengths) / np.bincount(mesh.cells.ravel())
    rows = np.column_stack([mesh.in_space(mesh.points), sizes])[mesh.cells].transpose(0, 2, 1)
    view = gmsh.view.add("sizes")
    gmsh.view.addListData(view, "ST" if mesh.dim == 2 else "SS", len(rows), rows.ravel())
    return view
