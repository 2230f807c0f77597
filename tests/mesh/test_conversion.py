"""Meshes that are converted on the way in: other shapes, orders and units, and their groups."""

from dataclasses import replace
from math import pi

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import mesh as dolfinx_mesh
from helpers import TORSION, UNIT, hierarchy_of, saved, torsion_problem, values_on
from ufl import ds, dx

import mifem_dolfinx as mifem
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.elements import Arcs, Block, from_elements

CUBE_TORSION = 0.02016850  # ∫ u for −Δu = 1 in the unit cube, from its sine series
LAYERS = "Extrude{0, 0, 1}{Surface{1}; Layers{3}; Recombine;}"
TAGS = 'Physical Volume("body") = Volume{:}; Physical Surface("bottom") = {1};'
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 13;'
SOLIDS = {
    "prisms": UNIT + LAYERS,
    "hexahedra": UNIT + "Recombine Surface{1};" + LAYERS,
    "pyramids": 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.4;'
    "Recombine Surface{1};",
}
SIZES = {"volume": lambda A, u, on: A * dx, "surface": lambda A, u, on: A * ds}


def sizes(mesh, level=0, **changes):
    problem = torsion_problem(1, mesh=mesh, degree=2, quantities=SIZES, **changes)
    return values_on(problem, [level]).ravel()


@pytest.mark.parametrize("shape", SOLIDS)
def test_solids_of_any_shape_are_split_conformingly_and_keep_their_groups(tmp_path, shape):
    quantities = SIZES | {
        "bottom": lambda A, u, on: A * on.measure("bottom"),
        "G": lambda A, u, on: u * dx,
    }
    for mesh in (saved(tmp_path, SOLIDS[shape] + TAGS), tmp_path / "source.geo"):
        problem = torsion_problem(1, mesh=mesh, degree=2, quantities=quantities)
        *measures, G = values_on(problem, [1]).ravel()
        assert measures == pytest.approx([1, 6, 1])  # a facet that did not match would add surface
        assert pytest.approx(CUBE_TORSION, rel=5e-3) == G
        assert f"{shape} were split" in str(hierarchy_of(problem).mesh(0).notes)


def test_curved_faces_with_four_corners_stay_on_the_geometry(tmp_path):
    mesh = saved(tmp_path, DISC + LAYERS + "Mesh.ElementOrder = 2;")
    assert sizes(mesh) == pytest.approx([pi, 4 * pi], rel=3e-4)
    assert sizes(tmp_path / "source.geo", 1) == pytest.approx([pi, 4 * pi], rel=3e-5)


@pytest.mark.parametrize("shape", ["hexahedron", "prism"])
def test_a_dolfinx_mesh_of_other_solids(shape):
    box = dolfinx_mesh.create_unit_cube(MPI.COMM_SELF, 2, 3, 2, dolfinx_mesh.CellType[shape])
    assert sizes(box, scale=2) == pytest.approx([8, 24])


def test_a_hexahedron_against_triangles_that_cut_it_the_other_way_is_refused():
    nodes = np.array(
        [[x, y, z] for z in (0, 1) for x, y in ((0, 0), (1, 0), (1, 1), (0, 1))] + [[0.5, 0.5, -1]]
    )
    cube = Block(3, np.arange(8)[None])
    along, across = [[0, 1, 2, 8], [0, 2, 3, 8]], [[0, 1, 3, 8], [1, 2, 3, 8]]
    mesh = from_elements(nodes, [cube, Block(3, np.array(along))], {}, Arcs())
    assert sx.volumes(mesh.points[mesh.cells]).sum() == pytest.approx(4 / 3)
    with pytest.raises(mifem.InputError, match=r"not conforming: at \(0.5, 0.5, 0\)"):
        from_elements(nodes, [cube, Block(3, np.array(across))], {}, Arcs())


@pytest.mark.parametrize("order", [3, 4])
def test_a_high_order_is_reduced_to_2_with_a_warning(tmp_path, order):
    mesh = saved(tmp_path, f"{DISC} Mesh.ElementOrder = {order};")
    assert sizes(mesh) == pytest.approx([pi, 2 * pi], rel=5e-4)  # the polygon is 4.5 % too small
    assert (
        f"order {order} were reduced"
        in hierarchy_of(torsion_problem(1, mesh=mesh)).mesh(0).notes[0]
    )


@pytest.mark.parametrize("refinement", ["nested", "remesh"])
def test_a_scale_and_gmshs_scaling_factor_apply_to_the_curved_geometry_too(tmp_path, refinement):
    saved(tmp_path, DISC + "Mesh.ScalingFactor = 0.01;")
    found = sizes(tmp_path / "source.geo", 2, scale=0.1, refinement=refinement)
    assert found == pytest.approx([pi * 1e-6, 2 * pi * 1e-3], rel=1e-5)
    assert sizes(tmp_path / "saved.msh", scale=0.1)[0] == pytest.approx(3e-6)  # twelve facets


@pytest.mark.parametrize("binary", [False, True])
def test_format_2_has_its_groups_by_element_even_within_one_entity(tmp_path, binary):
    points = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]]
    cells = [("line", [[3, 0], [1, 2]]), ("triangle", [[0, 1, 2], [0, 2, 3]])]
    tags = {"gmsh:physical": [[1, 2], [3, 4]], "gmsh:geometrical": [[0, 0], [0, 0]]}
    names = {"left": [1, 1], "right": [2, 1], "lower": [3, 2], "upper": [4, 2]}
    meshio.Mesh(np.array(points, float), cells, cell_data=tags, field_data=names).write(
        tmp_path / "one.msh", "gmsh22", binary=binary
    )
    mesh = hierarchy_of(torsion_problem(1, mesh=tmp_path / "one.msh")).mesh(0)
    assert {group.name: len(group.members) for group in mesh.groups} == dict.fromkeys(names, 1)
    assert mesh.points[mesh.group("left", [1]).members][..., 0].max() == 0


def test_geometry_that_follows_a_scripts_own_meshing_is_meshed_too(tmp_path):
    script = UNIT + "Mesh 2; Rectangle(2) = {2, 0, 0, 1, 1};\n"
    (tmp_path / "late.geo").write_text(script)
    problem = torsion_problem(1, mesh=tmp_path / "late.geo", degree=2)
    assert values_on(problem, [2]).item() == pytest.approx(2 * TORSION, rel=1e-4)


def test_a_volume_that_gmsh_leaves_empty_is_named(tmp_path):
    (tmp_path / "open.geo").write_text("""
        Point(1) = {0, 0, 0, 1}; Extrude{1, 0, 0}{Point{1};} base[] = Extrude{0, 1, 0}{Curve{1};};
        low[] = Extrude{0, 0, 1}{Surface{base[1]};}; high[] = Extrude{0, 0, 1}{Surface{low[0]};};
        Delete{Volume{high[1]};} Surface Loop(7) = {high[0], high[{2:5}]}; Volume(7) = {7};
    """)
    with pytest.raises(mifem.InputError, match="leaves volume 7 without cells"):
        hierarchy_of(torsion_problem(1, mesh=tmp_path / "open.geo"))


def test_periodic_sides_get_a_warning(tmp_path):
    plain = torsion_problem(1, mesh=saved(tmp_path, UNIT))
    assert hierarchy_of(plain).mesh(0).notes == ()
    periodic = UNIT + "Periodic Curve{2} = {4} Translate{1, 0, 0};"
    for mesh in (saved(tmp_path, periodic), tmp_path / "source.geo"):
        assert "zero flux" in hierarchy_of(replace(plain, mesh=mesh)).mesh(0).notes[0]
