"""Who takes which task, and what a rank does while it has none."""

from types import SimpleNamespace

import pytest

from benchmarks.models import Exponential
from mifem_dolfinx.report.progress import NoProgress
from mifem_dolfinx.sampling.differences import single_solve
from mifem_dolfinx.sampling.ledger import empty_ledger
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling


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


def test_a_rank_claims_tasks_while_the_root_is_busy_and_a_limited_queue_keeps_its_ranks(python):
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
        stretches = sampling.scheduler.missing(empty_ledger(), counts)
        assert stretches[-1].max_workers == 64
        return next(s.max_workers for s in stretches if s.difference.level == (5,))

    sampling = Sampling(Slow(), SAMPLERS["plain"], 0, SimpleNamespace(size=64), NoProgress())
    assert max_workers(10_000, 10**8) == 1  # the other ranks are busy for longer
    assert max_workers(900, 1) == 1  # it is done before another could have built the level
    assert max_workers(7_000, 1) == 8
    assert max_workers(10, 1) == 8  # they have it already
