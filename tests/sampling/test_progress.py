"""The progress against a clock that the model's own costs advance."""

import numpy as np
import pytest
from helpers import sampling_of

import mifem_dolfinx as mifem
from mifem_dolfinx.estimator.fixed import paper_plan, run_plan
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.sampling.schedule import Schedule


class Clocked(mifem.Model):
    """Building a level takes as long as 200 samples on it, and a further term as long as 5."""

    def __init__(self):
        self.clock, self.built, self.shown = 0.0, {}, []

    def cost(self, level, terms):
        return 1e-4 * 4 ** level[0]

    def setup_cost(self, level, terms):
        return (200 + 5 * terms) * self.cost(level, terms)

    def evaluate(self, level, points):
        known = self.built.get(level, 0)
        self.built[level] = max(known, self.setup_cost(level, points.shape[1]))
        self.clock += self.built[level] - known + len(points) * self.cost(level, 1)
        return points.sum(axis=1) + 4.0 ** -level[0]

    def stage(self, text):
        pass

    def advance(self, fraction):
        self.shown.append((fraction, self.clock))


def test_the_percentage_follows_the_clock_where_set_up_takes_most_of_the_time():
    model = Clocked()
    with sampling_of(model, "plain") as silent:
        sampling = Sampling(model, silent.sampler, 0, silent.workers, progress=model)
        run_plan(sampling, paper_plan(model, Schedule(sample_rate=2, term_rate=1), 6))
    fractions, times = np.transpose(model.shown)
    assert sum(model.built.values()) > 0.8 * model.clock
    assert np.all(np.diff(fractions) >= 0)
    assert fractions == pytest.approx(times / model.clock, abs=0.01)
