"""`--ranks-per-solve`."""

import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import mifem_dolfinx as mifem
from benchmarks.models import Exponential
from mifem_dolfinx.mesh.pieces import partition

SCRIPT = Path(__file__).with_name("split_cases.py")
QUICK = ["graded", "boundary values", "waves", "random numbers"]
SLOW = ["a line load", "discontinuous", "curved and quadratic", "solid", "lognormal", "cubic"]
SLOW += ["own form", "remeshed", "random fields"]


def agreeing_runs(python, folder, ranks, size, names):
    process = python(SCRIPT, size, folder, *names, ranks=ranks)
    assert process.returncode == 0, process.stderr
    found = json.loads(process.stdout)
    extras = found.pop("extras", None)
    for name, (split, whole) in found.items():
        assert split["indices"][-1]["solver"] == "petsc", name
        for key in ("cells", "dofs", "samples"):
            assert [i[key] for i in split["indices"]] == [i[key] for i in whole["indices"]], name
        for quantity, G in whole["quantities"].items():
            assert split["quantities"][quantity]["mean"] == pytest.approx(G["mean"], rel=1e-9), name
    return extras


def test_two_ranks_a_solve_give_what_one_gives_and_fail_together(python, tmp_path):
    extras = agreeing_runs(python, tmp_path, 2, 2, QUICK)
    assert max(extras["fields"]) < 1e-8
    first, second = extras["failure"]
    assert first == second
    assert "not positive" in first
    share, whole = extras["held"]
    assert (0.5 < share < 0.53, whole) == (True, 1)


@pytest.mark.slow
@pytest.mark.parametrize(("ranks", "size"), [(2, 2), (3, 3), (4, 2)])
def test_every_kind_of_problem_can_be_split(python, tmp_path, ranks, size):
    names = [*QUICK, *SLOW, "quadratic solid"] if ranks == 2 else ["graded", "own form"]
    agreeing_runs(python, tmp_path, ranks, size, names)


@given(st.integers(1, 9), st.integers(9, 200))
def test_a_partition_has_equal_parts(parts, count):
    sizes = np.bincount(partition(np.random.default_rng(count).random((count, 3)), parts))
    assert (len(sizes), np.ptp(sizes) <= 1) == (parts, True)


def test_groups_that_cannot_be_formed_are_refused():
    with pytest.raises(mifem.InputError, match="must be a multiple of it, and is 1"):
        mifem.estimate(mifem.load_problem("square"), ranks_per_solve=2)
    with pytest.raises(mifem.InputError, match="a Model has no mesh"):
        mifem.estimate(Exponential(), ranks_per_solve=2)
