"""A run leaves its caller's process as it was: threads, signals, files and memory."""

import gc
import json
import signal
import threading
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
from helpers import SQUARE
from threadpoolctl import threadpool_info, threadpool_limits

import mifem_dolfinx as mifem
from benchmarks.models import Exponential
from mifem_dolfinx.support import stack

TESTS = Path(__file__).parents[1]


def test_samples_run_on_one_thread_and_the_caller_gets_its_threads_back():
    def threads():
        return {
            library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"
        }

    model, seen = Exponential(), []
    model.amplitude = lambda j: seen.append(threads()) or j**-2.0
    with threadpool_limits(limits=2):
        before = threads()
        mifem.estimate(model, N=0)
        assert (seen, threads(), max(before)) == ([{1}], before, 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("shared", "ranks"),
    [
        (
            {"OMPI_COMM_WORLD_SIZE": 2, "PMIX_NAMESPACE": "job", "PRTE_LAUNCHED": 1},
            ["OMPI_COMM_WORLD_RANK", "PMIX_RANK"],
        ),
        ({"SLURM_STEP_NUM_TASKS": 2}, ["SLURM_PROCID"]),
    ],
    ids=["Open MPI", "Slurm"],
)
def test_a_launcher_of_another_mpi_is_named_once(cli, shared, ranks):
    if "PMIX_NAMESPACE" in shared and not stack._lacks_pmix():
        pytest.skip("this MPI would look for the launcher's server")
    first, second = (cli("-N 0", **shared, **dict.fromkeys(ranks, rank)) for rank in range(2))
    assert (first.returncode, second.returncode, first.stdout) == (2, 2, "")
    assert (first.stderr + second.stderr).count("started 2 processes, but") == 1


@pytest.mark.slow
def test_many_runs_and_solves_leak_nothing_and_change_nothing(python, tmp_path):
    process = python(TESTS / "commands/repeated_runs.py", tmp_path, ranks=2)
    assert process.returncode == 0, process.stderr
    before, after, early, late = json.loads(process.stdout.splitlines()[0])
    assert after == before
    assert (late["files"], late["communicators"]) == (early["files"], early["communicators"])
    assert late["objects"] < early["objects"] + 1000


@pytest.mark.slow
@pytest.mark.parametrize("solver", ["batched", "petsc"])
@pytest.mark.parametrize("name", ["square", "lshape", "darcy"])
def test_no_array_waits_for_the_garbage_collector(name, solver):
    """It counts objects, not bytes, so arrays in reference cycles pile up on a large level."""

    def run():
        mifem.estimate(mifem.load_problem(name), level=3, terms=4, samples=2, solver=solver)

    run()  # compilers leave garbage of their own
    gc.collect()
    gc.set_debug(gc.DEBUG_SAVEALL)
    try:
        run()
        gc.collect()
        held = gc.get_referents(*gc.garbage)
    finally:
        gc.set_debug(0)
        gc.garbage.clear()
    assert [item.shape for item in held if isinstance(item, np.ndarray) and item.size > 100] == []


def test_ctrl_c_in_python_saves_and_then_raises(tmp_path):
    model = Exponential()
    model.amplitude = lambda j: (model.evaluations > 10**5 and signal.raise_signal(2)) or j**-2.0
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        mifem.estimate(model, rtol=1e-9, output=tmp_path)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert json.loads((tmp_path / "result.json").read_text())["limit"] == "signal"


def test_a_run_in_another_thread_leaves_signals_alone():
    results = []
    thread = threading.Thread(target=lambda: results.append(mifem.estimate(Exponential(), N=1)))
    thread.start()
    thread.join()
    assert results[0].converged


@pytest.mark.parametrize("comm", [MPI.COMM_NULL, "world"], ids=["null", "text"])
def test_a_communicator_has_to_be_one(comm):
    with pytest.raises(mifem.InputError, match="comm must be"):
        mifem.estimate(SQUARE, N=0, comm=comm)
