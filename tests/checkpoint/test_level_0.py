"""A checkpoint holds the mesh that Gmsh has generated, and so outlasts that version of Gmsh."""

import shutil
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import pytest
from helpers import saved, torsion_problem

import mifem_dolfinx as mifem
from mifem_dolfinx.checkpoint import archive
from mifem_dolfinx.checkpoint.coarsest import packed, unpacked
from mifem_dolfinx.mesh.geometry import load_geometry
from mifem_dolfinx.mesh.mesher import session

DISC = """SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 2, r}; Mesh.MeshSizeMax = 0.5;
Physical Surface("Café") = {1}; Physical Curve(4) = {1};
"""


@pytest.fixture
def script(tmp_path):
    (tmp_path / "radius.geo").write_text("r = 1;")
    (tmp_path / "disc.geo").write_text('Include "radius.geo";\n' + DISC, "utf-8")
    return tmp_path / "disc.geo"


def run(mesh, samples=4, **changes):
    problem = torsion_problem(1, "x / 2", mesh=mesh, **changes)
    return mifem.estimate(problem, level=1, terms=1, samples=samples, output=mesh.parent / "out")


def use_another_gmsh(monkeypatch):
    """Gives Gmsh another default, as a new version may have."""
    opening = session.Opening

    def changed(*parts):
        stated = opening(*parts)
        return stated._replace(options=stated.options | {"Mesh.MeshSizeFactor": 0.5})

    monkeypatch.setattr(session, "Opening", changed)


def test_a_folder_resumes_under_another_gmsh_and_in_another_place(
    script, tmp_path_factory, monkeypatch
):
    first, cells = run(script), len(load_geometry(script).coarsest.cells)
    use_another_gmsh(monkeypatch)
    assert len(load_geometry(script).coarsest.cells) != cells
    moved = shutil.copytree(script.parent, tmp_path_factory.mktemp("moved") / "work")
    again = run(moved / script.name)
    assert (again.reused, again.quantities) == (4, first.quantities)
    assert run(moved / script.name, samples=64).indices[0].samples == 64


def test_a_changed_script_is_another_mesh_unless_it_gives_the_same(script, monkeypatch):
    run(script)
    with pytest.raises(mifem.InputError, match="another mesh"):
        run(script, scale=1.5)
    script.with_name("radius.geo").write_text("r = 1.01;")
    with pytest.raises(mifem.InputError, match="another mesh"):
        run(script)
    script.with_name("radius.geo").write_text("r = 1; // metres")
    assert run(script).reused == 4
    use_another_gmsh(monkeypatch)
    assert run(script).reused == 4


def test_a_variable_that_a_script_reads_is_part_of_it(script, monkeypatch):
    script.with_name("radius.geo").write_text('r = StrLen(GetEnv("RADIUS"));')
    monkeypatch.setenv("RADIUS", "a")
    stored = load_geometry(script).generated
    monkeypatch.setenv("RADIUS", "aa")
    assert load_geometry(script).generated.origin != stored.origin


def test_a_stored_mesh_is_not_taken_if_its_entities_have_other_numbers(script):
    stored = load_geometry(script).generated
    assert load_geometry(script, stored=stored).coarsest is stored.mesh
    renumbered = replace(stored.mesh, patches=(stored.mesh.patches[0]._replace(number=2),))
    assert load_geometry(script, stored=stored._replace(mesh=renumbered)).coarsest is not renumbered


def test_all_of_the_mesh_is_kept(script):
    generated = load_geometry(script).generated
    origin, mesh = unpacked(packed(generated))
    assert origin == generated.origin
    for name in (field.name for field in fields(mesh)):
        np.testing.assert_equal(getattr(mesh, name), getattr(generated.mesh, name))


def test_a_finished_mesh_is_not_stored(tmp_path):
    run(saved(tmp_path, "r = 1;" + DISC.replace("é", "e")))
    assert archive.read(tmp_path / "out" / "checkpoint.zip").coarsest == b""
    (tmp_path / "merging.geo").write_text('Merge "saved.msh";')
    assert load_geometry(tmp_path / "merging.geo").generated is None


def test_the_level_0_of_a_stored_checkpoint_is_still_taken():
    folder = Path(__file__).parents[1] / "stored" / "format-2" / "well"
    stored = unpacked(archive.read(folder / "checkpoint.zip").coarsest)
    assert load_geometry(folder / "well.geo", stored=stored).coarsest is stored.mesh
