"""What is peculiar to Exodus and to Medit."""

import numpy as np
import pytest
import writers
from test_formats import BARS, NAMES, ROUND, measures, written
from vtkmodules.vtkIOExodus import vtkExodusIIWriter
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader

from mifem_dolfinx import InputError
from mifem_dolfinx.mesh.geometry import load_geometry

SQUARE = {
    "coord": np.array([[0.0, 1, 1, 0], [0, 0, 1, 1], [0, 0, 0, 0]]),
    "eb_prop1": np.array([5, 10]),  # the first block is empty
    "connect2": np.array([[1, 2, 3], [1, 3, 4]]),
    "ss_prop1": np.array([1]),
    "ns_prop1": np.array([1, 2]),
    "node_ns1": np.array([3, 4]),
    "node_ns2": np.array([2, 3]),
}
MEDIT = """# by hand
MeshVersionFormatted 1 Dimension 2
Identifier "Edges of a square"
Vertices 4
0 0 1  1.0E+00 0 1  1 1 1  0 1 1
Corners 1 1
Triangles 2
1 2 3 0  1 3 4 7
Edges 1
4 1 3
End"""


def read(path):
    return load_geometry(path).coarsest


@pytest.mark.parametrize("shape", ["tetrahedra", "prisms", "hexahedra"])
def test_curved_cells_as_the_exodus_library_writes_them(tmp_path, shape):
    script = ROUND[shape] + "Mesh.ElementOrder = 2; Mesh.SecondOrderIncomplete = 1;"
    reader, writer = vtkUnstructuredGridReader(), vtkExodusIIWriter()
    reader.SetFileName(written(tmp_path, "gmsh.vtk", script))
    writer.SetInputConnection(reader.GetOutputPort())
    writer.SetFileName(tmp_path / "rod.g")
    writer.SetStoreDoubles(1)
    writer.Write()
    assert read(tmp_path / "rod.g").bulges == pytest.approx(read(tmp_path / "gmsh.vtk").bulges)


def test_cubit_counts_the_edges_of_triangles_in_space_from_3(tmp_path):
    (tmp_path / "bar.geo").write_text(BARS["triangles"])
    writers.as_exodus(tmp_path / "bar.geo", tmp_path / "bar.exo", first_side=3)
    assert measures(read(tmp_path / "bar.exo"), NAMES) == pytest.approx([1, 2, 1, 1, 8])


@pytest.mark.parametrize(("element", "centre"), [(1, [0.5, 0]), (2, [0, 0.5])])
def test_side_sets_blocks_and_node_sets_are_numbered_apart(tmp_path, element, centre):
    sides = {"elem_ss1": np.array([element]), "side_ss1": np.array([3])}  # on the boundary
    sides |= {"eb_prop1": np.array([5, 10, 1]), "connect3": np.array([[1, 3]])}
    kinds = {"connect2": "TRI3", "connect3": "BAR2"}
    writers.write_netcdf(tmp_path / "a.ex2", SQUARE | sides, kinds)
    mesh = read(tmp_path / "a.ex2")
    assert mesh.inside(10).all()
    centres = {1: centre, "block 1": [0.5, 0.5], "nodeset 1": [0.5, 1], 2: [1, 0.5]}
    for name, place in centres.items():
        assert mesh.points[mesh.group(name, [1]).members].mean(axis=1).tolist() == [place]


def test_polygons_of_exodus_are_refused(tmp_path):
    writers.write_netcdf(tmp_path / "a.e", SQUARE, {"connect2": "nsided"})
    with pytest.raises(InputError, match="it has polygons"):
        read(tmp_path / "a.e")


def test_a_typed_medit_file(tmp_path):
    (tmp_path / "a.mesh").write_text(MEDIT, "utf-8-sig", newline="\r\n")
    labels = [group.label for group in read(tmp_path / "a.mesh").groups]
    assert labels == ["curve 3", "surface 0", "surface 7"]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (MEDIT.replace("Triangles 2", "Triangles 3"), "3 Triangles need 12 numbers, and it has 8"),
        (MEDIT.replace("Triangles 2", "Triangles 1"), "1 Triangles need 4 numbers"),
        (MEDIT.replace("3 4 7", "3 5 7"), "a node that is not among its 4"),
        (MEDIT.replace("1.0E+00", "nan"), "not finite"),
        (MEDIT.replace("Triangles", "TrianglesP3"), "order 3 or more"),
        (MEDIT.removesuffix("End"), "truncated"),
        ("MFEM mesh v1.0\n", "a mesh of MFEM"),
    ],
)
def test_what_is_wrong_with_a_medit_file_is_named(tmp_path, text, cause):
    (tmp_path / "a.mesh").write_text(text)
    with pytest.raises(InputError, match=cause):
        read(tmp_path / "a.mesh")
