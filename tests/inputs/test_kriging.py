"""A conditioned field has the mean and the covariance of the kriging formulas."""

import numpy as np
import pytest
from helpers import CUBE, SQUARE, hierarchy_of
from scipy.special import ndtr

import mifem_dolfinx as mifem
from mifem_dolfinx.inputs import kriging
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.cells import Cells, Places
from mifem_dolfinx.mesh.locate import locate

X = np.array([[0.2, 0.3], [0.5, 0.5], [0.8, 0.2], [0.35, 0.8], [0.75, 0.7], [1.2, 0.5]])
VALUES, ERRORS = np.array([1.4, -1.4, 0.7, -0.7, 0.4, 1]), np.array([0, 0, 0, 0.3, 0.3, 0.1])
ELSEWHERE = np.array([[0.5, 0.5], [0.35, 0.8], [0.52, 0.45], [0.98, 0.5], [0.1, 0.9]])


def conditioned(points=X, values=VALUES, errors=ERRORS, problem=SQUARE, **field):
    columns = dict(zip("xyz", points.T, strict=False)) | {"value": values, "error": errors}
    mesh = hierarchy_of(problem).mesh(0)
    return Expansion(mifem.Coefficient(data=columns, **{"mean": 0} | field), mesh, key="random.K")


def moments(field, terms, points):
    """Returns the mean and the covariance at the points. The field is affine in its factors."""
    cells = Cells.of(field.mesh)
    places = Places(points.T[..., None], cells[locate(cells, points).cells])
    mean, *modes = field.values(range(terms + 1), places)[:, 0, :, 0]
    responses = field.factors(ndtr(np.eye(terms))) @ np.array(modes)
    return mean, responses.T @ responses


def simple_kriging(C, prior, points, measured=X, values=VALUES, errors=ERRORS):
    gain = np.linalg.solve(C(measured, measured) + np.diag(errors**2), C(measured, points)).T
    mean = prior(points) + gain @ (values - prior(measured))
    return mean, C(points, points) - gain @ C(measured, points)


def matern(lengths, smoothness):
    def C(a, b):
        r = np.sqrt(2 * smoothness) * np.linalg.norm((a[:, None] - b) / lengths, axis=-1)
        return 2 * np.exp(-r) * {0.5: 1, 1.5: 1 + r, 2.5: 1 + r + r**2 / 3}[smoothness]

    return C


@pytest.mark.parametrize(
    ("lengths", "smoothness"), [(0.3, 2.5), ([0.6, 0.2], 1.5), (0.4, 0.5), ([2, 0.3], 0.5)]
)
def test_the_moments_tend_to_those_of_simple_kriging(lengths, smoothness):
    covariance = mifem.Covariance(kind="matern", variance=2, length=lengths, smoothness=smoothness)
    field = conditioned(covariance=covariance, mean="x - 1")
    true = simple_kriging(matern(lengths, smoothness), lambda x: x[:, 0] - 1, ELSEWHERE)
    # A sample is u(x) less a weighted sum of u at the measurements, and the truncation cuts each.
    C = matern(lengths, smoothness)
    weights = np.linalg.solve(C(X, X) + np.diag(ERRORS**2), C(X, ELSEWHERE))
    gain = (1 + np.abs(weights).sum(axis=0).max()) ** 2
    for terms in (100, 1600):
        mean, found = moments(field, terms, ELSEWHERE)
        assert mean == pytest.approx(true[0], abs=1e-6)
        assert np.abs(found - true[1]).max() < gain * field.waves.omitted_variance(terms) + 1e-6


def test_a_field_that_ends_is_conditioned_with_its_own_covariance():
    def modes(x):
        return np.cos(np.arange(1, 9) * (x[:, :1] + 2 * x[:, 1:]) + x[:, :1] * x[:, 1:])

    field = conditioned(family="cos(j*(x + 2*y) + x*y)", terms=8, law="normal")
    true = simple_kriging(lambda a, b: modes(a) @ modes(b).T, lambda x: 0, ELSEWHERE)
    for found, expected in zip(moments(field, 8, ELSEWHERE), true, strict=True):
        assert found == pytest.approx(expected, abs=1e-5)


@pytest.mark.parametrize("problem", [SQUARE, CUBE], ids=["2D", "3D"])
def test_the_sums_axis_by_axis_give_what_the_table_gives(problem, monkeypatch):
    generator, dim = np.random.default_rng(0), 2 if problem is SQUARE else 3
    points, values = generator.random((50, dim)), generator.normal(size=50)
    covariance = mifem.Covariance(kind="exponential", length=0.3)
    uniform, found = generator.random((11, 900)), []
    for entries in (10**9, 0):
        monkeypatch.setattr(kriging, "_TABLE", entries)
        field = conditioned(points, values, 0.1, problem, covariance=covariance)
        found.append(field.factors(uniform))
    assert found[1] == pytest.approx(found[0], abs=1e-10)


def test_a_sample_does_not_depend_on_its_companions():
    field = conditioned(covariance=mifem.Covariance(kind="exponential", length=0.3))
    points = np.random.default_rng(0).random((21, 300))
    assert np.array_equal(field.factors(points)[13:14], field.factors(points[13:14]))


def test_the_variance_that_is_left_is_the_mean_of_the_kriging_variance():
    field = conditioned(covariance=mifem.Covariance(kind="exponential", variance=2, length=0.4))
    points = np.random.default_rng(0).random((2000, 2))
    true = simple_kriging(matern(0.4, 0.5), lambda x: 0, points)[1].diagonal().mean()
    assert field.kriging.variance_left == pytest.approx(true, rel=0.05)


SMOOTH = {"covariance": mifem.Covariance(kind="gaussian", length=0.5)}


@pytest.mark.parametrize(
    ("points", "field", "message"),
    [
        ([[0.5, 0.5], [0.5, 0.500001]], SMOOTH, "row .: no field so smooth takes"),
        ([[0.1, 0.5], [0.9, 0.5]], {"modes": [1], "law": "normal"}, "with so few modes"),
        ([[500, 500], [600, 500]], SMOOTH, "lie far from the mesh"),
        ([[0.1, 0.5, 0], [0.9, 0.5, 1]], SMOOTH, "the column z varies"),
        ([[0.1, 0.5], [0.9, 0.5]], {"modes": ["x", "y"]}, "only a Gaussian field"),
    ],
)
def test_measurements_that_no_field_can_have_are_refused(points, field, message):
    with pytest.raises(mifem.InputError, match=message):
        conditioned(np.array(points), [1, 2], 0, **field)
