"""`forward`, against closed forms and against the samples of `--level`."""

import gc
import pickle
import weakref
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import numpy as np
import pytest
from helpers import SQUARE, flow_problem, model_of
from scipy.special import ndtri
from threadpoolctl import threadpool_info, threadpool_limits

import mifem_dolfinx as mifem

RANDOM = np.random.default_rng(0).random
# With u = h on the left and A constant in space, the outflow is A · h on any mesh. The terms of the
# fields have rising effects, so that an order by effect would differ from the stated one.
NAMED = flow_problem(
    mifem.Coefficient(mean="k + K", family="0.1 / j^2"),
    random={
        "unused": {"law": "normal", "mean": 0, "std": 1},
        "K": mifem.Coefficient(mean=0, modes=[0.01, 0.2]),
        "h": {"law": "normal", "mean": 5, "std": 1},
        "k": {"law": "uniform", "range": [1, 3]},
    },
    dirichlet={"left": "h", "right": 0},
)


@pytest.fixture(scope="module")
def square():
    with mifem.forward(SQUARE, level=1, terms=5) as function:
        yield function


def test_named_inputs_come_in_their_stated_order_and_then_the_coefficient():
    with mifem.forward(NAMED, level=1, terms=3) as f:
        own = [f"coefficient[{j}]" for j in (1, 2, 3)]
        assert f.coordinates == ("unused", "K[1]", "K[2]", "h", "k", *own)
        assert (f.dimension, f.quantities) == (8, ("G",))
        t = RANDOM((11, 8))
        A = (
            1
            + 2 * t[:, 4]
            + (t[:, 1:3] - 0.5) @ [0.01, 0.2]
            + (t[:, 5:] - 0.5) @ [0.1, 0.025, 1 / 90]
        )
        assert f(t)[:, 0] == pytest.approx(A * (5 + ndtri(t[:, 3])), rel=1e-9)
        assert np.isfinite(f([[0] * 8, [1] * 8, [-0.0] * 8])).all()


def test_it_gives_the_samples_of_a_run_on_one_level(square):
    points = RANDOM((110_000, 5))  # more than are solved at once
    with model_of(SQUARE, terms=5) as model:
        assert np.array_equal(square(points), model.evaluate((1,), points))


def test_a_named_field_has_the_modes_of_the_same_coefficient_even_when_they_run_out():
    # So smooth a covariance has fewer than 64 modes above rounding.
    covariance = mifem.Covariance(kind="gaussian", length=3)
    field = mifem.Coefficient(covariance=covariance, transform="exp")
    named = flow_problem(mifem.Coefficient(value="K"), random={"K": field})
    points = RANDOM((3, 64))
    with model_of(flow_problem(field), terms=64) as model:
        assert model.length < 64
        expected = model.evaluate((0,), points)
    for problem in (flow_problem(field), named):
        with mifem.forward(problem) as f:
            assert f(points) == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("modes", [[], [0.5, 0.25]])
def test_a_finite_expansion_has_all_its_terms(modes):
    with mifem.forward(flow_problem(mifem.Coefficient(mean=1, modes=modes)), terms=1) as f:
        t = RANDOM((3, len(modes)))
        assert f(t)[:, 0] == pytest.approx(1 + (t - 0.5) @ modes, rel=1e-9)


def test_any_array_of_points_is_taken_and_left_alone(square):
    points = RANDOM((9, 5)).astype(np.float32).astype(float)
    kept, values = points.copy(), square(points)
    for same in (points.tolist(), np.asfortranarray(points), points.astype(np.float32)):
        assert np.array_equal(square(same), values)
    assert np.array_equal(square(points[4]), values[4])
    assert square(points[:0]).shape == (0, 1)
    assert np.array_equal(points, kept)
    assert points.flags.writeable


@pytest.mark.parametrize(
    ("points", "cause"),
    [
        (np.zeros((5, 4)), r"\(n, 5\).*it is \(5, 4\)"),
        (np.zeros((1, 1, 5)), "shape"),
        (0.5, "shape"),
        ([[0] * 5, [0]], "5 coordinates"),
        (["0.5"] * 5, "real numbers"),
        ([0.5j] * 5, "real numbers"),
        ([[0] * 5, [0, 0, np.nan, 0, 0]], r"2 \(coefficient\[3\]\) of point 1 is nan"),
        ([0, 0, 0, 0, 1 + 2**-52], r"not in \[0, 1\]"),
        ([-5e-324, 0, 0, 0, 0], r"not in \[0, 1\]"),
    ],
)
def test_wrong_points_are_refused(square, points, cause):
    with pytest.raises(mifem.InputError, match=cause):
        square(points)


class Toy(mifem.Model):
    evaluate = cost = None


@pytest.mark.parametrize(
    ("problem", "options", "cause"),
    [
        (SQUARE, {"level": 25}, "GB of memory"),
        (SQUARE, {"level": 10**9}, "too large"),
        (SQUARE, {"terms": 10**400}, "too large"),
        (SQUARE, {"level": -1}, "whole number"),
        (replace(SQUARE, refine=False), {"level": 1}, "refine is false"),
        ("square", {}, "load_problem"),
        (Toy(), {}, "needs a Problem"),
    ],
)
def test_a_wrong_request_is_refused(problem, options, cause):
    with pytest.raises(mifem.InputError, match=cause):
        mifem.forward(problem, **options)


def test_a_point_that_fails_is_named_and_the_function_goes_on():
    # A = exp(100 Φ⁻¹(t)) overflows at t = 1, where Φ⁻¹ stops at 8.2.
    coefficient = mifem.Coefficient(modes=[100], law="normal", transform="exp")
    points = np.full((530_000, 1), 0.5)
    points[-1] = 1
    with mifem.forward(flow_problem(coefficient)) as f:
        with pytest.raises(mifem.SolverError, match=r"sample 529999 .* not positive and finite"):
            f(points)
        assert f([0.5]) == pytest.approx([1])


def test_threads_may_share_it_and_keep_their_blas_threads(square):
    batches = RANDOM((16, 2000, 5))
    with threadpool_limits(limits=2, user_api="blas"), ThreadPoolExecutor(4) as threads:
        before = threadpool_info()
        found = list(threads.map(square, batches))
        assert threadpool_info() == before
    assert np.array_equal(found, [square(batch) for batch in batches])


def test_the_other_solver_agrees_and_is_freed(square):
    points = RANDOM((2, 5))
    with mifem.forward(SQUARE, level=1, terms=5, solver="petsc") as f:
        assert "petsc" in repr(f)
        assert f(points) == pytest.approx(square(points), rel=1e-9)
        model = weakref.ref(f._model)
    gc.collect()
    assert model() is None
    with pytest.raises(mifem.InputError, match="closed"):
        f(points)
    with pytest.raises(TypeError, match="each process"):
        pickle.dumps(square)


@pytest.mark.slow
def test_one_rank_may_call_it_alone(python):
    script = """
from mpi4py import MPI
import mifem_dolfinx as mifem
problem = mifem.load_problem("square")
if MPI.COMM_WORLD.rank == 1:
    for solver in ("batched", "petsc"):
        print(mifem.forward(problem, 1, 2, solver=solver)([0.5, 0.5]).shape)
"""
    process = python("-c", script, ranks=2)
    assert (process.returncode, process.stdout.split()) == (0, ["(1,)"] * 2), process.stderr
