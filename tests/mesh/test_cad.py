"""STEP, BREP and IGES files, MED and UNV meshes, and partitioned meshes, as Gmsh writes them."""

import re
from contextlib import contextmanager

import gmsh
import numpy as np
import pytest
from helpers import hierarchy_of, torsion_problem, values_on

from mifem_dolfinx import InputError
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.geometry import load_geometry

CAD = ["step", "brep", "iges"]
TWO_BOXES = "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 1, 0.5, 0.5};"
HOLLOW = """Box(1) = {0, 0, 0, 1, 1, 1}; Sphere(2) = {0.5, 0.5, 0.5, 0.25};
BooleanDifference{Volume{1}; Delete;}{Volume{2}; Delete;}"""
TAGGED = """Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, 0, 0, 2, 1, 1}; Coherence;
Physical Volume("short") = {1}; Physical Volume("body") = {1, 2}; Physical Surface("end") = {1};
Mesh.MeshSizeMax = 0.6; Mesh 3;"""


@contextmanager
def model_of(folder, script):
    (folder / "source.geo").write_text(f'SetFactory("OpenCASCADE");\n{script}\n')
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "source.geo"))
        yield
    finally:
        gmsh.finalize()


def written(folder, script, suffix):
    with model_of(folder, script):
        gmsh.write(str(folder / f"part.{suffix}"))
    return folder / f"part.{suffix}"


def measure(mesh, name, dim):
    members = mesh.group(name, [dim]).members
    return sx.volumes(mesh.points[mesh.cells[members] if dim == mesh.dim else members]).sum()


@pytest.mark.parametrize("suffix", CAD)
def test_touching_solids_are_joined_and_keep_their_numbers(tmp_path, suffix):
    mesh = load_geometry(written(tmp_path, TWO_BOXES, suffix), scale=2).coarsest
    assert (mesh.notes, len(mesh.cells) < 500) == ((), True)
    assert [measure(mesh, f"volume {n}", 3) for n in (1, 2)] == pytest.approx([8, 2])
    assert measure(mesh, "boundary", 2) == pytest.approx(4 * (6 + 2.5 - 2 * 0.25))
    # The second face of the first box has been cut up by the first face of the second.
    assert [measure(mesh, f"surface {n}", 2) for n in (2, 7, 8)] == pytest.approx([4, 1, 1])
    assert np.all(mesh.points[mesh.group("surface 8", [2]).members][..., 0] == 4)


@pytest.mark.parametrize("suffix", CAD)
def test_a_cavity_stays_empty_and_new_points_lie_on_it(tmp_path, suffix):
    mesh = hierarchy_of(torsion_problem(1, mesh=written(tmp_path, HOLLOW, suffix))).mesh(1)
    radii = np.linalg.norm(mesh.points - 0.5, axis=1)
    assert radii[mesh.group("surface 7", [2]).members] == pytest.approx(0.25, rel=1e-6)
    assert (mesh.notes, radii.min()) == ((), pytest.approx(0.25, rel=1e-6))


@pytest.mark.parametrize("suffix", ["stp", "IGS"])
@pytest.mark.parametrize("refinement", ["nested", "remesh"])
def test_a_disc_has_the_value_of_a_disc(tmp_path, suffix, refinement):
    path = written(tmp_path, "Disk(1) = {0, 0, 0, 1000};", suffix.lower())
    path = path.rename(path.with_suffix(f".{suffix}"))
    problem = torsion_problem(1, mesh=path, scale=1e-3, degree=2, refinement=refinement)
    assert values_on(problem, [2]).item() == pytest.approx(np.pi / 8, rel=1e-4)


def test_the_faces_of_a_cylinder_are_sewn(tmp_path):
    mesh = load_geometry(written(tmp_path, "Cylinder(1) = {0, 0, 0, 0, 0, 2, 1};", "iges")).coarsest
    heights = [set(mesh.points[mesh.group(n, [2]).members, 2].round(9).flat) for n in (2, 3)]
    assert (mesh.dim, heights) == (3, [{2}, {0}])


def test_labels_name_the_solids_and_the_faces(tmp_path):
    path = written(tmp_path, TWO_BOXES, "step")
    text = re.sub(r"Open CASCADE STEP translator [\d.]+ \d+\.\d", "bolt", path.read_text())
    path.write_text(text.replace("ADVANCED_FACE(''", r"ADVANCED_FACE('Einla\X2\00DF\X0\'", 1))
    mesh = load_geometry(path).coarsest
    assert [measure(mesh, name, 3) for name in ("bolt", "volume 2")] == pytest.approx([1.25, 0.25])
    assert np.all(mesh.points[mesh.group("Einlaß", [2]).members][..., 0] == 0)


@pytest.mark.parametrize(
    ("script", "suffix", "cause"),
    [
        ("Box(1) = {0, 0, 0, 1, 1, 1}; Delete{Volume{1}; Surface{6};}", "iges", "nor close up"),
        ("Circle(1) = {0, 0, 0, 1};", "step", "no solids and no faces"),
        ("Circle(1) = {0, 0, 0, 1}; Mesh 1;", "unv", "no triangles or tetrahedra"),
        (TAGGED.replace("Mesh 3", "Mesh.SaveAll = 1; Mesh 2"), "med", "not planar"),
    ],
)
def test_a_file_without_a_domain_says_so(tmp_path, script, suffix, cause):
    with pytest.raises(InputError, match=f"part.{suffix}: .*{cause}"):
        load_geometry(written(tmp_path, script, suffix))


@pytest.mark.parametrize("suffix", [*CAD, "med", "unv"])
def test_a_file_cut_short_anywhere_is_refused(tmp_path, suffix):
    data = (path := written(tmp_path, TAGGED, suffix)).read_bytes()
    for size in np.linspace(3, len(data) - 100, 12, dtype=int):
        path.write_bytes(data[:size])
        with pytest.raises(InputError, match=r"is (truncated|empty)"):
            load_geometry(path)


def assert_tagged(mesh):
    sizes = [measure(mesh, *group) for group in [("short", 3), ("body", 3), ("end", 2)]]
    assert [*sizes, measure(mesh, "boundary", 2)] == pytest.approx([1, 3, 1, 14])
    assert sorted(group.name for group in mesh.groups) == ["body", "end", "short"]


@pytest.mark.parametrize("suffix", ["med", "unv"])
def test_regions_and_sides_keep_their_names(tmp_path, suffix):
    assert_tagged(load_geometry(written(tmp_path, TAGGED, suffix)).coarsest)


@pytest.mark.parametrize("version", [2.2, 4.1])
@pytest.mark.parametrize("ghosts", [0, 1])
def test_a_partitioned_mesh_is_read_whole_or_not_at_all(tmp_path, version, ghosts):
    options = f"Mesh.MshFileVersion = {version}; Mesh.PartitionCreateGhostCells = {ghosts};"
    with model_of(tmp_path, f"{TAGGED}{options} PartitionMesh 3;"):
        gmsh.write(str(tmp_path / "part.msh"))
        gmsh.option.setNumber("Mesh.PartitionSplitMeshFiles", 1)
        gmsh.write(str(tmp_path / "part.msh"))
    for name in ("source.geo", "part.msh", "part_2.msh"):
        assert_tagged(mesh := load_geometry(tmp_path / name).coarsest)
    assert "part_1.msh to part_3.msh were all read" in mesh.notes[0]
    (tmp_path / "part_2.msh").rename(tmp_path / "alone.msh")
    with pytest.raises(InputError, match=r"only partition 3 of a mesh, and part_2\.msh is not"):
        load_geometry(tmp_path / "part_3.msh")
    with pytest.raises(InputError, match="only partition 2 of a mesh"):
        load_geometry(tmp_path / "alone.msh")


def test_an_unknown_suffix_is_answered_with_the_known_ones(tmp_path):
    with pytest.raises(InputError, match=r"\.geo, \.step.*\.msh, \.med, \.unv, \.xdmf"):
        load_geometry(tmp_path / "part.stl")
