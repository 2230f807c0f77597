"""Run by `test_pool.py` under mpirun, with a folder and the names of some cases.

The ranks signal to each other by files in that folder, so no case depends on their speeds.
"""

import ctypes
import os
import sys
import time
from pathlib import Path

from mpi4py import MPI

import numpy as np

from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.sampling.chunks import GROUPS, Queue

WORLD = MPI.COMM_WORLD
LIBC = ctypes.PyDLL(None)  # Its functions keep the interpreter's lock, as those of petsc4py do.
DEADLINE = 120  # After so many seconds, a rank that waits for another is killed.


class Gate:
    """A named pipe, at which one rank stays in a single compiled call until another opens it."""

    def __init__(self, folder):
        self._path = folder / "gate"
        if WORLD.rank == 0:
            os.mkfifo(self._path)
        WORLD.Barrier()

    def wait(self):
        LIBC.alarm(DEADLINE)
        LIBC.close(LIBC.open(bytes(self._path), os.O_RDONLY))
        LIBC.alarm(0)

    def open(self):
        os.close(os.open(self._path, os.O_WRONLY))


def wait_for(condition):
    LIBC.alarm(DEADLINE)
    while not condition():
        time.sleep(0.002)
    LIBC.alarm(0)


def files(folder, pattern):
    return len(list(folder.glob(pattern)))


def collected(pool, task, queues):
    """Returns the results in the order of the tasks, after checking that each came once."""
    pairs = []
    pool.spread(task, queues, lambda *pair: pairs.append(pair))
    numbers = pool.on_root(lambda: sorted(number for number, _ in pairs))
    assert numbers == list(range(queues[-1].tasks.stop)), numbers
    return [result for _, result in sorted(pairs, key=lambda pair: pair[0])]


def busy_root(folder):
    """The root's first task lasts until the other rank has run all 60 others, of 4 MB each."""
    gate, ran = Gate(folder), []

    def task(number):
        ran.append(number)
        if WORLD.rank == 0 and len(ran) == 1:
            gate.wait()
        elif WORLD.rank == 1 and len(ran) == 60:
            gate.open()
        return np.arange(500_000) + number

    with Pool(WORLD) as pool:
        results = collected(pool, task, [Queue(range(61))])
    assert all(np.array_equal(r, np.arange(500_000) + n) for n, r in enumerate(results))
    assert len(ran) == 60 or WORLD.rank == 0


def busy_worker(folder):
    """A worker is held with a result of 40 MB under way, until the root has run all other tasks."""
    gate, ran = Gate(folder), []

    def task(number):
        ran.append(number)
        if WORLD.rank == 1 and len(ran) == 2:
            (folder / "held").touch()
            gate.wait()
        elif WORLD.rank == 0 and len(ran) == 1:
            LIBC.system(f"until [ -e '{folder}/held' ]; do sleep 0.01; done".encode())
        elif WORLD.rank == 0 and number >= 3 and set(ran) >= set(range(3, 61)):
            gate.open()
        return bytes(40_000_000 if number == 0 else 0)

    with Pool(WORLD) as pool:
        results = collected(pool, task, [Queue(range(61))])
    assert WORLD.rank or len(results[0]) == 40_000_000


def bounded_backlog(folder):
    """With room for three results, a worker is never more than four ahead of the root's record."""

    def task(number):
        if number == 1:
            LIBC.usleep(300_000)  # Without the bound, the worker would run far ahead meanwhile.
        if WORLD.rank == 1:
            (folder / f"started-{number}").touch()
            # One more may have arrived, and be on its way to `collect`.
            assert files(folder, "started-*") - files(folder, "collected-*") <= 5
        return WORLD.rank, bytes(20_000_000)

    def collect(number, result):
        if result[0] == 1:
            (folder / f"collected-{number}").touch()

    with Pool(WORLD) as pool:
        pool.backlog_bytes = 61_000_000
        # The root may not take from the second queue, so no task runs twice.
        pool.spread(task, [Queue(range(2)), Queue(range(2, 14), 1)], collect)


def limited_queues(folder):
    with Pool(WORLD) as pool:
        queues = [Queue(range(5), 1), Queue(range(5, 15), 2), Queue(range(15, 60))]
        by = collected(pool, lambda _: WORLD.rank, queues)
    assert WORLD.rank or (set(by[:5]) == {2} and 0 not in by[:15]), by


def stuck_worker(folder):
    """The last rank's first task lasts until the middle one has run all the others of its queue."""

    def task(number):
        (folder / f"ran-{number}").touch()
        if number == 0:
            wait_for(lambda: files(folder, "ran-*") == 40)
        return WORLD.rank

    with Pool(WORLD) as pool:
        by = collected(pool, task, [Queue(range(40), 2)])
    assert WORLD.rank or (by[0] == 2 and 0 not in by), by


def failures(folder):
    """An error in a task or in `collect` reaches all ranks, and leaves the pool fit for use."""

    def fail(*_):
        raise OSError("on purpose")

    def failing_on(rank):
        return lambda _: fail() if WORLD.rank == rank else time.sleep(0.01)

    hours = [Queue(range(10**6))]
    with Pool(WORLD) as pool:
        ways = [(failing_on(rank), lambda *_: None) for rank in range(WORLD.size)]
        for task, collect in [*ways, (failing_on(None), fail)]:
            errors = []
            try:
                pool.spread(task, hours, collect)
            except OSError as error:
                errors.append(str(error))
            assert errors == ["on purpose"]
            assert collected(pool, abs, [Queue(range(9))]) in ([], list(range(9)))


def groups(folder):
    """Both ranks of a group are in the same task at a time, and later tasks are single."""
    with Pool(WORLD, 2) as pool:

        def task(number):
            assert number >= 30 or pool.group.share(number) == [number] * 2
            return number

        for _ in range(5):
            results = collected(pool, task, [Queue(range(30), GROUPS), Queue(range(30, 60))])
            assert WORLD.rank or results == list(range(60))


def large_values(folder):
    values = [np.arange(size) for size in (3, 2_000_000, 0, 10_000)][: WORLD.size]
    with Pool(WORLD) as pool:
        shared = pool.share(values[WORLD.rank])
    assert all(np.array_equal(*pair) for pair in zip(shared, values, strict=True))


def beyond_2_gb(folder):
    size = 2**31 + 5
    with Pool(WORLD) as pool:
        found = pool.on_root(lambda: b"end".rjust(size))
        assert (len(found), found[-4:]) == (size, b" end")
        del found
        results = collected(pool, lambda _: b"end".rjust(size), [Queue(range(1), 1)])
    assert WORLD.rank or (len(results[0]), results[0][-4:]) == (size, b" end")


if __name__ == "__main__":
    for name in sys.argv[2:]:
        (own := Path(sys.argv[1], name)).mkdir(exist_ok=True)
        globals()[name](own)
