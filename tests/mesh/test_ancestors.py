"""Cell means from polynomials on ancestors, against closed forms."""

from dataclasses import replace
from math import factorial

import numpy as np
import pytest
from helpers import CUBE, LSHAPE, SQUARE, hierarchy_of
from scipy.linalg import expm

from mifem_dolfinx.mesh.ancestors import ancestors_of
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.projection import on_common_ancestors, smooth_means
from mifem_dolfinx.mesh.refine import refine_uniformly


def refined(problem, times):
    mesh = hierarchy_of(problem).mesh(0)
    for _ in range(times):
        mesh = refine_uniformly(mesh).fine
    return mesh


def wave(k):
    return lambda places: np.cos(np.tensordot(k, places.x, 1))


def mean_of_a_wave(k, simplex):
    """By Hermite–Genocchi, the mean of exp(z) for a linear z is d! times its divided difference."""
    size = len(simplex)
    return factorial(size - 1) * expm(np.diag(1j * simplex @ k) + np.eye(size, k=1))[0, -1].real


@pytest.mark.parametrize(
    ("problem", "times", "k", "generations", "tolerance"),
    [
        (SQUARE, 5, [3, -4], 4, 1e-9),
        (SQUARE, 5, [7, -9], 3, 1e-9),
        (LSHAPE, 5, [1, 2], 4, 1e-9),
        (CUBE, 3, [0.3, 0.5, -0.4], 3, 1e-7),
        (CUBE, 3, [3, 3.5, -2.5], 2, 1e-7),
    ],
)
def test_the_means_of_a_wave_are_exact(problem, times, k, generations, tolerance):
    mesh = refined(problem, times)
    cells = Cells.of(mesh)[np.random.default_rng(0).permutation(len(mesh.cells))]
    assert on_common_ancestors([wave(k)], cells)[0].generations == generations
    (means,) = smooth_means([wave(k)], cells)
    exact = [mean_of_a_wave(k, simplex) for simplex in cells[::37].vertices]
    assert means[::37, 0] == pytest.approx(exact, abs=tolerance)


@pytest.mark.parametrize(
    "field",
    [
        wave([60, 45]),
        lambda places: np.abs(places.x[0] - 0.3),
        lambda places: 1 + np.exp(-((places.x[0] - 0.3) ** 2 + (places.x[1] - 0.6) ** 2) / 1e-4),
    ],
    ids=["short waves", "a kink", "a spot of a cell's size"],
)
def test_one_field_that_is_no_polynomial_rules_the_ancestors_out(field):
    cells, smooth = Cells.of(refined(SQUARE, 5)), wave([1, 1])
    assert on_common_ancestors([smooth, field], cells) is None
    assert on_common_ancestors([field, smooth], cells) is None


def test_a_field_may_differ_between_regions():
    mesh = refined(SQUARE, 5)
    cells, k = Cells.of(mesh), [3, -4]

    def field(places):
        return (1 + places.inside("probe")) * wave(k)(places)

    assert on_common_ancestors([field], cells) is not None
    (means,) = smooth_means([field], cells)
    exact = [mean_of_a_wave(k, simplex) for simplex in cells[::37].vertices]
    assert means[::37, 0] == pytest.approx((1 + mesh.inside("probe")[::37]) * exact, abs=2e-9)


def test_a_region_that_divides_the_descendants_of_a_cell_rules_it_out():
    mesh = refined(SQUARE, 5)
    for cells, generations in {256: [4, 3], 64: [3], 63: []}.items():
        tagged = replace(mesh, groups=(Group(2, 1, "spot", np.arange(cells)),))
        assert [a.generations for a in ancestors_of(Cells.of(tagged))] == generations


def test_only_a_whole_uniform_refinement_has_ancestors():
    mesh = refined(SQUARE, 5)
    assert [a.generations for a in ancestors_of(Cells.of(mesh))] == [4, 3]
    assert [a.generations for a in ancestors_of(Cells.of(refined(SQUARE, 3)))] == [3]
    moved = mesh.points.copy()
    moved[-1] += 1e-10
    others = [replace(mesh, points=moved), replace(mesh, cells=np.roll(mesh.cells, 4, axis=0))]
    for other in [*others, refined(SQUARE, 2), hierarchy_of(LSHAPE).mesh(5)]:
        assert ancestors_of(Cells.of(other)) == []
    assert ancestors_of(Cells.of(mesh)[:512]) == []
