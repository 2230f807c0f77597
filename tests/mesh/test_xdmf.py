"""XDMF as its several writers lay it out, and the files beside it."""

import sys

from mpi4py import MPI

import meshio
import numpy as np
import pytest
import writers
from dolfinx import fem, io
from dolfinx import mesh as dolfinx_mesh
from test_formats import BARS, NUMBERS, measures, written

from mifem_dolfinx import InputError
from mifem_dolfinx.mesh.geometry import load_geometry

POINTS = (
    '<Geometry GeometryType="XY"><DataItem Dimensions="4 2">0 0 1 0 1 1 0 1</DataItem></Geometry>'
)
CELLS = """<Topology TopologyType="Triangle" NumberOfElements="2" NodesPerElement="3">
    <DataItem Dimensions="2 3" NumberType="UInt" Format="XML">0 1 2 0 2 3</DataItem></Topology>"""
SIDES = """<Topology TopologyType="PolyLine" NumberOfElements="2" NodesPerElement="2">
    <DataItem Dimensions="2 2" NumberType="UInt" Format="XML">3 0 1 2</DataItem></Topology>"""
REFERENCE = '<Geometry Reference="XML">/Xdmf/Domain/Grid/Geometry</Geometry>'


def tags(values, name="f"):
    return f"""<Attribute Name="{name}" AttributeType="Scalar" Center="Cell">
        <DataItem Dimensions="2 1" NumberType="UInt" Format="XML">{values}</DataItem></Attribute>"""


def xdmf(path, *grids):
    text = "".join(f'<Grid Name="grid {n}">{grid}</Grid>' for n, grid in enumerate(grids))
    path.write_text(f'<Xdmf Version="3.0"><Domain>{text}</Domain></Xdmf>')
    return path


def read(path):
    return load_geometry(path).coarsest


def labels(path):
    return [group.label for group in read(path).groups]


def test_legacy_fenics_refers_to_the_geometry_and_leaves_untagged_facets_huge(tmp_path):
    grids = CELLS + POINTS, CELLS + REFERENCE + tags("0 7"), SIDES + POINTS + tags(f"5 {2**64 - 1}")
    assert labels(xdmf(tmp_path / "a.xdmf", *grids)) == ["curve 5", "surface 0", "surface 7"]


def test_the_numbers_of_two_arrays_are_not_merged(tmp_path):
    grids = CELLS + POINTS, SIDES + tags("1 2", "walls"), SIDES + tags("2 3", "wells")
    mesh = read(xdmf(tmp_path / "a.xdmf", *grids))
    assert mesh.points[mesh.group(1, [1]).members][..., 0].tolist() == [[0, 0]]
    assert mesh.points[mesh.group("wells=2", [1]).members][..., 0].tolist() == [[0, 0]]
    with pytest.raises(InputError, match='Write "curve walls=2" or "curve wells=2"'):
        mesh.group(2, [1])


def test_two_meshes_in_one_file_and_tags_alone_are_refused(tmp_path):
    with pytest.raises(InputError, match='more than one mesh: the grid "grid 1"'):
        read(xdmf(tmp_path / "a.xdmf", CELLS + POINTS, CELLS + POINTS.replace("1 1", "2 2")))
    with pytest.raises(InputError, match="holds tags, but not the nodes"):
        read(xdmf(tmp_path / "b.xdmf", SIDES + tags("1 2")))


def test_a_file_of_tags_is_taken_only_if_it_has_to_be_the_meshs(tmp_path):
    mesh = xdmf(tmp_path / "plate.xdmf", CELLS + POINTS)
    xdmf(tmp_path / "mt.xdmf", SIDES + POINTS.replace("1 1", "2 2") + tags("1 1"))  # other nodes
    xdmf(tmp_path / "ft.xdmf", SIDES.replace("3 0", "3 1") + POINTS + tags("2 2"))  # other facets
    xdmf(tmp_path / "facets.xdmf", SIDES + tags("3 3"))  # no nodes to tell by
    xdmf(tmp_path / "plate2.xdmf", CELLS + POINTS)
    xdmf(tmp_path / "plate2_facets.xdmf", SIDES + POINTS + tags("4 4"))
    assert labels(mesh) == []
    xdmf(tmp_path / "mf.xdmf", SIDES + POINTS + tags("5 5"))
    assert labels(mesh) == ["curve 5"]
    assert read(mesh).notes == ('the facet tags were read from "mf.xdmf", beside the mesh.',)
    xdmf(tmp_path / "boundaries.xdmf", SIDES + POINTS + tags("6 6"))
    assert labels(mesh) == []
    assert '"boundaries.xdmf" and "mf.xdmf" each hold facet tags' in read(mesh).notes[0]
    xdmf(tmp_path / "plate_facets.xdmf", SIDES + tags("7 7"))
    xdmf(tmp_path / "plate_subdomains.xdmf", CELLS + POINTS + tags("8 8"))
    assert labels(mesh) == ["curve 7", "surface 8"]
    (tmp_path / "plate_facets.xdmf").write_text("<Xdmf")
    assert labels(mesh) == ["surface 8"]
    assert any('"plate_facets.xdmf": it is truncated' in note for note in read(mesh).notes)


def test_a_file_of_tags_may_hold_the_mesh_with_other_numbers(tmp_path):
    mesh = xdmf(tmp_path / "domain.xdmf", CELLS + POINTS)
    turned = POINTS.replace("0 0 1 0 1 1 0 1", "1 1 0 1 0 0 1 0")
    xdmf(tmp_path / "subdomains.xdmf", CELLS + turned, CELLS + tags("1 2"), SIDES + tags("3 4"))
    mesh = read(mesh)
    assert mesh.points[mesh.group(3, [1]).members][..., 0].tolist() == [[1, 1]]
    assert mesh.points[mesh.cells[mesh.inside(1)]][..., 0].sum() == 1


def test_functions_beside_the_mesh_are_no_tags(tmp_path):
    square = dolfinx_mesh.create_unit_square(MPI.COMM_SELF, 2, 2)
    with io.XDMFFile(MPI.COMM_SELF, tmp_path / "u.xdmf", "w") as file:
        file.write_mesh(square)
        for time, element in enumerate([("DG", 0), ("P", 1)]):
            file.write_function(fem.Function(fem.functionspace(square, element)), time)
    mesh = read(tmp_path / "u.xdmf")
    assert (len(mesh.cells), mesh.groups) == (8, ())


def test_a_file_that_two_ranks_wrote(tmp_path, python):
    script = """if True:
        from mpi4py import MPI
        from dolfinx import io
        data = io.gmsh.read_from_msh("gmsh.msh", MPI.COMM_WORLD)
        with io.XDMFFile(MPI.COMM_WORLD, "two.xdmf", "w") as file:
            file.write_mesh(data.mesh)
            file.write_meshtags(data.cell_tags, data.mesh.geometry)
            file.write_meshtags(data.facet_tags, data.mesh.geometry)
    """
    written(tmp_path, "gmsh.msh", BARS["hexahedra"])
    assert python("-c", script, ranks=2, cwd=tmp_path).returncode == 0
    assert measures(read(tmp_path / "two.xdmf"), NUMBERS) == pytest.approx([1, 2, 1, 1, 14])


def test_dolfinxs_own_files_need_no_h5py_and_the_others_name_it(tmp_path, monkeypatch, capfd):
    path = written(tmp_path, "dolfinx.xdmf", BARS["triangles"])
    netcdf = written(tmp_path, "netcdf4.e", BARS["triangles"])
    monkeypatch.setitem(sys.modules, "h5py", None)  # as if it were not installed
    capfd.readouterr()
    assert measures(read(path), NUMBERS) == pytest.approx([1, 2, 1, 1, 8])
    with pytest.raises(InputError, match="NetCDF-4, which needs the library h5py"):
        read(netcdf)
    path.write_text(path.read_text().replace("/Values", "/Lost"))
    with pytest.raises(InputError, match=r'"dolfinx.h5": it has no dataset'):
        read(path)
    path.with_suffix(".h5").write_bytes(path.with_suffix(".h5").read_bytes()[:3000])
    with pytest.raises(InputError, match=r'"dolfinx.h5": it is truncated'):
        read(path)
    assert capfd.readouterr() == ("", "")


@pytest.mark.slow
def test_h5py_works_beside_the_hdf5_of_petsc_in_a_new_process(tmp_path, mifem_command):
    written(tmp_path, "tutorial.xdmf", BARS["triangles"])
    done = mifem_command("mesh tutorial.xdmf", cwd=tmp_path, PYTHONWARNINGS="error::UserWarning")
    assert done.returncode == 0, done.stderr
    assert 'read from "mt.xdmf"' in done.stderr + done.stdout


@pytest.mark.parametrize("data_format", ["XML", "Binary"])
def test_meshios_other_encodings(tmp_path, data_format):
    (tmp_path / "bar.geo").write_text(BARS["prisms"])
    writers.by_meshio(tmp_path / "bar.geo", tmp_path / "bar.xdmf", data_format=data_format)
    assert measures(read(tmp_path / "bar.xdmf"), NUMBERS) == pytest.approx([1, 2, 1, 1, 14])


def test_a_time_series_of_meshio(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)  # where meshio puts the data
    with meshio.xdmf.TimeSeriesWriter("u.xdmf") as series:
        series.write_points_cells(np.eye(3)[:, :2], [("triangle", np.array([[0, 1, 2]]))])
        series.write_data(0, cell_data={"steps": [np.array([3])]})
    assert labels(tmp_path / "u.xdmf") == []
