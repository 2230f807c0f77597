"""What goes wrong around a run: caches, homes, threads, launchers, leaks and the caller's state."""

import gc
import json
import shutil
import signal
import threading
from pathlib import Path
from time import sleep
from types import SimpleNamespace
from uuid import uuid4

from mpi4py import MPI

import numpy as np
import pytest
from support import SQUARE
from threadpoolctl import threadpool_info, threadpool_limits

import mifem_dolfinx as mifem
from benchmarks.faults import kill, start
from benchmarks.models import Exponential
from mifem_dolfinx.report.progress import Silence
from mifem_dolfinx.sampling.differences import single_solve
from mifem_dolfinx.sampling.ledger import empty_ledger
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling
from mifem_dolfinx.support import stack
from mifem_dolfinx.support.cache import cache_directory, stored

TESTS = Path(__file__).parent


@pytest.mark.parametrize(
    ("line", "compiling"),
    [
        ("-N 0 --solver petsc", "forms/*/*.c"),
        pytest.param("-N 2", "kernels-*/*/*.nbc", marks=pytest.mark.slow),
    ],
)
def test_a_compile_that_is_killed_does_not_block_the_next_run(
    cli, tmp_path, monkeypatch, line, compiling
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    process = start(line, 1)
    while process.poll() is None and not list(tmp_path.glob(f"mifem_dolfinx/{compiling}")):
        sleep(0.005)
    assert kill(process)
    again = cli(line)
    assert again.returncode == 0, again.stderr


def test_a_damaged_array_in_the_cache_is_computed_again():
    key, arrays = f"test-{uuid4()}", [np.arange(1000.0)]
    stored(key, lambda: arrays)
    assert np.array_equal(stored(key, list), arrays)
    data = (path := cache_directory() / "arrays" / f"{key}.npz").read_bytes()
    for damaged in (data[:4000], data[:4000] + bytes([data[4000] ^ 1]) + data[4001:]):
        path.write_bytes(damaged)
        assert np.array_equal(stored(key, lambda: arrays), arrays)
    path.unlink()


@pytest.mark.slow
def test_the_kernels_run_on_a_processor_without_vector_extensions(cli, tmp_path):
    line = "darcy --level 5 --terms 8 --samples 8 --json"
    plain = cli(line, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", XDG_CACHE_HOME=tmp_path)
    found, expected = (json.loads(p.stdout)["indices"][0] for p in (plain, cli(line)))
    assert found["solver"] == "batched"
    assert found["mean"] == pytest.approx(expected["mean"], rel=1e-9)


def test_a_run_needs_no_home_and_writes_nothing_where_it_is_installed(cli, tmp_path):
    # A file in the way stops even root, whom permissions do not.
    (home := tmp_path / "home").touch()
    package = tmp_path / "site" / "mifem_dolfinx"
    shutil.copytree(TESTS.parent / "mifem_dolfinx", package)
    shutil.copytree(TESTS.parent / "meshes", package / "meshes")
    before = set(package.rglob("*"))
    process = cli(
        f"-N 0 --solver petsc --output {tmp_path / 'out'}",
        cwd=package.parent,
        HOME=home,
        XDG_CACHE_HOME="",
        XDG_CONFIG_HOME="",
        PYTHONDONTWRITEBYTECODE=1,
    )
    assert process.returncode == 0, process.stderr
    assert all(line.startswith("square: ") for line in process.stderr.splitlines())
    assert set(package.rglob("*")) == before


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


@pytest.mark.parametrize(
    ("shared", "ranks"),
    [
        (
            {"OMPI_COMM_WORLD_SIZE": 2, "PMIX_NAMESPACE": "job", "PRTE_LAUNCHED": 1},
            ["OMPI_COMM_WORLD_RANK", "PMIX_RANK"],
        ),
        pytest.param({"SLURM_STEP_NUM_TASKS": 2}, ["SLURM_PROCID"], marks=pytest.mark.slow),
    ],
    ids=["Open MPI", "Slurm"],
)
def test_a_launcher_of_another_mpi_is_named_once(cli, shared, ranks):
    if "PMIX_NAMESPACE" in shared and not stack._lacks_pmix():
        pytest.skip("this MPI would look for the launcher's server")
    first, second = (cli("-N 0", **shared, **dict.fromkeys(ranks, rank)) for rank in range(2))
    assert (first.returncode, second.returncode, first.stdout) == (2, 2, "")
    assert (first.stderr + second.stderr).count("started 2 processes, but") == 1


def test_a_rank_that_waits_sleeps(python):
    script = """
import time
from mpi4py import MPI
from mifem_dolfinx.sampling.chunks import Queue
from mifem_dolfinx.parallel.pool import Pool
with Pool(MPI.COMM_WORLD) as pool:
    start = time.process_time()
    for slow in range(2):
        pool.spread(lambda n: time.sleep(n == slow), [Queue(range(2))], lambda *_: None)
    assert time.process_time() - start < 0.5  # spinning would take a second
"""
    process = python("-c", script, ranks=2)
    assert process.returncode == 0, process.stderr


def test_a_rank_claims_tasks_while_the_root_is_busy_and_a_crew_keeps_its_own(python):
    script = """
import time
from mpi4py import MPI
from mifem_dolfinx.sampling.chunks import Queue
from mifem_dolfinx.parallel.pool import Pool
with Pool(MPI.COMM_WORLD) as pool:
    def task(number):
        time.sleep(1 if pool.rank == 0 else 0.001)
        return pool.rank
    queues, by = [Queue(range(5), 1), Queue(range(5, 15), 2), Queue(range(15, 60))], {}
    pool.spread(task, queues, by.__setitem__)
    if pool.rank == 0:
        ranks = [by[number] for number in range(60)]
        assert set(ranks[:5]) == {2} and 0 not in ranks[:15] and ranks.count(0) <= 1, ranks
"""
    process = python("-c", script, ranks=3)
    assert process.returncode == 0, process.stderr


def test_a_slow_level_gets_only_the_ranks_that_it_can_use():
    class Slow(Exponential):
        def cost(self, level, terms):
            return 1e-3

        def setup_cost(self, level, terms):
            return 1.0

    def max_workers(fine, coarse):
        counts = {single_solve((0,), 1): coarse, single_solve((5,), 1): fine}
        stretches = sampling.missing(empty_ledger(), counts)
        assert stretches[-1].max_workers == 64
        return next(s.max_workers for s in stretches if s.difference.level == (5,))

    sampling = Sampling(Slow(), SAMPLERS["plain"], 0, SimpleNamespace(size=64), Silence())
    assert max_workers(10_000, 10**8) == 1  # the other ranks are busy for longer
    assert max_workers(900, 1) == 1  # it is done before another could have built the level
    assert max_workers(7_000, 1) == 8
    assert max_workers(10, 1) == 8  # they have it already


@pytest.mark.slow
def test_many_runs_and_solves_leak_nothing_and_change_nothing(python, tmp_path):
    process = python(TESTS / "repeated_runs.py", tmp_path, ranks=2)
    assert process.returncode == 0, process.stderr
    before, after, early, late = json.loads(process.stdout.splitlines()[0])
    assert after == before
    assert (late["files"], late["communicators"]) == (early["files"], early["communicators"])
    assert late["objects"] < early["objects"] + 1000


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
