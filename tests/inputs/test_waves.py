"""The expansion of a stationary field in waves has the covariance that was stated."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dolfinx_mesh
from helpers import (
    CUBE,
    LSHAPE,
    SQUARE,
    hierarchy_of,
    lognormal,
    model_of,
    torsion_problem,
    values_on,
)
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import ndtri
from ufl import dx, ln

import mifem_dolfinx as mifem
from mifem_dolfinx.inputs.normal import normal_quantiles
from mifem_dolfinx.inputs.scatter import scatter
from mifem_dolfinx.inputs.waves import Waves
from mifem_dolfinx.mesh.cells import Cells
from mifem_dolfinx.solve.batched import synthesis
from mifem_dolfinx.solve.batched.lanes import LANES, lane_array

COS, SIN = 3**0.5 / 2, 0.5
TILTED = np.array([[1, 1, 0], [-1, 1, 1], [1, -1, 2]]) / np.sqrt([[2], [3], [6]])


def norm(*components):
    return np.sqrt(sum(c**2 for c in components))


def matern(rho):
    """The correlation for a smoothness of 3/2."""
    return (1 + 3**0.5 * rho) * np.exp(-(3**0.5) * rho)


def spherical(rho):
    return np.where(rho < 1, 1 - 1.5 * rho + 0.5 * rho**3, 0)


# A domain, the keywords of a covariance, and its formula in the components of the offset.
FIELDS = {
    "exponential": (
        SQUARE,
        {"kind": "exponential", "length": 0.3},
        lambda x, y: np.exp(-norm(x, y) / 0.3),
    ),
    "longer than the domain": (
        LSHAPE,
        {"kind": "exponential", "length": 30},
        lambda x, y: np.exp(-norm(x, y) / 30),
    ),
    "short": (
        SQUARE,
        {"kind": "matern", "length": 0.05, "smoothness": 1.5},
        lambda x, y: matern(norm(x, y) / 0.05),
    ),
    "gaussian": (
        LSHAPE,
        {"kind": "gaussian", "length": 0.4},
        lambda x, y: np.exp(-((norm(x, y) / 0.4) ** 2) / 2),
    ),
    "turned": (
        SQUARE,
        {"kind": "matern", "length": [2, 0.2], "angle": 30, "smoothness": 1.5},
        lambda x, y: matern(norm((COS * x + SIN * y) / 2, (COS * y - SIN * x) / 0.2)),
    ),
    "spherical": (
        SQUARE,
        {"kind": "spherical", "length": [0.9, 0.4]},
        lambda x, y: spherical(norm(x / 0.9, y / 0.4)),
    ),
    "separable": (
        SQUARE,
        {"kind": "separable", "length": [1, 0.4], "angle": 30},
        lambda x, y: np.exp(-abs(COS * x + SIN * y) - abs(COS * y - SIN * x) / 0.4),
    ),
    "solid with axes": (
        CUBE,
        {"kind": "matern", "length": [1, 0.7, 0.5], "axes": TILTED, "smoothness": 1.5},
        lambda *r: matern(norm(*np.tensordot(TILTED / [[1], [0.7], [0.5]], r, 1))),
    ),
    "spherical solid": (
        CUBE,
        {"kind": "spherical", "length": 2},
        lambda *r: spherical(norm(*r) / 2),
    ),
}


def offsets(points):
    """Layout: (point, coordinate) → (coordinate, point, point)."""
    return np.moveaxis(points[:, None] - points, -1, 0)


@pytest.mark.parametrize("name", FIELDS)
def test_the_waves_have_the_stated_covariance_at_every_distance(name):
    domain, stated, correlation = FIELDS[name]
    mesh, terms = hierarchy_of(domain).mesh(0), 20_000
    waves = Waves(mifem.Covariance(**stated, variance=2), mesh)
    cells, barycentric, _ = scatter(mesh, 40)
    places = cells.at(barycentric)
    values = np.reshape(waves.values(range(1, terms + 1), places), (terms, -1))
    apart = offsets(places.x.reshape(mesh.dim, -1).T)
    missing = 2 * correlation(*apart) - values.T @ values

    omitted, accuracy = waves.omitted_variance(terms), 2 * waves.accuracy
    assert omitted < 0.15
    assert missing.diagonal() == pytest.approx(omitted, abs=3 * accuracy)
    # The omitted waves are short, so they cancel at long distances. A periodic field would not.
    # Those of the separable kind are long along an axis.
    share = 0.5 if name == "separable" else 0.05
    assert np.abs(missing[norm(*apart) > 0.5]).max() <= share * omitted + 3 * accuracy


@pytest.mark.parametrize(("name", "level"), [("turned", 3), ("solid with axes", 1)])
def test_the_samples_on_a_level_have_that_covariance_too(name, level):
    # A sample is linear in its factors, so unit vectors as factors give its exact covariance.
    domain, stated, correlation = FIELDS[name]
    problem = torsion_problem(1, mesh=domain.mesh, coefficient=lognormal(**stated))
    terms = 2400
    with model_of(problem) as model:
        forms = model.levels[(level,)].discretisation
        cells, omitted = forms.mesh.cells, model.inputs.own.waves.omitted_variance(terms)
        factors = np.eye(terms).reshape(-1, LANES, terms).transpose(0, 2, 1).copy()
        modes = lane_array(len(factors), len(cells) + 1)
        forms.coefficient.series.summation(terms)(factors, modes)
    modes = modes[:, :-1].transpose(0, 2, 1).reshape(terms, -1)
    apart = offsets(cells.vertices.mean(axis=1))
    missing = correlation(*apart) - modes.T @ modes
    assert omitted < 0.1
    assert missing.diagonal() == pytest.approx(omitted, rel=0.05)  # the splines have a ripple
    assert np.abs(missing[norm(*apart) > 0.5]).max() < omitted / 4


@pytest.mark.parametrize("fft_from", [400, 2], ids=["by matrices", "by FFT"])
@pytest.mark.parametrize("name", ["exponential", "spherical", "solid with axes"])
def test_a_transform_sums_the_same_waves_as_their_formulas(name, fft_from, monkeypatch):
    monkeypatch.setattr(synthesis, "_FFT_FROM", fft_from)
    domain, stated, _ = FIELDS[name]
    mesh, terms = hierarchy_of(domain).mesh(0), 30_000
    waves = Waves(mifem.Covariance(**stated), mesh)
    cells, barycentric, _ = scatter(mesh, 40)
    places, factors = cells.at(barycentric), np.random.default_rng(0).normal(size=terms)
    exact = factors @ np.reshape(waves.values(range(1, terms + 1), places), (terms, -1))
    # The splines' ripple is about 1 % of the shortest waves, which hold the variance added last.
    shortest = np.sqrt(waves.omitted_variance(terms // 4) - waves.omitted_variance(terms))
    assert synthesis.sum_of_waves(waves, factors[None], places)[0] == pytest.approx(
        exact, abs=shortest / 25
    )


def test_a_shorter_expansion_is_the_start_of_a_longer_one():
    mesh, covariance = hierarchy_of(LSHAPE).mesh(0), mifem.Covariance(kind="exponential", length=1)
    places = Cells.of(mesh).at(np.full((1, 3), 1 / 3))
    longer = Waves(covariance, mesh).values(range(1, 5001), places)
    for terms in (1, 7, 300, 1234):
        shorter = Waves(covariance, mesh).values(range(1, terms + 1), places)
        assert np.array(shorter) == pytest.approx(np.array(longer[:terms]), abs=1e-13)


def test_the_leading_waves_are_nearly_the_karhunen_loeve_modes():
    # The eigenvalues of `darcy`, from a separate program.
    expected = [0.304237, 0.140331, 0.140331, 0.072348, 0.052610, 0.051470]
    covariance = mifem.Covariance(kind="matern", length=0.3, smoothness=1.5)
    waves = Waves(covariance, hierarchy_of(SQUARE).mesh(0))
    found = -np.diff([waves.omitted_variance(terms) for terms in range(7)])
    assert found == pytest.approx(expected, rel=0.03)


@pytest.mark.slow
def test_a_million_terms_hold_all_but_a_trace_of_the_variance():
    quantities = {"square": lambda A, u, on: ln(A) ** 2 * dx}
    coefficient = lognormal(kind="exponential", length=0.01)
    problem = torsion_problem(1, coefficient=coefficient, quantities=quantities)
    found = mifem.estimate(problem, level=5, terms=10**6, samples=8).quantities["square"]
    # The spectrum beyond k has the variance (1 + k²)^(−1/2), and a period of 1.1 puts k at 32.
    assert found.mean == pytest.approx(1 - 1 / 32, abs=0.03)


@pytest.mark.parametrize(
    ("corner", "unit"), [((512_000, 5_403_000), 100), ((0, 0), 1e-6), ((-3e4, 2e4), 1e4)]
)
def test_a_field_is_the_same_in_any_unit_and_at_map_coordinates(corner, unit):
    def samples(corner, unit):
        ends = [np.array(corner, float), corner + unit * np.array([2.0, 1])]
        problem = torsion_problem(
            1,
            mesh=dolfinx_mesh.create_rectangle(MPI.COMM_SELF, ends, [4, 2]),
            coefficient=lognormal(kind="exponential", length=[0.7 * unit, 0.2 * unit], angle=20),
        )
        points = np.random.default_rng(0).random((3, 900))
        return values_on(problem, [0, 3], points) / unit**4

    assert samples(corner, unit) == pytest.approx(samples((0, 0), 1), rel=1e-7)


@pytest.mark.parametrize(
    "changes",
    [{}, {"degree": 2}, {"coefficient": {"mean": [["0.5", "0.2"], ["0.2", "x"]]}}],
    ids=["linear", "quadratic", "matrix"],
)
def test_both_solvers_give_the_same_samples_of_waves(changes):
    coefficient = replace(
        lognormal(kind="exponential", length=0.2), **changes.get("coefficient", {})
    )
    problem = torsion_problem(1, **changes | {"coefficient": coefficient})
    points = np.random.default_rng(1).random((3, 2000))
    batched, petsc = (values_on(problem, [2], points, solver) for solver in ("batched", "petsc"))
    assert batched == pytest.approx(petsc, rel=1e-9)
    assert np.ptp(batched) > 0.01 * batched.mean()


@pytest.mark.parametrize(
    "stated",
    [{"terms": 600}, {"law": "uniform"}, {"mean": 9, "law": "uniform", "transform": None}],
    ids=["terms", "other factors", "no transform"],
)
def test_a_field_that_depends_on_its_modes_has_the_karhunen_loeve_ones(stated):
    coefficient = replace(lognormal(kind="gaussian", length=[0.8, 0.5], angle=10), **stated)
    with model_of(torsion_problem(1, coefficient=coefficient)) as model:
        eigenvalues = model.inputs.own.modes.eigenvalues(model.length)
    assert eigenvalues.sum() == pytest.approx(1, abs=1e-9)  # the variance times the area


@given(st.floats(2.0**-53, 1 - 2.0**-53))
def test_normal_quantiles_are_those_of_scipy(t):
    assert normal_quantiles(np.array([[t]])).item() == pytest.approx(ndtri(t), abs=2e-11)


def test_the_ends_of_the_unit_interval_have_finite_and_opposite_quantiles():
    low, high = normal_quantiles(np.array([[0.0, 1.0]]))[0]
    assert -high == low == pytest.approx(ndtri(2.0**-53))


@pytest.mark.parametrize(
    ("stated", "cause"),
    [
        ({"length": 0}, "length: it must be positive"),
        ({"length": [1, -2]}, r"length\[2\]: it must be positive"),
        ({"length": [1, 2, 3, 4]}, "length"),
        ({"length": [1, 2, 3]}, "length: it has 3 entries, and the mesh has 2 axes"),
        ({"length": 1e-5}, "length: 1e-05 is too short for any mesh that fits"),
        ({"length": [1, 2e-7]}, "length: 2e-07 is too short for any mesh that fits"),
        ({"length": [1, 1e-200]}, "length: 1e-200 is too short for any mesh that fits"),
        ({"length": 1, "angle": 5, "axes": [[1, 0], [0, 1]]}, "keep one"),
        ({"length": [1, 2], "axes": [[1, 0], [1, 1]]}, "rows 1 and 2 meet at 45°"),
        ({"length": [1, 2], "axes": np.eye(3)}, "axes: it has 3 rows, and the mesh has 2 axes"),
    ],
)
def test_a_wrong_covariance_is_refused_with_its_cause(stated, cause):
    with pytest.raises(mifem.InputError, match=cause):
        mifem.estimate(torsion_problem(1, coefficient=lognormal(kind="exponential", **stated)))
