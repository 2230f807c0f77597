"""Meshes as Gmsh and its users save them."""

import json
import re

import gmsh
import numpy as np
import pytest
from helpers import SQUARE, TORSION, UNIT, hierarchy_of, saved, torsion_problem, values_on

import mifem_dolfinx as mifem

HALVES = """SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.3;
Rectangle(1) = {0, 0, 0, 0.5, 1}; Rectangle(2) = {0.5, 0, 0, 0.5, 1};
"""
BOX = 'SetFactory("OpenCASCADE"); Box(1) = {0, 0, 0, 1, 1, 1}; Mesh.MeshSizeMax = 0.5;\n'
TEE = """Rectangle(2) = {-1, 0, 0, 1, 1}; Rectangle(3) = {0, 0, 0, 1, 1};
Rotate{{0, 1, 0}, {0, 0, 0}, Pi / 2}{Surface{3};} Coherence;
"""
SQUARES = {
    "no groups": UNIT,
    "unnamed groups": UNIT + "Physical Surface(7) = {1}; Physical Curve(7) = {1, 2};",
    "overlapping groups": HALVES
    + 'Coherence; Physical Surface("all") = {1, 2}; Physical Surface("half") = {2};',
    "a partly tagged boundary": UNIT + 'Physical Surface(1) = {1}; Physical Curve("side") = {1};',
    "stray nodes": UNIT + "Point(8) = {3, 3, 5}; Point(9) = {4, 3, 5}; Line(9) = {8, 9};",
    "gaps in numbering": UNIT + "Mesh.FirstNodeTag = 1000; Point(9) = {3, 3, 0};"
    "Physical Surface(1) = {1};",
    "a raised plane": UNIT + "Translate{0, 0, 7}{Surface{1};}",
    "a tilted plane": UNIT + "Rotate{{1, 2, 0}, {0, 0, 3}, 1}{Surface{1};}",
    "far from the origin": UNIT + "Translate{5e5, 4e6, 0}{Surface{1};}",
    "second order": UNIT + "Mesh.ElementOrder = 2;",
    "third order": UNIT + "Mesh.ElementOrder = 3;",
    "quadrilaterals": UNIT + "Recombine Surface{1};",
    "second-order quadrilaterals": HALVES
    + "Coherence; Recombine Surface{1}; Mesh.ElementOrder = 2;",
}


def torsion(mesh, level=2):
    return values_on(torsion_problem(1, mesh=mesh, degree=2), [level]).item()


@pytest.mark.parametrize("kind", SQUARES)
def test_every_kind_of_square_gives_the_squares_value(tmp_path, kind):
    for version, binary in ((2.2, False), (2.2, True), (4.1, False), (4.1, True)):
        mesh = saved(tmp_path, SQUARES[kind], version, binary)
        assert torsion(mesh) == pytest.approx(TORSION, rel=3e-5)
    assert torsion(tmp_path / "source.geo") == pytest.approx(TORSION, rel=3e-5)


@pytest.mark.parametrize("unit", [1e-9, 1e6])
@pytest.mark.parametrize("dim", [2, 3])
@pytest.mark.slow
def test_any_unit_of_length(tmp_path, dim, unit):
    script, level = (UNIT, 4) if dim == 2 else (BOX, 1)
    plain = torsion(saved(tmp_path, script), level)
    scaled = torsion(saved(tmp_path, f"{script} Mesh.ScalingFactor = {unit};"), level)
    # Ties between equal edges fall differently, which changes the meshes a little.
    assert scaled / unit ** (dim + 2) == pytest.approx(plain, rel=1e-3)


def test_a_curved_mesh_keeps_its_arcs_and_a_straight_one_its_polygon(tmp_path):
    disc = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1}; Transfinite Curve{1} = 25;'
    curved = saved(tmp_path, disc + "Mesh.ElementOrder = 2;")
    assert torsion(curved) == pytest.approx(np.pi / 8, rel=3e-5)
    mesh = hierarchy_of(torsion_problem(1, mesh=saved(tmp_path, disc))).mesh(2)
    assert np.linalg.norm(mesh.points[mesh.boundary], axis=2).min() == pytest.approx(
        np.cos(np.pi / 24)
    )


ROUND = 'SetFactory("OpenCASCADE"); Disk(9) = {0.5, 0.5, 0, 0.2}; Transfinite Curve{:} = 8;'
CYLINDER = 'SetFactory("OpenCASCADE"); Cylinder(1) = {0, 0, 0, 0, 1, 2, 1}; Mesh.MeshSizeMax = 0.8;'
HOLED = UNIT + ROUND + "BooleanDifference{Surface{1}; Delete;}{Surface{9}; Delete;}"


@pytest.mark.parametrize(
    ("script", "faceted"),
    [(ROUND, True), (HOLED, True), (CYLINDER, True), (CYLINDER + "Mesh.ElementOrder = 2;", False)]
    + [(s, False) for s in (BOX, BOX + "Chamfer{1}{1}{1}{0.2}", SQUARES["a tilted plane"])],
    ids=["heptagon", "hole", "cylinder", "second order", "box", "chamfer", "tilted"],
)
def test_facets_that_stand_for_a_curve_are_reported(tmp_path, script, faceted):
    (merging := tmp_path / "merging.geo").write_text('Merge "saved.msh";')
    meshes = {saved(tmp_path, script): faceted, merging: faceted, tmp_path / "source.geo": False}
    for mesh, expected in meshes.items():
        notes = hierarchy_of(torsion_problem(1, mesh=mesh)).mesh(0).notes
        assert any("facets" in note for note in notes) == expected


def test_a_point_in_a_hole_is_said_to_be_there(tmp_path):
    centre = {"centre": mifem.PointValue((0.5, 0.5))}
    with pytest.raises(mifem.InputError, match="in a hole"):
        mifem.estimate(torsion_problem(1, mesh=saved(tmp_path, HOLED), quantities=centre))


@pytest.mark.slow
def test_the_mesh_command_takes_a_geometry_alone(mifem_command, tmp_path):
    (tmp_path / "part.geo").write_text(UNIT + 'Physical Curve("side") = {1};')
    found = json.loads(mifem_command("mesh part.geo --levels 1 --json", cwd=tmp_path).stdout)
    assert [group["name"] for group in found["groups"]] == ["side"]
    assert (tmp_path / "part-levels" / "levels.png").exists()


def test_z_is_the_height_of_a_raised_plane(tmp_path):
    mesh = saved(tmp_path, SQUARES["a raised plane"])
    problem = torsion_problem("z", mesh=mesh, degree=2)
    assert values_on(problem, [2]).item() == pytest.approx(TORSION / 7, rel=3e-5)


def test_split_quadrilaterals_and_separate_pieces_are_reported(tmp_path):
    for script, note in {SQUARES["quadrilaterals"]: "were split", HALVES: "2 separate"}.items():
        result = mifem.estimate(torsion_problem(1, mesh=saved(tmp_path, script)), N=0)
        assert note in result.warnings[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
@pytest.mark.parametrize("name", ["source.geo", "saved.msh"])
def test_a_mesh_in_any_encoding(tmp_path, name, encoding):
    saved(tmp_path, UNIT + 'Physical Surface("Café") = {1}; // größer')
    copy = tmp_path / f"my mésh.{name[-3:].upper()}"
    copy.write_text((tmp_path / name).read_text("utf-8"), encoding, newline="\r\n")
    problem = torsion_problem("1 + inside('CAFÉ')", mesh=copy)
    plain = values_on(torsion_problem(2, mesh=tmp_path / name), [1])
    assert values_on(problem, [1]) == pytest.approx(plain, rel=1e-13)


def test_a_batch_script_may_include_mesh_save_and_exit(tmp_path):
    (tmp_path / "part.geo").write_text(UNIT)
    (tmp_path / "all.geo").write_text('Include "part.geo";\nMesh 2; Save "out.msh"; Exit;')
    assert torsion(tmp_path / "all.geo") == torsion(tmp_path / "part.geo")
    assert not (tmp_path / "out.msh").exists()


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_mesh_cut_short_anywhere_is_refused(tmp_path, version, binary):
    path = saved(tmp_path, UNIT, version, binary)
    data = path.read_bytes()
    for size in np.linspace(0, len(data) - 5, 30, dtype=int):
        path.write_bytes(data[:size])
        with pytest.raises(mifem.InputError, match=r"saved.msh: it is (empty|truncated)"):
            torsion(path)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (BOX + "Physical Surface(1) = {1:6};", "not planar"),
        (UNIT + "Physical Curve(1) = {1};", "no triangles.*only the elements that belong"),
        (UNIT + TEE, "not planar"),
    ],
)
def test_a_mesh_that_cannot_be_used_says_why(tmp_path, script, cause):
    with pytest.raises(mifem.InputError, match=f"saved.msh: .*{cause}"):
        torsion(saved(tmp_path, script))


@pytest.mark.parametrize("binary", [False, True])
@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_mesh_that_has_lost_a_stretch_of_its_elements_is_refused(tmp_path, version, binary):
    path = saved(tmp_path, UNIT, version, binary)
    data = path.read_bytes()
    start, end = data.index(b"$Elements") + 30, data.index(b"$EndElements")
    for cut in np.linspace(start, end - 100, 5, dtype=int):
        path.write_bytes(data[:cut] + b"\n" + data[end:])
        with pytest.raises(mifem.InputError, match=r"saved.msh: .*damaged"):
            torsion(path)


def test_other_text_in_a_mesh_file_is_not_run(tmp_path):
    (tmp_path / "not.msh").write_text(f'Printf("ran") > "{tmp_path}/ran";\n')
    with pytest.raises(mifem.InputError, match="not a Gmsh mesh"):
        torsion(tmp_path / "not.msh")
    assert not (tmp_path / "ran").exists()


def test_a_number_that_two_groups_share_has_to_be_told_apart(tmp_path):
    mesh = saved(tmp_path, SQUARES["unnamed groups"])

    def size(group):
        quantities = {"size": lambda A, u, on: A * on.measure(group)}
        return values_on(torsion_problem(1, mesh=mesh, quantities=quantities), [0]).item()

    assert (size("surface 7"), size("curve 7")) == pytest.approx((1, 2))
    with pytest.raises(mifem.InputError, match=re.escape('"curve 7" or "surface 7"')):
        size(7)


def test_a_line_that_is_not_embedded_cannot_carry_a_load(tmp_path):
    line = "Point(8) = {0.2, 0.2, 0}; Point(9) = {0.8, 0.7, 0}; Line(9) = {8, 9};"
    line += 'Physical Curve("wire") = {9};'
    (tmp_path / "loose.geo").write_text(UNIT + line)
    problem = torsion_problem(
        1, mesh=tmp_path / "loose.geo", load=lambda v, on: v * on.measure("wire")
    )
    with pytest.raises(mifem.InputError, match=r"load: .*wire.*Embed it"):
        mifem.estimate(problem)


def test_a_piece_without_a_dirichlet_boundary_is_refused(tmp_path):
    (tmp_path / "apart.geo").write_text(HALVES + 'Physical Curve("left") = {4};')
    with pytest.raises(mifem.InputError, match=r"piece .* no Dirichlet boundary"):
        mifem.estimate(torsion_problem(1, mesh=tmp_path / "apart.geo", dirichlet={"left": 0}))


@pytest.mark.parametrize("own_session", [False, True])
def test_a_rejected_script_leaves_nothing_behind_for_the_next(tmp_path, own_session):
    (tmp_path / "bad.geo").write_text("Spline(1) = {1:6}; Curve Loop(1) = {1}; Surface(1) = {1};")
    if own_session:
        gmsh.initialize(interruptible=False)
    try:
        with pytest.raises(mifem.InputError, match="Gmsh rejects it: Unknown control point"):
            torsion(tmp_path / "bad.geo")
        assert torsion(SQUARE.mesh, 4) == pytest.approx(TORSION, rel=3e-5)
    finally:
        if own_session:
            gmsh.finalize()
