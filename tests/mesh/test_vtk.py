"""VTK's formats as VTK itself writes them, and which of their arrays are tags."""

from mpi4py import MPI

import meshio
import numpy as np
import pytest
from dolfinx import io
from helpers import torsion_problem
from test_formats import BARS, NAMES, ROUND, measures, outer_radii, written
from vtkmodules.util.numpy_support import numpy_to_vtk
from vtkmodules.vtkCommonCore import vtkStringArray
from vtkmodules.vtkIOLegacy import vtkUnstructuredGridReader, vtkUnstructuredGridWriter
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridWriter

from mifem_dolfinx import InputError, estimate
from mifem_dolfinx.commands.mesh import export_levels
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.geometry import load_geometry
from mifem_dolfinx.mesh.grids import Grid, write_vtu
from mifem_dolfinx.options import MeshOptions

SQUARE = np.array([[0.0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]])
HALVES = np.array([[0, 1, 2], [0, 2, 3]])


def read(path):
    return load_geometry(path).coarsest


def through_vtu(folder, points, cells, **arrays):
    cell_data = {name: [np.array(values)] for name, values in arrays.items()}
    meshio.Mesh(points, cells, cell_data=cell_data).write(folder / "mesh.vtu")
    return read(folder / "mesh.vtu")


@pytest.mark.parametrize(
    ("suffix", "settings"),
    [
        ("vtu", {"DataMode": 0}),
        ("vtu", {"DataMode": 1, "CompressorType": 0, "ByteOrder": 0}),
        ("vtu", {"DataMode": 2, "BlockSize": 64}),
        ("vtu", {"EncodeAppendedData": False, "CompressorType": 3, "HeaderType": 64}),
        ("vtu", {"EncodeAppendedData": False, "CompressorType": 0}),
        *(("vtk", {"FileType": kind, "FileVersion": v}) for kind in (1, 2) for v in (42, 51)),
    ],
)
def test_every_encoding_of_vtk_with_names_in_the_field_data(tmp_path, suffix, settings):
    reader = vtkUnstructuredGridReader()
    reader.SetFileName(written(tmp_path, "gmsh.vtk", BARS["prisms"]))
    reader.Update()
    grid = reader.GetOutput()
    arrays = {"u of x": (grid.GetPointData(), np.ones((grid.GetNumberOfPoints(), 3)))}
    for name, pair in zip(NAMES, [(1, 3), (2, 3), (3, 2), (4, 2)], strict=True):
        arrays[name] = grid.GetFieldData(), np.array(pair)
    for name, (owner, values) in arrays.items():
        array = numpy_to_vtk(values, deep=True)
        array.SetName(name)
        array.SetComponentName(0, "first")  # which makes METADATA
        owner.AddArray(array)
    remark = vtkStringArray()
    remark.SetName("remark")
    remark.InsertNextValue("a bar " * 20)
    grid.GetFieldData().AddArray(remark)
    writer = vtkXMLUnstructuredGridWriter() if suffix == "vtu" else vtkUnstructuredGridWriter()
    for name, value in settings.items():
        getattr(writer, f"Set{name}")(value)
    writer.SetInputData(grid)
    writer.SetFileName(tmp_path / f"bar.{suffix}")
    writer.Write()
    assert measures(read(tmp_path / f"bar.{suffix}"), NAMES) == pytest.approx([1, 2, 1, 1, 14])


@pytest.mark.parametrize(
    ("shape", "order"), [("tetrahedra", 2), ("hexahedra", 2), ("tetrahedra", 3)]
)
def test_the_lagrange_cells_of_dolfinx(tmp_path, shape, order):
    msh = written(tmp_path, "gmsh.msh", f"{ROUND[shape]} Mesh.ElementOrder = {order};")
    with io.VTKFile(MPI.COMM_SELF, tmp_path / "rod.pvd", "w") as file:
        file.write_mesh(io.gmsh.read_from_msh(msh, MPI.COMM_SELF).mesh)
    for path in (*tmp_path.glob("*.vtu"), *tmp_path.glob("*.pvtu")):
        assert outer_radii(read(path)) == pytest.approx(outer_radii(read(msh)))


def test_only_arrays_with_a_name_for_tags_give_numbers(tmp_path):
    def labels(**arrays):
        return [
            g.label for g in through_vtu(tmp_path, SQUARE, {"triangle": HALVES}, **arrays).groups
        ]

    results = {"u": [1.0, 2.0], "material_density": [1.0, 2.0], "gmsh:geometrical": [8, 9]}
    assert labels(MaterialIDs=[0, 1], **results) == ["surface 0", "surface 1"]
    assert labels(region=[1.0, 2.0], CellEntityIds=[1, 2]) == ["surface 1", "surface 2"]
    assert labels(region=[1, 1], layer=[1, 2]) == ["layer=1", "region=1", "layer=2"]
    mesh = through_vtu(tmp_path, SQUARE, {"triangle": HALVES}, iterations=[3, 4])
    assert len(mesh.group("iterations=3", [2]).members) == 1
    with pytest.raises(InputError, match=r"no group 3.*It has: iterations=3, iterations=4"):
        mesh.group(3, [2])


def test_the_regions_that_the_mesh_command_exports_are_read_back(tmp_path):
    write_vtu(tmp_path / "own.vtu", Grid(SQUARE, HALVES, {"sand": np.array([False, True])}))
    assert read(tmp_path / "own.vtu").inside("sand").tolist() == [False, True]


def test_an_exported_mesh_that_is_read_back_is_not_written_over(tmp_path):
    for name in ("level1.vtu", "fields.vtu"):
        write_vtu(tmp_path / name, Grid(SQUARE, HALVES, {}))
    with pytest.raises(InputError, match="is the mesh, and would be written over"):
        export_levels(
            torsion_problem(1, mesh=tmp_path / "level1.vtu"),
            MeshOptions(output=tmp_path, regular=True),
        )
    with pytest.raises(InputError, match="is the mesh, and would be written over"):
        estimate(torsion_problem(1, mesh=tmp_path / "fields.vtu"), rtol=0.1, output=tmp_path)


def test_the_pieces_of_a_parallel_grid_are_joined_and_not_read_alone(tmp_path):
    for n, half in enumerate(HALVES):
        meshio.Mesh(SQUARE[half], {"triangle": [[0, 1, 2]]}).write(tmp_path / f"p{n}.vtu")
    (tmp_path / "all.pvtu").write_text("""<VTKFile type="PUnstructuredGrid"><PUnstructuredGrid>
        <Piece Source="p0.vtu"/><Piece Source="p1.vtu"/></PUnstructuredGrid></VTKFile>""")
    mesh = read(tmp_path / "all.pvtu")
    assert (len(mesh.points), len(mesh.boundary), mesh.notes) == (4, 4, ())
    with pytest.raises(InputError, match=r'one of 2 pieces of a mesh. Give "all.pvtu"'):
        read(tmp_path / "p1.vtu")


def test_cells_that_touch_without_sharing_nodes(tmp_path):
    apart = SQUARE[HALVES].reshape(-1, 3) + 1e-9 * np.arange(6)[:, None] * [1, 1, 0]
    mesh = through_vtu(tmp_path, apart, {"triangle": np.arange(6).reshape(2, 3)})
    assert (len(mesh.boundary), "were joined" in mesh.notes[0]) == (4, True)
    slit = through_vtu(tmp_path, SQUARE[[0, 1, 2, 3, 0]], {"triangle": [[0, 1, 2], [4, 2, 3]]})
    assert "2 nodes coincide with others, as at (0, 0)" in slit.notes[0]
    sliver = np.array([[0, 0, 0], [1, 0, 0], [0.5, 1e-5, 0]])
    assert through_vtu(tmp_path, sliver, {"triangle": [[0, 1, 2]]}).notes == ()
    points = np.vstack([SQUARE, [0.5, 0.5, 0]])
    assert "1 of 5 nodes" in through_vtu(tmp_path, points, {"triangle": HALVES}).notes[0]
    with pytest.raises(InputError, match=r"not conforming: the node at \(0.5, 0.5\) hangs"):
        through_vtu(tmp_path, points, {"triangle": [[0, 1, 2], [0, 4, 3], [4, 2, 3]]})


def test_polygons_and_nodes_in_an_unknown_order_are_refused(tmp_path):
    with pytest.raises(InputError, match="it has polygons"):
        through_vtu(tmp_path, np.vstack([SQUARE, [-1, 0.5, 0]]), {"polygon": [range(5)]})
    points = np.vstack([SQUARE[:3], SQUARE[sx.EDGES[2]].mean(axis=1)])
    with pytest.raises(InputError, match="an order that is not known"):
        through_vtu(tmp_path, points, {"triangle6": [range(6)]})


def test_polygonal_data_with_lines_as_sides(tmp_path):
    (tmp_path / "poly.vtk").write_text(
        "# vtk DataFile Version 2.0\n\nASCII\nDATASET POLYDATA\nPOINTS 4 float\n"
        "0 0 0 1 0 0 1 1 0 0 1 0\nLINES 1 4\n3 0 1 2\nPOLYGONS 1 5\n4 0 1 2 3\n"
        "CELL_DATA 2\nSCALARS tags int\nLOOKUP_TABLE default\n1 2\n"
    )
    groups = read(tmp_path / "poly.vtk").groups
    assert [(g.label, len(g.members)) for g in groups] == [("curve 1", 2), ("surface 2", 2)]
