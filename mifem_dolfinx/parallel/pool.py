"""Hands out numbered tasks to whichever rank is free. There is no master: every rank works."""

import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.parallel.ranks import Ranks, wait_until
from mifem_dolfinx.parallel.signals import Signals

_SHARED, _SINGLE = 0, 1  # the counters of the tasks for groups, and of those for one rank
_LOOK_EVERY = 0.01  # seconds


def opening_task(worker: int, workers: int) -> int:
    """The same workers get the dearest tasks of every round, since they have built their levels.

    The root, which also merges the results, gets the cheapest.
    """
    return workers - 1 - worker


class Pool(Ranks):
    """Its ranks form groups of `group_size`, in a row."""

    def __init__(
        self, comm: MPI.Intracomm, group_size: int = 1, signals: Signals | None = None
    ) -> None:
        if comm.size % group_size:
            raise InputError(
                f"--ranks-per-solve {group_size}: the number of ranks must be a multiple of it, "
                f"and is {comm.size}. Start it with mpirun -n {group_size}."
            )
        super().__init__(comm)
        self.signals = signals or Signals()
        self.stoppable = self.signals.stoppable
        self.heartbeat: Callable[[], None] = lambda: None
        """Called on the root often while tasks run, and never during `collect`."""
        split = self.comm.Split(self.rank // group_size) if group_size > 1 else MPI.COMM_SELF.Dup()
        self.group = Ranks(MPI.Intracomm(split))
        split.Free()
        self._counters = (
            MPI.Win.Allocate(16 * (self.rank == 0), 8, comm=self.comm) if self.size > 1 else None
        )

    def spread[R](
        self, task: Callable[[int], R], count: int, collect: Callable[[int, R], None], shared: int
    ) -> None:
        """Starts tasks 0, 1, … in order, and collects each result on the root as it arrives.

        Each of the first `shared` is done by all ranks of a group together. A failure withdraws
        the tasks that have not started, and the results of the others are still collected.
        """
        if self.size == 1:
            for number in range(count):
                collect(number, task(number))
                self.heartbeat()
            return
        groups = self.size // self.group.size
        firsts = {_SHARED: groups, _SINGLE: shared or self.size}
        self.on_root(lambda: [self._fetch(*first, MPI.REPLACE) for first in firsts.items()])

        def withdraw() -> None:
            for counter in firsts:
                self._fetch(counter, count, MPI.SUM)

        def work() -> None:
            with self._outlet(collect, withdraw) as send:
                try:
                    for message in self._results(task, count, shared):
                        send(message)
                except BaseException:
                    withdraw()
                    raise

        self.gather(work)

    def _results[R](
        self, task: Callable[[int], R], count: int, shared: int
    ) -> Iterator[tuple[int, R]]:
        group = self.group

        def together() -> list[R]:
            group.gather(self.signals.check)
            return [task(number)][: group.rank == 0]

        number = opening_task(self.rank // group.size, self.size // group.size)
        while number < shared:
            results = group.gather(together)
            if group.rank == 0:
                yield number, results[0][0]
            number = group.on_root(lambda: self._fetch(_SHARED, 1, MPI.SUM))
        number = self._fetch(_SINGLE, 1, MPI.SUM) if shared else opening_task(self.rank, self.size)
        while number < count:
            yield number, task(number)
            number = self._fetch(_SINGLE, 1, MPI.SUM)

    @contextmanager
    def _outlet(
        self, collect: Callable[[int, Any], None], withdraw: Callable[[], None]
    ) -> Iterator[Callable[[tuple[int, Any]], None]]:
        """Where a rank sends its results. None says that it has no more."""
        if self.rank == 0:
            with _Inbox(self.comm, collect, self.heartbeat, withdraw).open() as inbox:
                yield inbox.take
            return
        try:
            yield lambda message: wait_until(self.comm.isend(message, 0).Test)
        finally:
            wait_until(self.comm.isend(None, 0).Test)

    def _fetch(self, counter: int, operand: int, operation: MPI.Op) -> int:
        """Updates a counter on the root atomically, and returns what it was."""
        assert self._counters is not None
        given, previous = np.array([[operand], [0]], dtype=np.int64)
        self._counters.Lock(0, MPI.LOCK_SHARED)
        self._counters.Fetch_and_op(given, previous, 0, counter, operation)
        self._counters.Unlock(0)
        return int(previous[0])

    def _free(self) -> None:
        if self._counters is not None:
            self._counters.Free()
        self.group._free()
        super()._free()


class _Inbox:
    """The root's. A thread empties it while the root is in a task, if MPI allows threads.

    Its calls also let MPI serve the counters on a network that cannot do so by itself.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        collect: Callable[[int, Any], None],
        heartbeat: Callable[[], None],
        withdraw: Callable[[], None],
    ) -> None:
        self._comm, self._collect = comm, collect
        self._heartbeat, self._withdraw = heartbeat, withdraw
        self._senders, self._errors = comm.size - 1, list[Exception]()
        self._lock, self._closing = threading.RLock(), threading.Event()

    @contextmanager
    def open(self) -> Iterator["_Inbox"]:
        thread = threading.Thread(target=self._watch, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            self._closing.set()
            thread.join()
            wait_until(self._empty)
        if self._errors:
            raise self._errors[0]

    def take(self, message: tuple[int, Any]) -> None:
        with self._lock:
            self._guarded(self._collect, *message)
            self._empty()

    def _watch(self) -> None:
        while MPI.Query_thread() == MPI.THREAD_MULTIPLE and not self._closing.wait(_LOOK_EVERY):
            self._empty()

    def _empty(self) -> bool:
        """Whether all ranks have finished."""
        with self._lock:
            self._guarded(self._heartbeat)
            # A probe that finds nothing may still have moved a message in for the next one.
            while arrived := self._comm.improbe() or self._comm.improbe():
                if (message := arrived.recv()) is None:
                    self._senders -= 1
                else:
                    self._guarded(self._collect, *message)
                    self._guarded(self._heartbeat)
            return self._senders == 0

    def _guarded(self, function: Callable[..., None], *arguments: object) -> None:
        """The other ranks wait for their messages to be taken, whatever happens here."""
        try:
            function(*arguments)
        except Exception as error:
            if not self._errors:
                self._errors.append(error)
                self._withdraw()
