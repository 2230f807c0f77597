"""Turns an imported STEP, BREP or IGES shape into a model with groups. It runs in the child."""

import re
from collections import Counter

import gmsh
import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.mesher import model
from mifem_dolfinx.mesh.mesher.labels import Legend
from mifem_dolfinx.support.arrays import Floats

type Entity = tuple[int, int]
type Pieces = dict[Entity, list[Entity]]

# The largest cell is this fraction of the diagonal. Gmsh's own tenth is finer than level 0 needs.
_LARGEST_CELL = 0.25
# Parts are joined across gaps of these fractions of the diagonal, which are tried in turn. With the
# first, loose faces are merely sewn, which is a hundred times quicker and serves for one solid.
GAPS = (0, 1e-6, 1e-4)
_SCRATCH_FILE = "mifem-mended.step"  # Like all that Gmsh writes, it goes to the overlay.
# Faces lie in one plane if their depth is within this fraction of their width.
_PLANAR_TOLERANCE = 1e-6
# Translators give these labels to shapes that their user has not named.
_NO_LABEL = re.compile(
    r"Open CASCADE .*|=>.*|COMPOUND|COMPSOLID|SOLID|SHELL|FACE|NONE|Shapes|#?\d+"
)


def prepare(gap: float, legend: Legend) -> None:
    """Joins the shape's parts, makes a group of each part and each side, and sets coarse sizes.

    A group has the number that its entity had in the file, even if joining has cut the entity up.
    `gap` is one of `GAPS`.
    """
    dim = gmsh.model.getDimension()
    if dim < 2:
        raise InputError("it has no solids and no faces.")
    low, high = np.reshape(gmsh.model.getBoundingBox(-1, -1), (2, 3))
    diagonal = float(np.linalg.norm(high - low))
    gmsh.option.setNumber("Geometry.ToleranceBoolean", gap * diagonal)
    parts, sides = gmsh.model.getEntities(dim), gmsh.model.getEntities(dim - 1)
    model.labels.update(_labels(parts, sides, legend))
    if dim == 2 and not _is_planar():
        tolerance = (gap or GAPS[-1]) * diagonal
        groups = _filled(parts, low, diagonal, tolerance) if gap else _sewn(parts, tolerance)
    elif len(parts) > 1:
        groups = _joined(parts, sides)
    else:
        groups = {entity: [entity] for entity in parts + sides}
    gmsh.model.occ.synchronize()
    for (dim, number), pieces in groups.items():
        gmsh.model.addPhysicalGroup(dim, [piece for _, piece in pieces], number)
    gmsh.option.setNumber("Mesh.MeshSizeFromPoints", 0)
    gmsh.option.setNumber("Mesh.MeshSizeMax", _LARGEST_CELL * diagonal)


def _labels(parts: list[Entity], sides: list[Entity], legend: Legend) -> dict[Entity, str]:
    """Returns the names that the entities have in the CAD program, or "" where they have none.

    A part has its name without the assemblies above it. A side, or one of the bodies of a part, has
    the name that its colour stands for.
    """
    paths = {entity: model.decoded(gmsh.model.getEntityName, *entity) for entity in parts + sides}
    bodies, labels = Counter(paths[part] for part in parts), {}
    for entity, path in paths.items():
        dim, own = legend.get(tuple(gmsh.model.getColor(*entity)[:3]), (0, ""))
        names = [own if dim == entity[0] else ""]
        if entity[0] == parts[0][0] or not path.startswith(tuple(filter(None, bodies))):
            last = path.rpartition("/")[2].partition(" & &")[0].strip()
            names.insert(0 if bodies[path] == 1 else 1, last)
        labels[entity] = next((n for n in names if n and not _NO_LABEL.fullmatch(n)), "")
    return labels


def _is_planar() -> bool:
    """Tells whether all faces lie in one plane, judging by a grid of points on each."""
    points = []
    for face in gmsh.model.getEntities(2):
        low, high = gmsh.model.getParametrizationBounds(*face)
        u, v = np.linspace(low, high, 4).T
        points.append(gmsh.model.getValue(*face, np.dstack(np.meshgrid(u, v)).ravel()))
    stacked = np.reshape(points, (-1, 3))
    widths = np.linalg.svd(stacked - stacked.mean(axis=0), compute_uv=False)
    return bool(widths[2] <= _PLANAR_TOLERANCE * widths[0])


def _joined(parts: list[Entity], sides: list[Entity]) -> Pieces:
    """Makes the parts share the sides on which they touch, and returns the pieces of each."""
    occ, before = gmsh.model.occ, _signatures(sides)
    pieces = dict(zip(parts + sides, occ.fragment(parts, sides)[1], strict=True))
    # Gmsh reports no pieces for a side that it has left whole.
    whole = [number for number, side in enumerate(sides) if not pieces[side]]
    for number, new in zip(
        whole, _matched(before[whole], occ.getEntities(sides[0][0])), strict=True
    ):
        pieces[sides[number]] = [new]
    return pieces


def _sewn(faces: list[Entity], tolerance: float) -> Pieces:
    """Sews loose faces into one solid, and returns what has become of each."""
    before = _signatures(faces)
    _sew([], tolerance, make_solids=True)
    gmsh.model.occ.synchronize()
    solids, sewn = gmsh.model.getEntities(3), gmsh.model.getEntities(2)
    sides = gmsh.model.getBoundary(solids, oriented=False)
    # Two solids that touch have a face twice, and sewing would make one solid of them.
    shared = len(np.unique((before / tolerance).round(), axis=0)) < len(before)
    if shared or len(solids) != 1 or not len(sides) == len(sewn) == len(faces):
        raise InputError("its faces do not close up to one solid.")
    matched = _matched(before, sewn)
    return {face: [new] for face, new in zip(faces, matched, strict=True)} | {(3, 1): solids}


def _mended(faces: list[Entity], tolerance: float) -> list[Entity]:
    """Closes each face along its seam, which IGES leaves open, and returns the new faces.

    Sewing loses the poles of spheres and cones. The reader of STEP files puts them back.
    """
    occ, before = gmsh.model.occ, _signatures(faces)
    for face in faces:
        _sew([face], tolerance, make_solids=False)
    occ.synchronize()
    gmsh.write(_SCRATCH_FILE)
    occ.remove(occ.getEntities(), recursive=True)
    occ.importShapes(_SCRATCH_FILE)
    return _matched(before, occ.getEntities(2))


def _signatures(faces: list[Entity]) -> Floats:
    """Returns the centre and the size of each face, by which it is known under another number."""
    occ = gmsh.model.occ
    return np.array(
        [[*occ.getCenterOfMass(*face), abs(occ.getMass(*face)) ** 0.5] for face in faces]
    )


def _matched(signatures: Floats, faces: list[Entity]) -> list[Entity]:
    """Returns for each signature a face of its own that has it."""
    if len(faces) < len(signatures):
        raise InputError("its faces are too damaged to be joined.")
    found, matched = _signatures(faces), []
    for signature in signatures:
        nearest = np.linalg.norm(found - signature, axis=1).argmin()
        matched.append(faces[nearest])
        found[nearest] = np.inf
    return matched


def _sew(faces: list[Entity], tolerance: float, make_solids: bool) -> None:
    """Joins the edges that coincide, of the given faces or else of all."""
    gmsh.model.occ.healShapes(
        faces, tolerance, fixDegenerated=False, fixSmallEdges=False, fixSmallFaces=False,
        sewFaces=True, makeSolids=make_solids,
    )  # fmt: skip


def _filled(faces: list[Entity], low: Floats, diagonal: float, tolerance: float) -> Pieces:
    """Makes solids of what loose faces enclose, and returns the pieces of each face and solid.

    The faces cut a large cube into regions. Going inwards from the outermost, a single face leads
    from a solid into a cavity, and two that coincide lead into another solid.
    """
    occ = gmsh.model.occ
    mended = _mended(faces, tolerance)
    cube = occ.addBox(*(low - diagonal), *[3 * diagonal] * 3)
    regions, *pieces = occ.fragment([(3, cube)], mended)[1]
    occ.synchronize()
    layers = Counter(number for found in pieces for _, number in found)
    walls = {region: set(gmsh.model.getAdjacencies(*region)[1]) for region in regions}
    reached = [region for region in regions if walls[region] - layers.keys()]
    solids: list[Entity] = []
    for outer in reached:
        for inner in regions:
            if inner not in reached and (shared := walls[outer] & walls[inner]):
                reached.append(inner)
                if outer not in solids or any(layers[wall] > 1 for wall in shared):
                    solids.append(inner)
    if loose := [
        number
        for (_, number), found in zip(faces, pieces, strict=True)
        if not any(piece in walls[solid] for _, piece in found for solid in solids)
    ]:
        raise InputError(
            "it has no solid, and its faces neither lie in one plane nor close up: surface "
            f"{loose[0]} bounds no volume."
        )
    occ.remove([region for region in regions if region not in solids], recursive=True)
    numbered = {(3, number): [solid] for number, solid in enumerate(solids, start=1)}
    return dict(zip(faces, pieces, strict=True)) | numbered
