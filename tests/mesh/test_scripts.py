"""A script means what it means in Gmsh, and changes nothing outside its own process."""

import os
import pickle
import shutil
import signal

import numpy as np
import psutil
import pytest
from helpers import UNIT, hierarchy_of, torsion_problem

from mifem_dolfinx import InputError, SolverError
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.geometry import load_geometry
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.mesh.mesher import launch
from mifem_dolfinx.mesh.mesher.session import Session
from mifem_dolfinx.mesh.mesher.source import read_source

STRIP = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, width, 1};\n'
DISC = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, r}; Mesh.MeshSizeMax = 1;\n'


def loaded(folder, script, **files):
    for name, text in ({"main": script} | files).items():
        (folder / f"{name}.geo").write_text(text)
    return load_geometry(folder / "main.geo")


def size(geometry):
    mesh = geometry.coarsest
    return sx.volumes(mesh.points[mesh.cells]).sum()


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


@pytest.mark.parametrize(
    "statement",
    [
        "Include 'three.geo';",
        'If (FileExists("three.geo"))\nInclude StrCat("th", "ree.geo");\nEndIf',
        'Include StrCat(CurrentDirectory, "three.geo");',
        'Include "parts/nested.geo";',
        'Include "Parts\\nested.geo";',
        'Printf("width = 3;") > "made.geo";\nInclude "made.geo";',
        'Printf("width += 1;") >> "two.geo";\nInclude "two.geo";',
    ],
)
def test_a_path_is_found_however_it_is_written(tmp_path, statement):
    (folder := tmp_path / "my föl:der" / "parts").mkdir(parents=True)
    (folder / "nested.geo").write_text('Include "../three.geo";', "utf-16")
    script = f"width = 1;\n{statement}\n{STRIP}"
    geometry = loaded(folder.parent, script, three="width = 3;", two="width = 2;\n")
    assert size(geometry) == pytest.approx(3)


def test_no_file_is_written_changed_or_removed(tmp_path):
    (folder := tmp_path / "work").mkdir()
    for path in (tmp_path / "above.msh", folder / "old.msh", folder / "log.txt"):
        path.write_text("the user's")
    (folder / "link.msh").symlink_to(tmp_path / "above.msh")
    writing = f"""Macro Write
      Save "old.msh"; Save "new.vtk"; Save "../above.msh"; Save "{tmp_path}/above.msh";
      Save "link.msh"; Save "shape.step"; Save "shape.brep"; Save "mesh.med";
      Print "old.msh"; Print "picture.png";
      Save StrCat(StrPrefix(General.FileName), ".geo_unrolled");
      Printf("a") > "log.txt"; Printf("b") >> "log.txt"; CreateDir "out"; Save "out/a.msh";
      General.LogFileName = "gmsh.log";
    Return
    Mesh 2;
    If (1) Call Write; EndIf
    """
    (folder / "writing.geo").write_text(writing)
    (folder / "main.geo").write_text(f'{UNIT}Include "writing.geo";\n')
    before = tree(tmp_path)
    assert size(load_geometry(folder / "main.geo")) == pytest.approx(1)
    assert tree(tmp_path) == before


@pytest.mark.parametrize(
    "part", ["Exit;", "Macro End\nIf (1)\nExit;\nEndIf\nReturn\nFor i In {1:2}\nCall End;\nEndFor"]
)
def test_exit_ends_the_script_at_any_depth(tmp_path, part):
    named = 'Physical Surface("Exit here;") = {1}; // Exit;\nIf (0) Exit; EndIf\n'
    script = f'{UNIT}{named}Include "part.geo";\nRectangle(2) = {{5, 0, 0, 1, 1}};'
    geometry = loaded(tmp_path, script, part=part)
    assert size(geometry) == pytest.approx(1)
    assert [group.name for group in geometry.coarsest.groups] == ["Exit here;"]
    assert np.array_equal(geometry.coarsest.points, loaded(tmp_path, UNIT).coarsest.points)


@pytest.mark.parametrize(
    ("script", "cause"),
    [
        (UNIT + "Exit 3;", "it gives up, with Exit 3"),
        (UNIT + "General.Verbosity = 0;\nLine(9) = {1, 77};", "Gmsh rejects it: .*77"),
        (UNIT + "General.AbortOnError = 0; General.Verbosity = 0;\nx = y;", "Gmsh rejects it"),
        ('Include "part.geo";', "Gmsh rejects it: 'part.geo', line 2"),
        ('Include "absent.geo";\n' + UNIT, "absent.geo"),
        ('Merge "cut.msh";', '"cut.msh": it is truncated'),
    ],
)
def test_no_error_is_hidden(tmp_path, script, cause):
    (tmp_path / "cut.msh").write_text("$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 5")
    with pytest.raises(InputError, match=f"main.geo: .*{cause}"):
        loaded(tmp_path, script, part="\nPoint(1) = ;")


@pytest.mark.parametrize("algorithm", [1, 10])
def test_random_numbers_and_threads_give_the_same_mesh_each_time(tmp_path, algorithm):
    script = f"""SetFactory("OpenCASCADE"); Box(1) = {{0, 0, 0, 1 + Rand(1), 1, 1}};
    General.NumThreads = 4; Mesh.MaxNumThreads3D = 4; Mesh.Algorithm3D = {algorithm};
    Mesh.MeshSizeMax = 0.12; Mesh 3;"""
    first, second = (loaded(tmp_path, script).coarsest for _ in range(2))
    assert np.array_equal(first.points, second.points)
    assert np.array_equal(first.cells, second.cells)


def test_no_option_reaches_the_next_script(tmp_path):
    before = loaded(tmp_path, UNIT).coarsest
    loaded(tmp_path, UNIT + "Mesh.Smoothing = 20; Mesh.RandomSeed = 7; Mesh.MinimumLineNodes = 9;")
    assert np.array_equal(loaded(tmp_path, UNIT).coarsest.points, before.points)


def test_a_run_needs_its_files_only_once(tmp_path):
    (folder := tmp_path / "work").mkdir()
    script = f"""If (!FileExists("r.geo"))
      SystemCall "echo 'r = 2;' > r.geo; echo >> {tmp_path}/calls";
    EndIf
    Include "r.geo";
    Include "disc.geo";"""
    geometry = loaded(folder, script, disc=DISC)
    shutil.rmtree(folder)
    for copy in (geometry, pickle.loads(pickle.dumps(geometry))):  # as another rank gets it
        mesh = Hierarchy(copy, None).mesh(3)
        assert np.linalg.norm(mesh.points[mesh.boundary], axis=2) == pytest.approx(2, rel=1e-12)
    assert (tmp_path / "calls").read_text() == "\n"


def test_remeshing_overrules_transfinite_in_an_included_script(tmp_path):
    loaded(tmp_path, 'Include "part.geo";', part=UNIT + "Transfinite Curve{:} = 3;")
    levels = hierarchy_of(torsion_problem(1, mesh=tmp_path / "main.geo", refinement="remesh"))
    assert len(levels.mesh(2).boundary) > 3 * len(levels.mesh(0).boundary)


def test_a_crash_is_an_input_error_and_the_next_file_is_read(tmp_path):
    (tmp_path / "part.geo").write_text(UNIT)
    source = read_source(tmp_path / "part.geo")
    with pytest.raises(InputError, match=r"Gmsh crashed while meshing it \(Aborted"):
        Session(source).ask(os.abort)
    with pytest.raises(InputError, match="as happens when the memory runs out"):
        Session(source).call(signal.raise_signal, signal.SIGKILL)
    assert size(load_geometry(tmp_path / "part.geo")) == pytest.approx(1)


def test_the_child_is_light_and_no_rank_and_ends_with_its_session(tmp_path, monkeypatch):
    monkeypatch.setenv("PMI_RANK", "0")
    (tmp_path / "part.geo").write_text(UNIT)
    with Session(read_source(tmp_path / "part.geo")) as session:
        modules = session.call(eval, "set(__import__('sys').modules)", {})
        assert not modules & {"mpi4py", "dolfinx", "scipy", "numba"}
        assert session.call(os.getenv, "PMI_RANK") is None
        supervisor = psutil.Process(session.call(os.getppid))
    supervisor.wait(timeout=5)


def test_a_server_that_has_been_killed_is_started_again(tmp_path):
    launch.start()
    os.kill(launch._server[0], signal.SIGKILL)
    os.waitpid(launch._server[0], 0)
    assert size(loaded(tmp_path, UNIT)) == pytest.approx(1)


@pytest.fixture
def fresh_server():
    launch._stop()
    yield
    launch._stop()


def test_without_a_compiler_plain_paths_still_work(tmp_path, monkeypatch, fresh_server):
    monkeypatch.setattr(launch, "_overlay_library", lambda: None)
    assert size(loaded(tmp_path, UNIT + "// Save it;")) == pytest.approx(1)
    part = f'width = 3;\n{STRIP}Mesh 2;\nSave "{tmp_path}/main.geo";\n'
    main = "Include 'part.geo';\nExit;\nRectangle(2) = {5, 0, 0, 1, 1};\n"
    assert size(loaded(tmp_path, main, part=part)) == pytest.approx(3)
    assert (tmp_path / "main.geo").read_text() == main
    for script in ('Include StrCat("pa", "rt.geo");\n', 'Include "main_too.geo";\n'):
        with pytest.raises(InputError, match="a C compiler"):
            loaded(tmp_path, script, main_too=main)


def test_a_server_that_cannot_start_says_why(tmp_path, monkeypatch, fresh_server):
    (tmp_path / "gmsh.py").write_text("raise ImportError('libGLU is missing')")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(SolverError, match="libGLU is missing"):
        loaded(tmp_path, UNIT)


def test_a_compound_may_leave_a_small_surface_without_cells(tmp_path):
    script = """Point(1) = {0, 0, 0}; Point(2) = {1, 0, 0}; Point(3) = {1, 1, 0};
    Point(4) = {0, 1, 0}; Point(5) = {0.5, 0.5, 0}; Point(6) = {0.51, 0.5, 0};
    Point(7) = {0.5, 0.51, 0}; Line(1) = {1, 2}; Line(2) = {2, 3}; Line(3) = {3, 4};
    Line(4) = {4, 1}; Line(5) = {5, 6}; Line(6) = {6, 7}; Line(7) = {7, 5};
    Curve Loop(1) = {1:4}; Curve Loop(2) = {5:7}; Plane Surface(1) = {1, 2}; Plane Surface(2) = {2};
    Compound Surface{1, 2}; Mesh.MeshSizeMin = 0.3; Mesh.MeshSizeExtendFromBoundary = 0;"""
    assert size(loaded(tmp_path, script)) == pytest.approx(1)
