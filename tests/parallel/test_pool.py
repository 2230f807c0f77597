"""Who takes which task, and what a rank does while it has none."""

from pathlib import Path
from types import SimpleNamespace

import psutil
import pytest

from benchmarks.models import Exponential
from mifem_dolfinx.report.progress import NoProgress
from mifem_dolfinx.sampling.differences import single_solve
from mifem_dolfinx.sampling.ledger import empty_ledger
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling

# These make MPICH and Open MPI treat the ranks of one machine as if a network lay between them.
OVER_TCP = {
    "MPIR_CVAR_NOLOCAL": 1,
    "MPIR_CVAR_CH4_NETMOD": "ofi",
    "FI_PROVIDER": "tcp",
    "FI_TCP_IFACE": "lo",
    "OMPI_MCA_pml": "ob1",
    "OMPI_MCA_btl": "self,tcp",
    "OMPI_MCA_btl_tcp_if_include": "127.0.0.0/8",
}
NO_THREADS = {"MPI4PY_RC_THREAD_LEVEL": "single"}


@pytest.mark.slow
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


@pytest.fixture
def cases(python, tmp_path):
    """Runs functions of `pool_cases.py`. Under `-m mpi4py`, a failure on one rank ends all."""

    def run(*names, ranks, network=OVER_TCP):
        script = Path(__file__).with_name("pool_cases.py")
        process = python("-m", "mpi4py", script, tmp_path, *names, ranks=ranks, **network)
        assert process.returncode == 0, process.stdout + process.stderr

    return run


@pytest.mark.parametrize(
    "network",
    [
        pytest.param(OVER_TCP, id="tcp"),
        pytest.param({}, id="shared memory", marks=pytest.mark.slow),
        pytest.param(OVER_TCP | NO_THREADS, id="no threads", marks=pytest.mark.slow),
    ],
)
def test_no_rank_waits_for_one_that_is_in_compiled_code(cases, network):
    cases("busy_root", "busy_worker", ranks=2, network=network)


def test_tasks_move_within_their_limits_and_a_failure_withdraws_them(cases):
    cases("limited_queues", "stuck_worker", "failures", "large_values", ranks=3)


@pytest.mark.slow
def test_a_worker_holds_only_so_many_results(cases):
    cases("bounded_backlog", ranks=2)


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [2, 6])
def test_the_ranks_of_a_group_stay_together(cases, ranks):
    cases("groups", ranks=ranks)


@pytest.mark.slow
@pytest.mark.skipif(psutil.virtual_memory().available < 14e9, reason="it needs 14 GB of memory")
def test_values_and_results_may_exceed_2_gb(cases):
    cases("beyond_2_gb", ranks=2, network={})


def test_a_slow_level_gets_only_the_ranks_that_it_can_use():
    class Slow(Exponential):
        def cost(self, level, terms):
            return 1e-3

        def setup_cost(self, level, terms):
            return 1.0

    def max_workers(fine, coarse):
        counts = {single_solve((0,), 1): coarse, single_solve((5,), 1): fine}
        stretches = sampling.scheduler.missing(empty_ledger(), counts)
        assert stretches[-1].max_workers == 64
        return next(s.max_workers for s in stretches if s.difference.level == (5,))

    sampling = Sampling(Slow(), SAMPLERS["plain"], 0, SimpleNamespace(size=64), NoProgress())
    assert max_workers(10_000, 10**8) == 1  # the other ranks are busy for longer
    assert max_workers(900, 1) == 1  # it is done before another could have built the level
    assert max_workers(7_000, 1) == 8
    assert max_workers(10, 1) == 8  # they have it already
