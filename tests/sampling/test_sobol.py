import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from mifem_dolfinx.sampling.sobol import (
    _INTERLACED_TERMS,
    REPLICATES,
    interlaced_points,
    sobol_points,
)


def replicates(points, terms, seed=0):
    """As (point, replicate, term)."""
    drawn = sobol_points(np.random.SeedSequence(seed), range(points * REPLICATES), terms)
    return drawn.reshape(points, REPLICATES, terms)


@given(st.integers(0, 100), st.integers(0, 5))
def test_the_sequence_can_be_continued_from_any_sample(cut, terms):
    stream = np.random.SeedSequence(1)
    parts = [sobol_points(stream, part, terms) for part in (range(cut), range(cut, 100))]
    assert np.array_equal(np.vstack(parts), sobol_points(stream, range(100), terms))


@pytest.mark.parametrize("rows", [1, 4, 32, 256])
def test_each_replicate_is_a_net(rows):
    # The first two coordinates have one point in every dyadic box of area 1/256.
    points = replicates(256, 2)
    boxes = np.floor(points[..., 0] * rows) + rows * np.floor(points[..., 1] * (256 // rows))
    assert np.all(np.arange(256) == np.sort(boxes, axis=0).T)


def test_every_term_is_stratified_even_beyond_the_table_of_directions():
    points = replicates(8, 21300)
    assert np.all(np.arange(8) == np.sort(np.floor(8 * points), axis=0).T)
    assert abs(np.mean((points[..., :99] - 0.5) * (points[..., 21201:] - 0.5))) < 0.01


def test_replicates_are_unbiased_with_the_variance_of_owens_scrambling():
    # One independent uniform point in each of n strata: the mean of t has variance 1/(12 n³).
    errors = replicates(64, 200).mean(axis=0) - 0.5
    assert np.mean(errors**2) == pytest.approx(1 / (12 * 64**3), rel=0.15)
    assert abs(errors.mean()) < 4 * errors.std() / errors.size**0.5
    assert np.abs(np.corrcoef(errors) - np.eye(REPLICATES)).max() < 4.5 / 200**0.5


def test_interlaced_coordinates_take_their_digits_in_turn_from_two_scrambled_ones():
    stream, samples, terms = np.random.SeedSequence(3), range(20, 40), _INTERLACED_TERMS + 2
    plain = sobol_points(stream, samples, terms + _INTERLACED_TERMS)
    pairs = plain[:, : 2 * _INTERLACED_TERMS].reshape(len(samples), -1, 1, 2)
    digits = np.floor(pairs * 2.0 ** np.arange(1, 27)[:, None]) % 2
    expected = digits.reshape(len(samples), -1, 52) @ 0.5 ** np.arange(1, 53) + 0.5**53
    assert np.array_equal(
        interlaced_points(stream, samples, terms), np.hstack([expected, plain[:, -2:]])
    )
