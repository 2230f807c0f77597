"""Hands out numbered tasks to whichever rank is free. There is no master: every rank works."""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from mpi4py import MPI

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.parallel.claims import claims, first_claims
from mifem_dolfinx.parallel.ranks import Ranks, wait_until
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.sampling.chunks import GROUPS, Queue

_MOST_QUEUES = 64  # each has a counter on the root
_LOOK_EVERY = 0.01  # seconds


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
        self._heartbeat: Callable[[], None] = lambda: None
        split = self.comm.Split(self.rank // group_size) if group_size > 1 else MPI.COMM_SELF.Dup()
        self.group = Ranks(MPI.Intracomm(split))
        split.Free()
        self._counters = None
        if self.size > 1:
            self._counters = MPI.Win.Allocate(
                8 * _MOST_QUEUES * (self.rank == 0), 8, comm=self.comm
            )
            # A lock for each claim would have to wait until the root next calls MPI.
            self._counters.Lock_all(MPI.MODE_NOCHECK)

    @contextmanager
    def with_heartbeat(self, function: Callable[[], None]) -> Iterator[None]:
        """Has the root call `function` often while tasks run, and never during `collect`."""
        before, self._heartbeat = self._heartbeat, function
        try:
            yield
        finally:
            self._heartbeat = before

    def spread[R](
        self, task: Callable[[int], R], queues: Sequence[Queue], collect: Callable[[int, R], None]
    ) -> None:
        """Starts the tasks in order, and collects each result on the root as it arrives.

        A failure withdraws the tasks that have not started. The others are still collected.
        """
        if self.size == 1:
            for number in (number for queue in queues for number in queue.tasks):
                collect(number, task(number))
                self._heartbeat()
            return
        starts = first_claims(queues, self.size, self.group.size)
        self.on_root(lambda: [self._fetch(*start, MPI.REPLACE) for start in enumerate(starts)])

        def withdraw() -> None:
            for counter, queue in enumerate(queues):
                self._fetch(counter, len(queue.tasks), MPI.SUM)

        def work() -> None:
            with self._outlet(collect, withdraw) as send:
                try:
                    for message in self._results(task, queues):
                        send(message)
                except BaseException:
                    withdraw()
                    raise

        self.gather(work)

    def _results[R](
        self, task: Callable[[int], R], queues: Sequence[Queue]
    ) -> Iterator[tuple[int, R]]:
        group = self.group

        def claim(counter: int) -> int:
            fetch = partial(self._fetch, counter, 1, MPI.SUM)
            return group.on_root(fetch) if queues[counter].max_workers == GROUPS else fetch()

        def together(number: int) -> list[R]:
            group.gather(self.signals.check)
            return [task(number)][: group.rank == 0]

        for counter, number in claims(queues, self.rank, self.size, group.size, claim):
            if queues[counter].max_workers != GROUPS:
                yield number, task(number)
            else:
                results = group.gather(partial(together, number))
                if group.rank == 0:
                    yield number, results[0][0]

    @contextmanager
    def _outlet(
        self, collect: Callable[[int, Any], None], withdraw: Callable[[], None]
    ) -> Iterator[Callable[[tuple[int, Any]], None]]:
        """Where a rank sends its results. None says that it has no more."""
        if self.rank == 0:
            with _Inbox(self.comm, collect, self._heartbeat, withdraw).open() as inbox:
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
        wait_until(self._counters.Rget_accumulate(given, previous, 0, counter, operation).Test)
        self._counters.Flush(0)
        return int(previous[0])

    def _free(self) -> None:
        if self._counters is not None:
            self._counters.Unlock_all()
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
