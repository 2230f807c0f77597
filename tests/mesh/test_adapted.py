"""Local refinement by longest edges, in 2D and 3D."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import CUBE, LSHAPE, hierarchy_of
from hypothesis import given, settings
from hypothesis import strategies as st

from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.adapted import Adapted, Stage
from mifem_dolfinx.mesh.geometry import load_geometry
from mifem_dolfinx.mesh.grading import has_reentrant_edge

GEOMETRIES = {2: hierarchy_of(LSHAPE).geometry, 3: hierarchy_of(CUBE).geometry}


def start(geometry):
    return Stage(geometry.coarsest, np.zeros(len(geometry.coarsest.cells)))


def towards(geometry, point, rounds):
    """Halves the cells that are nearest to a point, again and again."""
    stage = start(geometry)
    for _ in range(rounds):
        centres = stage.mesh.points[stage.mesh.cells].mean(axis=1)
        near = np.linalg.norm(centres - point, axis=1) < stage.mesh.cell_diameters
        stage = stage.deepened(stage.depths + near, geometry)
    return stage


def measure(mesh, group):
    simplices = mesh.cells[group.members] if group.dim == mesh.dim else group.members
    return sx.volumes(mesh.points[simplices]).sum()


def roundness(mesh):
    return sx.volumes(mesh.points[mesh.cells]) / mesh.cell_diameters**mesh.dim


@pytest.mark.parametrize("dim", [2, 3])
@settings(max_examples=10)
@given(seed=st.integers(0, 1000))
def test_any_refinement_is_conforming_and_keeps_the_groups(dim, seed):
    geometry, generator = GEOMETRIES[dim], np.random.default_rng(seed)
    stage = start(geometry)
    for _ in range(3):
        more = generator.choice([0, 1, dim], len(stage.depths), p=[0.9, 0.05, 0.05])
        stage = stage.deepened(stage.depths + more, geometry)
    coarse, fine = geometry.coarsest, stage.mesh
    facets = sx.facets_of(fine.cells)
    _, first, counts = np.unique(sx.labels(facets), return_index=True, return_counts=True)
    assert counts.max() == 2
    assert len(sx.rows_among(facets[first[counts == 1]], fine.boundary)) == np.sum(counts == 1)
    assert len(fine.boundary) == np.sum(counts == 1)
    assert np.exp2(-stage.depths).sum() == pytest.approx(len(coarse.cells))
    for before, after in zip(coarse.groups, fine.groups, strict=True):
        assert measure(fine, after) == pytest.approx(measure(coarse, before))


@pytest.mark.parametrize("dim", [2, 3])
def test_cells_keep_their_shape_however_small_they_get(dim):
    geometry = GEOMETRIES[dim]
    mesh = towards(geometry, [0.31, 0.47, 0.23][:dim], 12 * dim).mesh
    assert mesh.cell_diameters.min() < 1e-3
    assert len(mesh.cells) < 400 * 4**dim
    assert roundness(mesh).min() > roundness(geometry.coarsest).min() / 4


def test_flat_cells_get_rounder(tmp_path):
    (tmp_path / "strip.geo").write_text("""Point(1) = {0, 0, 0, 0.3}; Point(2) = {1, 0, 0, 0.3};
        Line(1) = {1, 2}; Extrude{0, 0.01, 0}{Line{1}; Layers{1};}
    """)
    geometry = load_geometry(tmp_path / "strip.geo")
    stage = start(geometry).halved(geometry).halved(geometry)
    assert np.median(roundness(stage.mesh)) > 1.9 * np.median(roundness(geometry.coarsest))


@pytest.mark.parametrize("shape", ["Disk(1) = {0, 0, 0, 1};", "Sphere(1) = {0, 0, 0, 1};"])
def test_new_points_lie_on_the_true_geometry(tmp_path, shape):
    (tmp_path / "round.geo").write_text(f'SetFactory("OpenCASCADE"); {shape} MeshSize{{:}} = 1;\n')
    geometry = load_geometry(tmp_path / "round.geo")
    mesh = towards(geometry, [0.6, 0.8, 0][: geometry.coarsest.dim], 7).mesh
    assert len(mesh.boundary) > len(geometry.coarsest.boundary) + 4
    radii = np.linalg.norm(mesh.points[mesh.boundary], axis=2)
    assert radii == pytest.approx(np.ones_like(radii), abs=1e-7)


@pytest.mark.parametrize("dim", [2, 3])
def test_the_steps_alone_give_the_same_level_and_its_coarser_grids(dim):
    geometry = GEOMETRIES[dim]
    stage, hierarchy = towards(geometry, [0.31, 0.47, 0.23][:dim], 12), Adapted(geometry, None)
    hierarchy.adapt(1, stage.steps)
    mesh = hierarchy.mesh(1)
    assert np.array_equal(mesh.cells, stage.mesh.cells)
    assert np.array_equal(mesh.points, stage.mesh.points)

    # Every grid holds the linear functions, and the last is level 0.
    linear = np.zeros(len(mesh.points))
    linear[: len(geometry.coarsest.points)] = geometry.coarsest.points.sum(axis=1)
    for step in reversed(hierarchy.interpolations(1)):
        linear = step @ linear
    assert linear == pytest.approx(mesh.points.sum(axis=1))


def test_a_reentrant_edge_is_told_from_the_edges_of_a_convex_body():
    cube = GEOMETRIES[3].coarsest
    cells = cube.cells[~cube.inside("probe")]
    facets = sx.facets_of(cells)
    _, first, counts = np.unique(sx.labels(facets), return_index=True, return_counts=True)
    assert has_reentrant_edge(replace(cube, cells=cells, boundary=facets[first[counts == 1]]))
    assert not has_reentrant_edge(cube)


@pytest.mark.parametrize("thin", ["cells", "metric"])
def test_needles_are_halved_without_angles_near_180_degrees(tmp_path, thin):
    height, metric = (1e-3, None) if thin == "cells" else (1, np.diag([1, 1e-3]))
    (tmp_path / "strip.geo").write_text(f"""SetFactory("OpenCASCADE");
        Rectangle(1) = {{0, 0, 0, 1, {height}}};
        Transfinite Curve{{:}} = 4; Transfinite Surface{{1}};
    """)
    geometry = load_geometry(tmp_path / "strip.geo")
    stage = Stage(geometry.coarsest, np.zeros(len(geometry.coarsest.cells)))
    for _ in range(3):
        stage = stage.deepened(stage.depths + (np.arange(len(stage.depths)) == 5), geometry, metric)
    squares = (
        np.sort(sx.edge_lengths(stage.mesh.points[stage.mesh.cells] * [1, 1e-3 / height])) ** 2
    )
    assert len(squares) > 18
    assert np.all(squares[:, 2] <= 1.01 * (squares[:, 0] + squares[:, 1]))
