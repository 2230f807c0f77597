from dataclasses import replace
from itertools import product

import numpy as np
import pytest
from helpers import LSHAPE, SQUARE, hierarchy_of, model_of, slope, tallies_of
from hypothesis import given
from hypothesis import strategies as st

from mifem_dolfinx.sampling.differences import corners, mixed_difference, single_solve
from mifem_dolfinx.sampling.draw import evaluate
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.sampling.samplers import SAMPLERS


def doubling(truncation):
    return 2**truncation


class Recorded(Model):
    """A function of the points alone, which counts its solves."""

    def __init__(self, function):
        self.function, self.solves = function, 0

    def evaluate(self, level, points):
        self.solves += len(points)
        return (1 + level[0]) * self.function(points - 0.5)[:, None]

    def cost(self, level, terms):
        return 1e-6


def differences_at(model, sampler, index, omega):
    """G(D(index)) for each row of `omega`."""
    difference = mixed_difference(index, doubling)
    solves = evaluate(model, SAMPLERS[sampler], difference, omega[:, : difference.terms])
    return np.tensordot([solve.sign for solve in difference.solves], solves.mean(axis=0), 1)[0]


def sizes(problem, sampler, indices, samples):
    """Root mean squares, all over the same ω, so that their ratios have little noise."""
    omega = np.random.default_rng(0).random((samples, 128))
    with model_of(problem) as model:
        return np.array(
            [np.mean(differences_at(model, sampler, i, omega) ** 2) ** 0.5 for i in indices]
        )


@given(st.lists(st.integers(0, 3), min_size=1, max_size=4))
def test_corners_telescope_in_any_number_of_directions(top):
    values = np.random.default_rng(0).integers(1000, size=np.add(top, 1))
    total = sum(
        sign * values[c] for index in np.ndindex(values.shape) for sign, c in corners(index)
    )
    assert total == values[tuple(top)]


@pytest.mark.parametrize("problem", [SQUARE, LSHAPE], ids=lambda problem: problem.name)
@pytest.mark.parametrize("solver", [pytest.param("petsc", marks=pytest.mark.slow), "batched"])
def test_differences_telescope_for_a_fixed_omega(problem, solver):
    omega, total = np.random.default_rng(0).random((3, 16)), 0
    for index in product(range(4), range(5)):
        with model_of(problem, solver) as model:  # afresh, as another rank would
            total += differences_at(model, "plain", index, omega)
    with model_of(problem, solver) as model:
        assert np.allclose(total, model.evaluate((3,), omega)[:, 0], rtol=1e-13, atol=0)


@pytest.mark.parametrize("truncation", [0, 2])
@pytest.mark.parametrize(
    ("problem", "first", "period"), [(SQUARE, 4, 1), (LSHAPE, 4, 3)], ids=["square", "lshape"]
)
def test_differences_decay_like_h_squared(problem, first, period, truncation):
    # Bisection follows h = 2^(−2ℓ/3) in uneven steps that repeat every three levels.
    indices = [(level, truncation) for level in range(first, first + 2 * period)]
    earlier, later = np.reshape(sizes(problem, "plain", indices, samples=64), (2, period)).sum(1)
    h = 0.5 * hierarchy_of(problem).shrink ** np.array([first, first + period])
    # The grading exponent ⅓ is the borderline one for this corner, which allows h² |log h|.
    slowest = slope(h, h**2 * np.log(h)) if problem is LSHAPE else 1.95
    assert slowest < slope(h, [earlier, later]) < 2.15


@pytest.mark.slow
def test_uniform_meshes_lose_that_rate_on_the_lshape():
    # The corner's h^(4/3) takes over from h² as the mesh is refined.
    size = sizes(
        replace(LSHAPE, grade_towards=[], shrink=0.5), "plain", [(5, 0), (6, 0), (7, 0)], samples=1
    )
    earlier, later = np.log2(size[:-1] / size[1:])
    assert 4 / 3 < later < earlier < 5 / 3


def test_differences_decay_in_the_truncation_and_faster_when_symmetrised():
    # They are bounded by s^(1−r) and s^(2(1−r)), where r = 3/2 is the decay of the modes'
    # gradients. The plain rule beats its bound by far, since G averages over the oscillations.
    truncations = np.arange(2, 8)
    plain, symmetric = (
        sizes(SQUARE, sampler, [(5, nu) for nu in truncations], samples=64)
        for sampler in ("plain", "symmetric")
    )
    assert slope(2.0**truncations, plain) < -0.5
    assert slope(2.0**truncations, symmetric) < min(-1, slope(2.0**truncations, plain))
    assert np.all(symmetric < plain / 10)


@pytest.mark.parametrize(
    "odd",
    [
        lambda y: np.sum(y[:, 4:] ** 3, axis=1),
        lambda y: np.exp(y[:, :4].sum(axis=1)) * np.sin(y[:, 4:].sum(axis=1)),
    ],
)
def test_the_symmetrised_rule_cancels_what_is_odd_in_the_new_coordinates(odd):
    difference = mixed_difference((1, 3), doubling)
    symmetric, plain = (
        tallies_of(Recorded(odd), sampler, {difference: 50})[difference].size
        for sampler in ("symmetric", "plain")
    )
    assert symmetric < 1e-15
    assert plain > 0.05


def test_the_symmetrised_rule_reflects_no_old_coordinate():
    # y₁ y₂² is odd in the old coordinate alone: E[D²] = E[y²] E[y⁴] = 1/960.
    model = Recorded(lambda y: y[:, 0] * np.sum(y[:, 1:] ** 2, axis=1))
    difference = mixed_difference((0, 1), doubling)
    tally = tallies_of(model, "symmetric", {difference: 20000})[difference]
    assert tally.size.item() ** 2 == pytest.approx(1 / 960, rel=0.06)


@pytest.mark.parametrize(
    ("difference", "plain", "symmetric"),
    [
        (mixed_difference((2, 2), doubling), 4, 6),
        (mixed_difference((0, 2), doubling), 2, 3),
        (mixed_difference((2, 0), doubling), 2, 4),
        (single_solve((2,), 5), 1, 2),
    ],
)
def test_an_antithetic_partner_shares_the_solves_without_new_coordinates(
    difference, plain, symmetric
):
    for sampler, solves in {"plain": plain, "symmetric": symmetric}.items():
        model = Recorded(lambda y: y.sum(axis=1))
        tallies_of(model, sampler, {difference: 1})
        assert model.solves == solves
