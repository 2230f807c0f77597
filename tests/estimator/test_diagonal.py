"""Runs that refine the mesh and the truncation together, and measure the response to each."""

from dataclasses import dataclass, replace
from math import exp, inf, log2

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh as dolfinx_mesh
from helpers import SQUARE, for_seeds, lognormal, sampling_of
from scipy.stats import chi2
from ufl import ds, dx

import mifem_dolfinx as mifem
from benchmarks.media import MEDIA
from mifem_dolfinx.estimator import diagonal
from mifem_dolfinx.estimator.methods import METHODS
from mifem_dolfinx.sampling.model import ExtendedModel, LevelFacts

FLOWCELL = mifem.load_problem("flowcell")


@dataclass
class Scales(ExtendedModel):
    """E[G(ℓ, s)] = 1 + a · omitted + b · elements + m · 4^−ℓ, as for an exponential covariance.

    The responses may drift: they are a + drift · 2^−ℓ for the terms that level ℓ + 1 adds. Those
    after level 4 have `later` times as much. Those after level `narrow` have the response `after`,
    and the model says that they may act otherwise.
    """

    a: float
    b: float
    m: float = 0
    drift: float = 0
    later: float = 1
    narrow: int = 99
    after: float = 0
    noise: float = 0.05

    def __post_init__(self):
        self.diagonal = self

    def terms(self, level):
        return 4 ** (level + 1)

    def omitted_variance(self, terms):
        return 1 / (1 + terms**0.5 / 2)

    def element_error(self, level, terms):
        return terms**0.5 / 4**level / 8

    def unmeasured_variance(self, level):
        return self.omitted_variance(self.terms(self.narrow - 1)) if level < self.narrow else 0

    def evaluate(self, level, points):
        (level,), terms = level, points.shape[1]
        if terms == 0:
            return np.full(len(points), 1 + self.m * 4.0**-level)
        steps = np.arange(round(log2(terms) / 2), 60.0)
        added = -np.diff(self.omitted_variance(4 ** np.append(steps, 60)))
        responses = (self.a + self.drift * 2**-steps) * np.where(steps > 4, self.later, 1)
        omitted = np.where(steps < self.narrow, responses, self.after) @ added
        mean = 1 + omitted + self.b * self.element_error(level, terms) + self.m * 4.0**-level
        return mean + self.noise * (points - 0.5) @ np.arange(1.0, terms + 1) ** -1.5

    def cost(self, level, terms):
        return 1e-5 * (4 ** level[0] + terms)

    def facts(self, level):
        return LevelFacts(4 ** level[0], 4 ** level[0], "none")

    def is_split(self, level):
        return False


def finest(result):
    return max(index.level for index in result.indices)


@pytest.mark.parametrize("method", ["mlmc", "mimc"])
@pytest.mark.parametrize(("a", "b"), [(-0.5, 0), (0, 0.3), (-0.2, 0.8), (0.5, 0.5)])
def test_constant_responses_are_removed_exactly(a, b, method):
    result = mifem.estimate(Scales(a, b, noise=0), rtol=3e-2, method=method)
    G = result.quantities["G"]
    assert G.mean == pytest.approx(1, abs=1e-12)
    assert G.mean - G.extrapolated == pytest.approx(sum(i.mean["G"] for i in result.indices))


def test_a_quantity_that_does_not_respond_is_not_charged_for_the_omitted_variance():
    result = mifem.estimate(Scales(0, 0), rtol=1e-3)
    assert finest(result) == 3  # where a ninth of the variance is still omitted
    assert abs(result.quantities["G"].mean - 1) <= result.quantities["G"].error <= 1e-3


@pytest.mark.parametrize(
    "model",
    [
        Scales(0, 0.1, drift=1),
        Scales(-0.2, 0.8, drift=-0.5),
        Scales(0.1, -0.1, m=0.8),
        Scales(0.5, 0, narrow=5),
    ],
    ids=["a drifting response", "errors that cancel", "a mean field", "a narrow gap"],
)
@pytest.mark.parametrize("rtol", [5e-2, 5e-3])
def test_the_bias_covers_what_the_responses_miss(model, rtol):
    G = mifem.estimate(replace(model, noise=0), rtol=rtol).quantities["G"]
    assert abs(G.mean - 1) <= G.bias <= rtol * G.mean


def assessed(model, level, seed=0):
    """Returns the estimate from the pilot samples up to a level."""
    with sampling_of(model, "plain", seed) as sampling:
        search = diagonal.DiagonalSearch(sampling, METHODS["mlmc"], inf, True, model)
        indices = frozenset((k, k) for k in range(level + 1))
        sampling.extend(search.pilots(indices))
        return search.assess(indices).summary


def covers(level, **responses):
    summary = assessed(Scales(**responses, noise=0), level)
    return abs(summary.mean - 1) <= summary.bias


def noise_adds_little_bias():
    found = [assessed(Scales(0, 0), 2, seed) for seed in range(100)]
    return np.mean([summary.bias / summary.noise.half_width for summary in found]) < 0.15


def pilots_meet_the_tail_of_a_step():
    """A step is the square of its new waves. Four samples give half its mean one time in four."""
    model = Scales(0, 0)
    model.setup_cost = lambda level, terms: 1.0
    with sampling_of(model, "plain") as sampling:
        search = diagonal.DiagonalSearch(sampling, METHODS["mlmc"], inf, True, model)
        count = search.pilot(search.step(3)[0])
    return chi2.cdf(count / 2, count) < 0.05


def no_mean_field(search, means, finest, total):
    return diagonal._MeanField(0 * total, means.sum_of([]), 0 * total)


RULES = {
    "a response goes on drifting": (
        lambda: covers(4, a=0, b=0, drift=1),
        (diagonal, "_drift", lambda last, before: 0 * last),
    ),
    "two levels may agree by chance": (
        lambda: covers(4, a=0.3, b=0, later=1.14),
        (diagonal, "_LEAST_SHARE", 0),
    ),
    "a response settles only as the variance is taken up": (
        lambda: covers(3, a=0.3, b=0, later=1.35),
        (diagonal, "_unsettled_share", lambda omitted, variance: 0),
    ),
    "waves that fit across a gap may act otherwise": (
        lambda: covers(3, a=0, b=0, narrow=5, after=0.4),
        (diagonal, "_largest_effect", lambda variance: 0),
    ),
    "the error for the mean coefficient has a rate of its own": (
        lambda: assessed(Scales(0, 0, m=0.8, noise=0), 4).bias < 2e-4,
        (diagonal, "_mean_field", no_mean_field),
    ),
    "a step needs more pilot samples than other differences": (
        pilots_meet_the_tail_of_a_step,
        (diagonal.DiagonalSearch, "pilot", diagonal.Search.pilot),
    ),
    "noise alone is no bias": (
        noise_adds_little_bias,
        (diagonal.Means, "size", lambda means, weights: np.abs(means.value(weights))),
    ),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_of_the_bias_has_a_case_that_fails_without_it(name, monkeypatch):
    passes, without = RULES[name]
    assert passes()
    monkeypatch.setattr(*without)
    assert not passes()


@pytest.mark.parametrize("method", ["mlmc", "mc"])
def test_the_error_bar_holds_with_noise(method):
    model, seeds = Scales(-0.2, 0.3, m=0.2, drift=0.3), range(20)
    found = [mifem.estimate(model, rtol=2e-2, method=method, seed=s).quantities["G"] for s in seeds]
    assert sum(abs(G.mean - 1) <= G.error for G in found) >= 17  # 95 % gives this 98 times in 100


def assert_meets(problem, exact, rtol, slack=0.0, **options):
    """A bar of 95 % is missed now and then, and one of twice its width next to never."""
    result = mifem.estimate(problem, rtol=rtol, **options)
    assert result.converged
    for name, value in exact.items():
        found = result.quantities[name]
        assert abs(found.mean - value) <= found.error + found.half_width + slack, name


@pytest.mark.parametrize("name", ["rough", "short", "layered", "rough-solid"])
def test_a_medium_has_the_outflow_of_an_independent_solver(name, tmp_path):
    medium = MEDIA[name]
    problem = mifem.load_problem(medium.write(tmp_path / "medium.toml"))
    assert_meets(problem, {"outflow": medium.outflow}, 2e-2, medium.bound)


@pytest.mark.parametrize("options", [{"method": "mimc"}, {"method": "mc"}, {"sampler": "plain"}])
def test_every_method_finds_the_outflow_of_the_flow_cell(options):
    medium = MEDIA["flowcell"]
    assert_meets(FLOWCELL, {"outflow": medium.outflow}, 3e-2, medium.bound, **options)


def test_the_papers_estimator_has_an_honest_bar_on_waves():
    found = mifem.estimate(FLOWCELL, N=4).quantities["outflow"]
    assert abs(found.mean - MEDIA["flowcell"].outflow) <= found.error < 0.5


def test_the_mean_of_a_rough_coefficient_is_the_lognormal_mean():
    # Nothing homogenises here: every omitted wave adds half of its variance.
    problem = replace(FLOWCELL, quantities={"A": lambda A, u, on: A * dx})
    assert_meets(problem, {"A": exp(0.5)}, 1e-2)


def test_a_field_that_is_constant_in_space_conducts_like_the_mean_of_A():
    problem = replace(FLOWCELL, coefficient=lognormal(kind="exponential", length=1e200))
    assert_meets(problem, {"outflow": exp(0.5)}, 1e-2)


def test_layers_along_the_flow_conduct_like_the_mean_of_A():
    problem = replace(FLOWCELL, coefficient=lognormal(kind="exponential", length=[1e4, 0.2]))
    assert_meets(problem, {"outflow": exp(0.5)}, 2e-2)


def test_layers_across_the_flow_resist_like_the_mean_of_its_inverse():
    # With a unit inflow and −(2A u′)′ = 0, E[u(x)] = (1 − x) · E[1/A] / 2.
    problem = mifem.Problem(
        mesh=SQUARE.mesh,
        coefficient=lognormal(kind="exponential", length=[0.2, 1e4]),
        bilinear=lambda A, u, v, on: A * (2 * u.dx(0) * v.dx(0) + u.dx(1) * v.dx(1)) * dx,
        load=lambda v, on: v * on.measure("left"),
        dirichlet={"right": 0},
        quantities={"point": mifem.PointValue([0.3, 0.6]), "mean": lambda A, u, on: u * dx},
    )
    assert_meets(problem, {"point": 0.35 * exp(0.5), "mean": 0.25 * exp(0.5)}, 2e-2)


def test_a_thin_strip_resists_like_a_line():
    # Only the waves that fit across it, with 0.2 % of the variance, let the flow pass around.
    width = 1e-3
    strip = dolfinx_mesh.create_rectangle(MPI.COMM_SELF, [[0, 0], [1, width]], [8, 1])
    ends = [
        dolfinx_mesh.locate_entities_boundary(strip, 1, lambda x, end=end: np.isclose(x[0], end))
        for end in (0, 1)
    ]
    facets, order = np.concatenate(ends), np.argsort(np.concatenate(ends))
    problem = mifem.Problem(
        mesh=strip,
        tags=[dolfinx_mesh.meshtags(strip, 1, facets[order], np.int32([1, 2])[order])],
        coefficient=lognormal(kind="exponential", length=0.2),
        load=lambda v, on: v * ds(1),
        dirichlet={2: 0},
        quantities={"head": lambda A, u, on: u / width * ds(1)},
    )
    assert_meets(problem, {"head": exp(0.5)}, 2e-2, slack=2e-3)


@pytest.mark.slow
def test_the_bar_holds_where_a_response_settles_slowly(tmp_path):
    medium = MEDIA["layered"]
    results = for_seeds(mifem.load_problem(medium.write(tmp_path / "medium.toml")), 40, rtol=5e-2)
    found = [result.quantities["outflow"] for result in results]
    assert sum(abs(G.mean - medium.outflow) <= G.error for G in found) >= 37


@pytest.mark.slow
def test_the_bar_of_the_flow_cell_holds_and_is_sharp():
    found = [result.quantities["outflow"] for result in for_seeds(FLOWCELL, 40, rtol=1e-2)]
    true, bars = np.transpose([(abs(G.mean - MEDIA["flowcell"].outflow), G.error) for G in found])
    assert np.sum(true <= bars) >= 36
    assert bars.mean() <= 5 * true.mean()
