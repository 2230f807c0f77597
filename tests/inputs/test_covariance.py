from functools import cache

import numpy as np
import pytest
from helpers import CUBE, LSHAPE, SQUARE, hierarchy_of, torsion_problem
from scipy.special import gamma, kv
from ufl import dx, ln

import mifem_dolfinx as mifem
from mifem_dolfinx.inputs.covariance import covariances
from mifem_dolfinx.inputs.karhunen_loeve import KarhunenLoeve
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.mesh.simplices import volumes

MATERN = mifem.Covariance(kind="matern", length=0.3, smoothness=1.5)
GAUSSIAN = mifem.Covariance(kind="gaussian", length=0.5, variance=2)
EXPONENTIAL = mifem.Covariance(kind="exponential", length=1)
DOMAINS = {problem.name: problem for problem in (SQUARE, LSHAPE, CUBE)}


@cache
def modes_of(covariance, name):
    mesh = hierarchy_of(DOMAINS[name]).mesh(0)
    cells, barycentric, _ = scatter(mesh, 100)
    return KarhunenLoeve(covariance, mesh), cells.at(barycentric)


@pytest.mark.parametrize("nu", [0.2, 0.5, 1, 1.5, 2.5, 7.3])
def test_matern_covariances_follow_their_formula(nu):
    distances = np.concatenate([[0], np.geomspace(1e-8, 1e4, 300)])
    covariance = mifem.Covariance(kind="matern", variance=3, length=0.4, smoothness=nu)
    r = (2 * nu) ** 0.5 * distances[1:] / 0.4
    expected = [3, *(3 * 2 ** (1 - nu) / gamma(nu) * r**nu * kv(nu, r))]
    assert covariances(covariance, np.zeros((1, 1)), distances[:, None])[0] == pytest.approx(
        expected, abs=1e-11
    )


def test_eigenvalues_of_the_darcy_field():
    # From a separate program, to six decimals.
    expected = [0.304237, 0.140331, 0.140331, 0.072348, 0.052610, 0.051470]
    assert modes_of(MATERN, "square")[0].eigenvalues(6) == pytest.approx(expected, abs=2e-6)


@pytest.mark.parametrize(("name", "dim", "accuracy"), [("square", 2, 1e-5), ("cube", 3, 1e-3)])
def test_gaussian_eigenvalues_are_products_of_those_on_a_line(name, dim, accuracy):
    x, w = np.polynomial.legendre.leggauss(40)
    line = np.linalg.eigvalsh(
        np.sqrt(np.outer(w, w)) / 2 * np.exp(-(np.subtract.outer(x, x) ** 2) / 2)
    )
    expected = 2 * np.sort(np.prod(np.meshgrid(*[line[-6:]] * dim), axis=0).ravel())[::-1][:10]
    found = modes_of(GAUSSIAN, name)[0].eigenvalues(10)
    assert found == pytest.approx(expected, abs=accuracy * expected[0] / 10)


def tail(covariance, area, terms):
    """The variance at wave numbers above the first `terms`: about the least that any modes miss."""
    if covariance.kind == "gaussian":
        return 1e-9
    nu = covariance.smoothness or 0.5
    return (1 + 4 * np.pi * terms / area * covariance.length**2 / (2 * nu)) ** -nu


@pytest.mark.parametrize(
    ("covariance", "name", "area"),
    [
        (MATERN, "square", 1),
        (GAUSSIAN, "square", 1),
        (MATERN, "lshape", 3),
        (EXPONENTIAL, "lshape", 3),
    ],
    ids=["matern", "gaussian", "matern on the L", "exponential on the L"],
)
def test_the_modes_reproduce_the_covariance_and_are_orthogonal(covariance, name, area):
    modes, places = modes_of(covariance, name)
    values = np.reshape(
        modes.values(range(1, 1 + (modes.length or 512)), places), (-1, np.prod(places.shape))
    )
    points = places.x.reshape(2, -1).T
    missing = covariances(covariance, points, points) - values.T @ values
    assert missing.diagonal().mean() < 1.5 * tail(covariance, area, 512)
    assert np.linalg.eigvalsh(missing).min() > -1e-9  # so its diagonal bounds the rest

    cells = Cells.of(hierarchy_of(DOMAINS[name]).mesh(4))
    means = np.array(modes.discrete(range(1, 9), cells, 1))[..., 0]
    gram = means * volumes(cells.vertices) @ means.T
    assert gram == pytest.approx(np.diag(modes.eigenvalues(8)), abs=2e-3 * modes.eigenvalues(1)[0])


@pytest.mark.slow
def test_further_modes_add_to_the_covariance_and_leave_the_first_alone():
    modes, places = modes_of(EXPONENTIAL, "lshape")
    first, longer = (np.array(modes.values(range(1, n + 1), places)) for n in (70, 1500))
    assert np.array_equal(first, longer[:70])
    missing = 1 - np.cumsum(longer**2, axis=0).mean(axis=(1, 2))
    for terms in (400, 1500):
        assert 1 < missing[terms - 1] / tail(EXPONENTIAL, 3, terms) < 1.5


@pytest.mark.slow
def test_signs_and_repeated_eigenvalues_do_not_depend_on_rounding():
    nudged = mifem.Covariance(kind="matern", length=0.3 * (1 + 1e-13), smoothness=1.5)
    (modes, places), (others, _) = modes_of(MATERN, "square"), modes_of(nudged, "square")
    assert np.allclose(
        modes.values(range(1, 40), places), others.values(range(1, 40), places), atol=1e-6
    )


@pytest.mark.slow
def test_moments_of_a_lognormal_field():
    covariance = mifem.Covariance(kind="matern", variance=0.5, length=1, smoothness=2)
    problem = torsion_problem(
        1,
        mesh=LSHAPE.mesh,
        grade_towards=[],
        coefficient=mifem.Coefficient(covariance=covariance, transform="exp"),
        quantities={"A": lambda A, u, on: A * dx, "log²": lambda A, u, on: ln(A) ** 2 * dx},
    )
    found = mifem.estimate(problem, rtol=5e-3).quantities.values()
    for quantity, exact in zip(found, [3 * np.exp(0.25), 1.5], strict=True):
        assert abs(quantity.mean - exact) <= quantity.error <= 5e-3 * quantity.mean
