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

# The root holds a counter for each queue. Queues differ in their limit on the workers, which is a
# power of two, so no communicator needs more.
_MOST_QUEUES = 64
_POLL_SECONDS = 0.01  # The root's thread looks for results at this interval.


class Pool(Ranks):
    """Ranks that share out tasks among themselves.

    Consecutive ranks form groups of `group_size`, each of which can work on one task together.
    """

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
            window_bytes = 8 * _MOST_QUEUES if self.rank == 0 else 0
            self._counters = MPI.Win.Allocate(window_bytes, 8, comm=self.comm)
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

        The call is collective. A failure withdraws the tasks that have not started. The others are
        still collected.
        """
        if self.size == 1:
            for number in (number for queue in queues for number in queue.tasks):
                collect(number, task(number))
                self._heartbeat()
            return
        starts = first_claims(queues, self.size, self.group.size)
        self.on_root(
            lambda: [self._update_counter(*start, MPI.REPLACE) for start in enumerate(starts)]
        )

        def withdraw() -> None:
            for counter, queue in enumerate(queues):
                self._update_counter(counter, len(queue.tasks), MPI.SUM)

        def work() -> None:
            with self._result_sender(collect, withdraw) as send:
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
        """Claims and runs tasks, and yields their numbers and results.

        The result of a task that a group runs together is yielded on the group's first rank only.
        """
        group = self.group

        def claim(counter: int) -> int:
            fetch = partial(self._update_counter, counter, 1, MPI.SUM)
            return group.on_root(fetch) if queues[counter].max_workers == GROUPS else fetch()

        def run_in_group(number: int) -> list[R]:
            group.gather(self.signals.check)
            result = task(number)
            return [result] if group.rank == 0 else []

        for counter, number in claims(queues, self.rank, self.size, group.size, claim):
            if queues[counter].max_workers != GROUPS:
                yield number, task(number)
            else:
                results = group.gather(partial(run_in_group, number))
                if group.rank == 0:
                    yield number, results[0][0]

    @contextmanager
    def _result_sender(
        self, collect: Callable[[int, Any], None], withdraw: Callable[[], None]
    ) -> Iterator[Callable[[tuple[int, Any]], None]]:
        """Provides the function by which this rank sends a result to the root.

        At the end of the block, each other rank sends None to say that it has no more.
        """
        if self.rank == 0:
            with _Inbox(self.comm, collect, self._heartbeat, withdraw).open() as inbox:
                yield inbox.take
            return
        try:
            yield lambda message: wait_until(self.comm.isend(message, 0).Test)
        finally:
            wait_until(self.comm.isend(None, 0).Test)

    def _update_counter(self, counter: int, operand: int, operation: MPI.Op) -> int:
        """Updates a counter on the root atomically, and returns its previous value."""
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
    """The root's receiver of results.

    A thread drains it while the root is in a task, if MPI allows threads. The thread's calls also
    let MPI serve the counters on a network that cannot do so by itself.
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
        """Receives results during the block, and after it until all ranks have finished.

        It then raises the first error of `collect` or the heartbeat, if there was one.
        """
        thread = threading.Thread(target=self._watch, daemon=True)
        thread.start()
        try:
            yield self
        finally:
            self._closing.set()
            thread.join()
            wait_until(self._drain)
        if self._errors:
            raise self._errors[0]

    def take(self, message: tuple[int, Any]) -> None:
        """Collects one of the root's own results, and then those that have arrived."""
        with self._lock:
            self._guarded(self._collect, *message)
            self._drain()

    def _watch(self) -> None:
        """Drains the inbox at intervals until it closes, if MPI allows calls from this thread."""
        while MPI.Query_thread() == MPI.THREAD_MULTIPLE and not self._closing.wait(_POLL_SECONDS):
            self._drain()

    def _drain(self) -> bool:
        """Collects the results that have arrived, and tells whether all senders have finished."""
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
        """Calls a function. On the first error, it keeps the error and withdraws the open tasks.

        It must not raise, because the other ranks wait for their messages to be taken.
        """
        try:
            function(*arguments)
        except Exception as error:
            if not self._errors:
                self._errors.append(error)
                self._withdraw()
