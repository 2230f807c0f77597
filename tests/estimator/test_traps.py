"""The first generated problem of each kind. `make traps` runs many."""

import pytest

from benchmarks.problems import KINDS
from benchmarks.traps import trial


@pytest.mark.parametrize("kind", KINDS)
def test_the_error_bar_holds(kind):
    found = trial(kind, seed=0)
    assert found.converged
    assert found.bars <= 1.5  # a bar of 95 % is missed now and then, and seldom by so much
