"""The lattice sequence, and the construction of its generating vector."""

from types import SimpleNamespace

import numpy as np
import pytest

import mifem_dolfinx as mifem
from benchmarks.faults import without_clocks
from benchmarks.models import Exponential
from mifem_dolfinx.sampling import lattice, samplers
from mifem_dolfinx.sampling.lattice import generating_vector, lattice_points, vector_for
from mifem_dolfinx.sampling.sobol import REPLICATES

WEIGHTS = np.array([1.5, 0.9, 1.1, 0.4, 0.2])


def replicates(points, terms, *vector):
    """As (point, replicate, term)."""
    drawn = lattice_points(np.random.SeedSequence(0), range(points * REPLICATES), terms, *vector)
    return drawn.reshape(points, REPLICATES, terms)


def squared_error(n, z, weights):
    """The squared worst-case error, averaged over the shifts, by its definition."""
    x = np.outer(np.arange(n), z) % n / n
    return np.prod(1 + weights[: len(z)] * (x**2 - x + 1 / 6), axis=1).mean() - 1


def with_effects(effects):
    outlook = SimpleNamespace(omitted=lambda terms: np.sum(effects[terms:]))
    return SimpleNamespace(length=len(effects), outlook=outlook)


@pytest.mark.parametrize("n", [2, 8, 64])
def test_each_replicate_is_a_shifted_lattice_at_every_power_of_two(n):
    # cos πt = cos 2πx undoes the tent. A lattice sums a product of such waves to zero, unless
    # h · z ≡ 0 modulo n for some choice of the signs of h.
    z, h = np.array([1, 27]), np.arange(40)
    waves = np.cos(np.pi * replicates(n, 2, z)[..., None] * h)
    means = np.einsum("pra,prb->rab", waves[:, :, 0], waves[:, :, 1]) / n
    dual = ((h[:, None] + z[1] * h) % n == 0) | ((h[:, None] - z[1] * h) % n == 0)
    assert np.array_equal(np.abs(means).max(axis=0) > 1e-10, dual)


def test_consecutive_points_are_antithetic_in_all_terms_even_beyond_the_vector():
    points = replicates(4, 20_000, np.array([1, 27]))
    assert np.array_equal(points[::2], 1 - points[1::2])
    assert 0 < points.min() < points.max() < 1


def test_digits_beyond_the_constructed_ones_are_random(monkeypatch):
    # Else the wave h = (3, −1) would never be integrated by z = (1, 3), with however many points.
    monkeypatch.setattr(lattice, "_BITS", 2)
    points = replicates(1024, 2, np.array([1, 3]))
    assert np.abs(np.cos(np.pi * points * [3, 1]).prod(axis=-1).mean(axis=0)).max() < 1e-10


def test_the_fast_construction_finds_what_a_search_of_all_candidates_finds():
    bits = 7
    z, candidates = generating_vector(WEIGHTS, bits), list(range(1, 2**bits, 2))
    assert z[0] == 1
    for j in range(1, len(z)):
        scores = 0
        for n in 2 ** np.arange(3, bits + 1):
            errors = np.array([squared_error(n, [*z[:j], c], WEIGHTS) for c in candidates])
            added = errors - squared_error(n, z[:j], WEIGHTS)
            scores += added / added.min()
        assert scores[candidates.index(z[j])] <= (1 + lattice._TIED) * scores.min()


@pytest.mark.parametrize("n", [2**6, 2**10, 2**14])
def test_one_vector_beats_the_median_random_one_at_every_size(n):
    random = 2 * np.random.default_rng(0).integers(n // 2, size=(21, len(WEIGHTS))) + 1
    median = np.median([squared_error(n, z, WEIGHTS) for z in random])
    assert squared_error(n, generating_vector(WEIGHTS, 16), WEIGHTS) < median


def test_rounding_errors_in_the_transform_change_no_component(monkeypatch):
    weights, random, irfft = np.full(24, 0.25), np.random.default_rng(0), np.fft.irfft
    exact = generating_vector(weights, 16)

    def rounded(spectrum):
        values = irfft(spectrum)
        return values + 1e-15 * np.abs(values).max() * random.standard_normal(len(values))

    monkeypatch.setattr(np.fft, "irfft", rounded)
    assert np.array_equal(generating_vector(weights, 16), exact)


def test_the_vector_follows_the_effects_of_the_terms_but_not_their_last_digits():
    late = np.array([1e-6] * 5 + [1.0] * 4)
    early = late[::-1]
    own, other = (vector_for(with_effects(effects))[: len(late)] for effects in (late, early))
    errors = [
        sum(squared_error(2**m, z, late**0.5) * 4**m for m in range(3, 15)) for z in (own, other)
    ]
    assert errors[0] < errors[1]
    nearly = late * (1 + 1e-6 * np.sin(np.arange(len(late))))
    assert np.array_equal(vector_for(with_effects(nearly))[: len(late)], own)


@pytest.mark.parametrize("effects", [[], [0.0, 0.0], [np.inf, 1.0]], ids=str)
def test_an_outlook_that_tells_nothing_gives_the_usual_weights(effects):
    usual = vector_for(Exponential(length=len(effects)))
    assert np.array_equal(vector_for(with_effects(np.array(effects))), usual)


def test_a_resumed_run_keeps_its_vector_and_its_floor(tmp_path, monkeypatch):
    def run(samples, output=None):
        options = {"level": 0, "terms": 4, "sampler": "lattice"}
        return mifem.estimate(Exponential(length=4), samples=samples, output=output, **options)

    fresh = run(1024)
    run(512, tmp_path)
    monkeypatch.setattr(samplers, "vector_for", lambda model: np.ones(4, dtype=int))
    resumed, again = run(1024, tmp_path), run(1024, tmp_path)
    assert (resumed.reused, again.reused) == (512, 1024)
    assert without_clocks(again.to_dict()) == without_clocks(resumed.to_dict())
    G, expected = resumed.quantities["G"], fresh.quantities["G"]
    assert (G.mean, G.half_width) == pytest.approx((expected.mean, expected.half_width), rel=1e-8)
