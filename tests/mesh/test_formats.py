"""One tagged body in every format, and what all formats have in common."""

import shutil
from functools import partial
from math import pi

import numpy as np
import pytest
import writers
from helpers import flow_problem, values_on

import mifem_dolfinx as mifem
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.formats import READERS
from mifem_dolfinx.mesh.geometry import load_geometry
from mifem_dolfinx.support.files import MESH_SUFFIXES

# A bar of cross-section 1, which is soft for x < 1 and hard from there to x = 3.
GROUPS = """e = 0.01;
    Physical {cells}("soft", 1) = {{1}}; Physical {cells}("hard", 2) = {{2}};
    Physical {facets}("left", 3) = {facets} In BoundingBox{{-e, -e, -e, e, 2, 2}};
    Physical {facets}("right", 4) = {facets} In BoundingBox{{3 - e, -e, -e, 4, 2, 2}};
"""
STRIP = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMin = 0.6; Mesh.MeshSizeMax = 0.6;
    Rectangle(1) = {0, 0, 0, 1, 1}; Rectangle(2) = {1, 0, 0, 2, 1}; Coherence;
"""
LAYERS = "Extrude{0, 0, 1}{Surface{1, 2}; Layers{2}; Recombine;}"
RECOMBINED = "Transfinite Curve{:} = 3; Transfinite Surface{:}; Recombine Surface{:};"
FLAT, SOLID = (
    GROUPS.format(cells="Surface", facets="Curve"),
    GROUPS.format(cells="Volume", facets="Surface"),
)
BARS = {
    "tetrahedra": """SetFactory("OpenCASCADE"); Mesh.MeshSizeMin = 1;
        Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 2, 1, 1}; Coherence;""" + SOLID,
    "triangles": STRIP + FLAT,
    "quadrilaterals": STRIP + RECOMBINED + FLAT,
    "prisms": STRIP + LAYERS + SOLID,
    "hexahedra": STRIP + RECOMBINED + LAYERS + SOLID,
}  # fmt: skip
NAMES, NUMBERS = ("soft", "hard", "left", "right"), (1, 2, 3, 4)
# CAD files have no groups. BREP holds the face between the solids once, and the others twice.
SHARED, APART = ((1, 2, "surface 1", f"surface {right}") for right in (7, 8))

# For each file: what writes it, given a script and a path, and what it calls the four groups.
FILES = {
    "script.geo": (shutil.copy, NAMES),
    "gmsh.msh": (writers.by_gmsh, NAMES),
    "gmsh.med": (writers.by_gmsh, NAMES),
    "gmsh.unv": (writers.by_gmsh, NAMES),
    "gmsh.step": (writers.by_gmsh, APART),
    "gmsh.brep": (writers.by_gmsh, SHARED),
    "gmsh.iges": (writers.by_gmsh, APART),
    "dolfinx.xdmf": (writers.by_dolfinx, NUMBERS),
    "dolfinx-text.xdmf": (partial(writers.by_dolfinx, encoding="ASCII"), NUMBERS),
    "tutorial.xdmf": (writers.by_the_tutorial, NUMBERS),
    "mixed.xdmf": (writers.by_meshio, NUMBERS),
    "meshio.vtu": (writers.by_meshio, NUMBERS),
    "meshio.vtk": (writers.by_meshio, NUMBERS),
    "gmsh.vtk": (writers.by_gmsh, NUMBERS),
    "gmsh.inp": (writers.by_gmsh, NAMES),
    "cae.inp": (writers.as_abaqus_cae, NAMES),
    "gmsh.mesh": (writers.by_gmsh, NUMBERS),
    "meshio.meshb": (writers.by_meshio, NUMBERS),
    "classic.exo": (writers.as_exodus, NAMES),
    "netcdf4.e": (partial(writers.as_exodus, netcdf=4), NUMBERS),
}
NOT_THROUGH_GMSH = [name for name in FILES if name[name.index(".") :] in READERS]


def written(folder, name, script):
    (folder / "source.geo").write_text(script + "\n")
    FILES[name][0](folder / "source.geo", folder / name)
    return folder / name


def measures(mesh, groups):
    """The volumes of two regions and the areas of two sides, and the area of the whole boundary."""
    regions = [mesh.cells[mesh.group(name, [mesh.dim]).members] for name in groups[:2]]
    sides = [mesh.group(name, [mesh.dim - 1]).members for name in groups[2:]]
    return [sx.volumes(mesh.points[rows]).sum() for rows in (*regions, *sides, mesh.boundary)]


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_flux_through_two_materials_in_series(tmp_path, name):
    # The resistances 1/1 and 2/8 add up, so the flux is 0.8, and twice that at twice the size.
    soft, hard, left, right = FILES[name][1]
    problem = flow_problem(
        mifem.Coefficient(mean=f"inside({soft!r}) + 8 * inside({hard!r})"),
        mesh=written(tmp_path, name, BARS["tetrahedra"]),
        scale=2,
        dirichlet={left: 1, right: 0},
        quantities={"G": mifem.Flux(right)},
    )
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    assert values_on(problem, [0]).item() == pytest.approx(1.6, rel=1e-10)
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before


@pytest.mark.parametrize("name", NOT_THROUGH_GMSH)
@pytest.mark.parametrize("shape", ["triangles", "quadrilaterals", "prisms", "hexahedra"])
def test_cells_of_any_shape_keep_their_groups(tmp_path, name, shape):
    if shape == "prisms" and name.startswith(("dolfinx", "gmsh.mesh")):
        return  # DOLFINx does not write the tags of their facets, nor Gmsh any prisms for Medit.
    mesh = load_geometry(written(tmp_path, name, BARS[shape])).coarsest
    assert measures(mesh, FILES[name][1]) == pytest.approx([1, 2, 1, 1, 14 if mesh.dim == 3 else 8])
    assert all("were split" in note or "tags were read" in note for note in mesh.notes)


DISC = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 13;
    Mesh.MeshSizeMin = 0.5;"""
ROD = 'Extrude{0, 0, 1}{Surface{1}; Layers{1}; %s} Physical Volume("all", 1) = {1};'
ROUND = {
    "triangles": DISC + 'Physical Surface("all", 1) = {1};',
    "tetrahedra": DISC + ROD % "",
    "prisms": DISC + ROD % "Recombine;",
    "hexahedra": DISC
    + "Recombine Surface{1}; Mesh.RecombinationAlgorithm = 3;"
    + ROD % "Recombine;",
}


def outer_radii(mesh):
    """The distances from the axis of those edges' middles that are as far out as the chords."""
    points = mesh.points[mesh.cells[:, sx.EDGES[mesh.dim]]].mean(axis=2) + mesh.bulges
    first = np.unique(sx.edge_keys(mesh.cells), return_index=True)[1]
    radii = np.hypot(*points.reshape(-1, mesh.dim)[first, :2].T)
    return np.sort(radii[radii > np.cos(pi / 12) - 1e-6])


@pytest.mark.parametrize(
    ("name", "shape", "order"),
    [
        *((name, shape, 2) for name in ("gmsh.vtk", "gmsh.inp") for shape in ROUND),
        *(("dolfinx.xdmf", shape, 2) for shape in ("triangles", "tetrahedra", "hexahedra")),
        ("gmsh.mesh", "triangles", 2),
        ("gmsh.mesh", "tetrahedra", 2),
        ("dolfinx.xdmf", "triangles", 3),
        ("gmsh.inp", "tetrahedra", 3),
    ],
)
def test_cells_of_higher_order_have_the_curves_that_they_have_in_gmsh(tmp_path, name, shape, order):
    script = f"{ROUND[shape]} Mesh.ElementOrder = {order};"
    mesh, true = (load_geometry(written(tmp_path, n, script)).coarsest for n in (name, "gmsh.msh"))
    assert outer_radii(mesh) == pytest.approx(outer_radii(true), abs=1e-9)
    assert any(f"order {order} were reduced" in note for note in mesh.notes) == (order > 2)


@pytest.mark.parametrize("name", NOT_THROUGH_GMSH)
def test_a_truncated_file_is_refused_or_gives_the_whole_mesh_or_a_warning(tmp_path, capfd, name):
    path = written(tmp_path, name, BARS["quadrilaterals"])
    whole = READERS[path.suffix](path, 1)
    capfd.readouterr()
    for file in filter(lambda file: file.exists(), (path, path.with_suffix(".h5"))):
        data = file.read_bytes()
        lengths = np.linspace(0, len(data) - 1, 60, dtype=int).tolist()
        if file.suffix == ".inp":  # nothing marks its end, so any line may seem to be the last
            lengths += [place + 1 for place, byte in enumerate(data) if byte == ord("\n")]
        for length in lengths:
            file.write_bytes(data[:length])
            try:
                mesh = READERS[path.suffix](path, 1)
            except mifem.InputError:
                continue
            warned = any("cut short" in note or "truncated" in note for note in mesh.notes)
            assert warned or len(mesh.cells) == len(whole.cells)
        file.write_bytes(data)
    assert capfd.readouterr() == ("", "")


@pytest.mark.parametrize("suffix", READERS)
def test_a_file_that_is_missing_empty_or_of_another_format_is_told_so(tmp_path, suffix):
    assert suffix in MESH_SUFFIXES
    path = tmp_path / f"mesh{suffix.upper()}"
    with pytest.raises(mifem.InputError, match="there is no such file"):
        load_geometry(path)
    for data, cause in ((b"", "is empty"), (b"x,y\n1,2\n", "not a"), (bytes(range(256)), "not a")):
        path.write_bytes(data)
        with pytest.raises(mifem.InputError, match=cause):
            load_geometry(path)


@pytest.mark.parametrize("name", ["mixed.xdmf", "meshio.vtu", "gmsh.vtk", "gmsh.inp", "gmsh.mesh"])
def test_a_file_with_only_the_boundary_is_told_so(tmp_path, name):
    for script, cause in (
        (STRIP + 'Physical Curve("rim", 1) = Curve{:};', "no cells .* only lines"),
        (
            BARS["tetrahedra"].replace("Physical Volume", "//") + "Physical Surface(9) = {3};",
            "planar",
        ),
    ):
        with pytest.raises(mifem.InputError, match=cause):
            load_geometry(written(tmp_path, name, script))
