from dataclasses import replace

import gmsh
import numpy as np
import pytest
import ufl
from dolfinx import fem
from helpers import (
    CUBE,
    LSHAPE,
    SQUARE,
    TORSION,
    assert_holds,
    hierarchy_of,
    slope,
    torsion_problem,
    values_on,
)

import mifem_dolfinx as mifem
from mifem_dolfinx import InputError
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.mesh.geometry import load_geometry
from mifem_dolfinx.mesh.simplices import edge_lengths, facets_of, labels
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.solve.domain import Domain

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
    return torsion_problem(1, mesh=tmp_path / "plate.geo")


def domain(mesh):
    return Domain(TaggedMesh(mesh, curved=False), 1, np.empty(0), Inputs(torsion_problem(1), mesh))


def moment(mesh, group):
    """∫ x over a group."""
    on = domain(mesh)
    measure = on.measure(group)
    x = ufl.avg(on.x[0]) if measure.integral_type() == "interior_facet" else on.x[0]
    return fem.assemble_scalar(on.subdomains.compile(x * measure))


@pytest.mark.parametrize("level", range(5))
def test_square_has_congruent_triangles_and_keeps_its_groups(level):
    mesh = hierarchy_of(SQUARE).mesh(level)
    assert len(mesh.cells) == 2 ** (2 * level + 3)
    sides = np.sort(edge_lengths(mesh.points[mesh.cells]), axis=1) * 2 ** (level + 1)
    assert np.allclose(sides, [1, 1, 2**0.5], rtol=1e-14)
    assert len(diagonal := mesh.group("diagonal", [1]).members) == 2 ** (level + 1)
    assert np.all(mesh.points[diagonal].sum(axis=2) == 1)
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
        facets = facets_of(mesh.cells)
        ends = mesh.points[facets[np.bincount(labels(facets))[labels(facets)] == 1]]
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


@pytest.mark.parametrize("changes", [{}, {"grade_towards": [[1, 0]]}, {"refinement": "remesh"}])
def test_overlapping_groups_survive_on_an_unstructured_mesh(plate, changes):
    mesh = hierarchy_of(replace(plate, **changes)).mesh(3)
    moments = [moment(mesh, group) for group in ("all", "right", "seam", "rim")]
    assert moments == pytest.approx([2, 1.5, 1, 3.5], rel=1e-12)


@pytest.mark.parametrize("problem", [SQUARE, LSHAPE, CUBE], ids=lambda problem: problem.name)
def test_interpolation_reproduces_linear_functions(problem):
    hierarchy = hierarchy_of(problem)
    for level, interpolation in zip((3, 2, 1), hierarchy.interpolations(3), strict=True):
        coarse, fine = hierarchy.mesh(level - 1), hierarchy.mesh(level)
        assert np.allclose(interpolation @ coarse.points, fine.points, atol=1e-14)
        assert np.allclose(interpolation.sum(axis=1), 1, atol=1e-14)


def test_a_group_that_cannot_be_integrated_over_is_named(plate):
    mesh = domain(hierarchy_of(plate).mesh(0))
    with pytest.raises(InputError, match=r"no group .sean.*Did you mean .seam"):
        mesh.measure("sean")
    with pytest.raises(InputError, match=r"mixed. lies partly on the boundary"):
        mesh.measure("mixed")


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "no such file"),
        ("Point(1) = ;", "rejects"),
        ("Point(1) = {0, 0, 0};\n", "needs a surface"),
    ],
)
def test_a_bad_geometry_is_named(tmp_path, text, cause):
    if text is not None:
        (tmp_path / "bad.geo").write_text(text)
    with pytest.raises(InputError, match=f"bad.geo.*{cause}"):
        load_geometry(tmp_path / "bad.geo")


def test_a_callers_gmsh_session_is_left_alone():
    gmsh.initialize(interruptible=False)
    try:
        gmsh.model.add("theirs")
        gmsh.model.geo.addPoint(1, 2, 3)
        gmsh.model.geo.synchronize()
        gmsh.option.setNumber("Mesh.ElementOrder", 2)
        assert len(load_geometry(SQUARE.mesh).coarsest.cells) == 8
        assert gmsh.model.getCurrent() == "theirs"
        assert gmsh.model.getEntities() == [(0, 1)]
        assert gmsh.option.getNumber("Mesh.ElementOrder") == 2
    finally:
        gmsh.finalize()


def test_the_cube_keeps_one_shape_and_its_sides():
    mesh = hierarchy_of(CUBE).mesh(3)
    sides = np.sort(edge_lengths(mesh.points[mesh.cells]), axis=1) * 16
    assert np.allclose(sides**2, [1, 1, 1, 2, 2, 3], rtol=1e-13)
    moments = [moment(mesh, group) for group in ("probe", "right", "top", "boundary")]
    assert moments == pytest.approx([3 / 32, 1, 1 / 2, 3], rel=1e-12)


@pytest.mark.parametrize("degree", [1, 2, 3])
def test_a_corner_is_graded_for_its_angle_and_the_degree(degree):
    grading = hierarchy_of(replace(LSHAPE, degree=degree)).grading
    assert grading.corners.tolist() == [[0, 0]]
    assert grading.exponents == pytest.approx([1 - 2 / 3 / degree])
    assert hierarchy_of(replace(SQUARE, degree=degree)).grading is None


def test_a_change_of_boundary_condition_on_a_straight_side_is_graded(plate):
    # There u is like √r. At the other end of "rim", on a right angle, it is smooth.
    grading = hierarchy_of(replace(plate, dirichlet={"rim": 0})).grading
    assert (grading.corners.tolist(), grading.exponents.tolist()) == (
        [[1, 0]],
        [pytest.approx(0.5)],
    )


@pytest.mark.slow
@pytest.mark.parametrize(("degree", "refinement"), [(2, "nested"), (1, "remesh")])
def test_grading_keeps_the_elements_rate_on_the_lshape(degree, refinement):
    # ∫ u = 0.2140758036 for −Δu = 1 on this L-shape is its well-known energy. Uniform meshes
    # reach it like cells^(−2/3), and graded ones like cells^(−p), up to a logarithm.
    problem = torsion_problem(1, mesh=LSHAPE.mesh, degree=degree, refinement=refinement)
    levels, hierarchy = [2, 3, 4], hierarchy_of(problem)
    cells = [len(hierarchy.mesh(level).cells) for level in levels]
    errors = values_on(problem, levels).ravel() - 0.2140758036
    assert slope(cells, errors) == pytest.approx(-degree, rel=0.15)


@pytest.mark.slow
def test_a_large_mesh_is_level_0(tmp_path):
    (tmp_path / "fine.geo").write_text(
        'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1};'
        "Transfinite Curve{:} = 201; Transfinite Surface{1};"
    )
    result = mifem.estimate(torsion_problem(1, 1, mesh=tmp_path / "fine.geo"), rtol=2e-2)
    assert {index.cells for index in result.indices if index.level == 0} == {80_000}
    assert_holds(result, TORSION * np.log(3))
