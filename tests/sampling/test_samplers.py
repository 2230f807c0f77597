"""What the estimator relies on, for every entry of `SAMPLERS`."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from mifem_dolfinx.sampling.samplers import SAMPLERS

EACH = pytest.mark.parametrize("sampler", SAMPLERS.values(), ids=SAMPLERS)


@EACH
@given(cut=st.integers(1, 39), terms=st.sampled_from([0, 1, 5, 300]), many=st.booleans())
def test_a_sample_does_not_depend_on_its_chunk(sampler, cut, terms, many):
    points, stream = (
        (sampler.for_many_terms() if many else sampler).points,
        np.random.SeedSequence(1),
    )
    parts = [points(stream, part, terms) for part in (range(cut), range(cut, 40))]
    assert np.array_equal(np.vstack(parts), points(stream, range(40), terms))


@EACH
def test_a_point_is_uniform_and_independent_of_the_next_replicate(sampler):
    streams = np.random.SeedSequence(2).spawn(500)
    points = np.array([sampler.points(stream, range(32, 34), 3) for stream in streams])
    columns = points.reshape(len(streams), -1).T
    assert min(stats.kstest(column, "uniform").pvalue for column in columns) > 1e-4
    assert np.abs(np.corrcoef(columns) - np.eye(6)).max() < 4 / len(streams) ** 0.5
