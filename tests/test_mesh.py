import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from support import hierarchy_of, slope

from mifem_dolfinx import InputError
from mifem_dolfinx.mesh.geometry import triangulate
from mifem_dolfinx.mesh.grading import Grading, edge_lengths
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.problem.builtin import LSHAPE, SQUARE
from mifem_dolfinx.solve.forms import compile_form

PLATE = """
Point(1) = {0, 0, 0, 0.7}; Point(2) = {1, 0, 0, 0.7}; Point(3) = {2, 0, 0, 0.7};
Point(4) = {2, 1, 0, 0.7}; Point(5) = {1, 1, 0, 0.7}; Point(6) = {0, 1, 0, 0.7};
For i In {1:6}
  Line(i) = {i, i % 6 + 1};
EndFor
Line(7) = {2, 5};
Curve Loop(1) = {1, 7, 5, 6}; Curve Loop(2) = {2, 3, 4, -7};
Plane Surface(1) = {1}; Plane Surface(2) = {2};
Physical Surface("all") = {1, 2}; Physical Surface("right") = {2};
Physical Curve("seam") = {7}; Physical Curve("rim") = {2, 3}; Physical Curve("mixed") = {1, 7};
"""


@pytest.fixture
def plate(tmp_path):
    (tmp_path / "plate.geo").write_text(PLATE)
    return triangulate(tmp_path / "plate.geo")


def moment(mesh, group):
    """∫ x over a group."""
    measure = mesh.measure(group)
    x = ufl.avg(mesh.x[0]) if measure.integral_type() == "interior_facet" else mesh.x[0]
    return fem.assemble_scalar(compile_form(x * measure))


@pytest.mark.parametrize("level", range(5))
def test_square_has_congruent_triangles_and_keeps_its_groups(level):
    mesh = hierarchy_of(SQUARE).mesh(level)
    assert len(mesh.cells) == 2 ** (2 * level + 3)
    sides = np.sort(edge_lengths(mesh.points[mesh.cells]), axis=1) * 2 ** (level + 1)
    assert np.allclose(sides, [1, 1, 2**0.5], rtol=1e-14)
    assert len(mesh.groups["diagonal"].entities) == 2 ** (level + 1)
    assert np.all(mesh.points[mesh.simplices(*mesh.groups["diagonal"])].sum(axis=2) == 1)
    assert moment(mesh, "diagonal") == pytest.approx(2**-0.5, rel=1e-13)
    assert moment(mesh, "probe") == pytest.approx(3 / 16, rel=1e-13)


def test_lshape_is_graded_by_bisection():
    hierarchy, levels = hierarchy_of(LSHAPE), np.arange(1, 9)
    widths = []
    for level in levels:
        mesh = hierarchy.mesh(level)
        triangles = mesh.points[mesh.cells]
        sides = np.sort(edge_lengths(triangles), axis=1)
        assert np.allclose(sides / sides[:, :1], [1, 1, 2**0.5], rtol=1e-12)
        # No hanging nodes: the facets with one cell add up to the perimeter.
        ends = mesh.points[mesh.simplices(1, mesh.boundary)]
        assert np.linalg.norm(ends[:, 0] - ends[:, 1], axis=1).sum() == pytest.approx(8)
        assert moment(mesh, "probe") == pytest.approx(1 / 16, rel=1e-12)
        assert moment(mesh, "domain") == pytest.approx(-1 / 2, rel=1e-12)
        assert 0.6 < len(mesh.cells) / hierarchy.expected_cells(level) < 1.1
        widths.append(
            np.max(sides[:, 2] / np.linalg.norm(triangles, axis=2).max(axis=1) ** (1 / 3))
        )
    assert slope(2.0**levels, widths) == pytest.approx(-2 / 3, abs=0.02)
    cells = [len(hierarchy.mesh(level).cells) for level in levels]
    assert slope(2.0**levels, cells) == pytest.approx(4 / 3, abs=0.1)


@pytest.mark.parametrize("grading", [None, Grading((1, 0), exponent=0.5, shrink=0.5)])
def test_overlapping_groups_survive_on_an_unstructured_mesh(plate, grading):
    mesh = Hierarchy(plate, grading).mesh(3)
    moments = [moment(mesh, group) for group in ("all", "right", "seam", "rim")]
    assert moments == pytest.approx([2, 1.5, 1, 3.5], rel=1e-12)


@pytest.mark.parametrize("problem", [SQUARE, LSHAPE], ids=lambda problem: problem.name)
def test_interpolation_reproduces_linear_functions(problem):
    hierarchy = hierarchy_of(problem)
    for level, interpolation in zip((3, 2, 1), hierarchy.interpolations(3), strict=True):
        coarse, fine = hierarchy.mesh(level - 1), hierarchy.mesh(level)
        assert np.allclose(interpolation @ coarse.points, fine.points, atol=1e-14)
        assert np.allclose(interpolation.sum(axis=1), 1, atol=1e-14)


def test_a_group_that_cannot_be_integrated_over_is_named(plate):
    mesh = Hierarchy(plate, None).mesh(0)
    with pytest.raises(InputError, match=r"no group 'sean'.*seam"):
        mesh.measure("sean")
    with pytest.raises(InputError, match="'mixed' lies partly on the boundary"):
        mesh.measure("mixed")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no such file"),
        ("Point(1) = ;", "rejects"),
        ("Point(1) = {0, 0, 0};\n", "no surface"),
    ],
)
def test_a_bad_geometry_is_named(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "bad.geo").write_text(text)
    with pytest.raises(InputError, match=f"bad.geo.*{cause}"):
        triangulate(tmp_path / "bad.geo")


def test_a_callers_gmsh_session_is_left_alone():
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("theirs")
        gmsh.model.geo.addPoint(1, 2, 3)
        gmsh.model.geo.synchronize()
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        assert len(triangulate(SQUARE.geometry).cells) == 8
        assert gmsh.model.getCurrent() == "theirs"
        assert gmsh.model.getEntities() == [(0, 1)]
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
    finally:
        gmsh.finalize()
