"""The messages between the root and the other ranks while they work through some tasks.

A worker sends a notice when it starts a task, and later the result. The root sends the orders of
its `Dealer`. No message needs an answer, so neither side waits while the other is inside a solver.
Both attend to their messages between tasks, because a solver may hold the interpreter's lock.

When all results are in, or a rank has failed, the root sends a stop. Each worker then ends its
notices and its results with an empty message, so that nothing is left for the next set of tasks.
"""

import pickle
import threading
from collections import Counter
from collections.abc import Callable
from enum import Enum, auto
from time import monotonic
from typing import Any, Self

from mpi4py import MPI

from mifem_dolfinx.parallel.dealing import ROOT, Deal, Dealer, Hand
from mifem_dolfinx.parallel.mailbox import Mailbox
from mifem_dolfinx.parallel.ranks import wait_until

# Notices and orders have their own tag, so that they need not wait for a large result.
_GREETING_TAG, _CONTROL_TAG, _RESULT_TAG = range(3)
_END = b""
_POLL_SECONDS = 0.01  # The root's thread looks for messages at this interval.
# With a result under way, a rank polls until nothing has moved for this fraction of its last task.
# If the other side is polling too, the result passes at once. If not, this is all that is lost.
_PATIENCE = 0.01


class _Notice(Enum):
    """What a worker tells the root. Each kind comes with a number."""

    STARTED = auto()
    """It has started the task with that number."""
    IDLE = auto()
    """It has no task left, after obeying that many orders."""
    FAILED = auto()


def connect(comm: MPI.Intracomm) -> None:
    """Exchanges a message between the root and each other rank. It is collective.

    MPI opens a connection at its first message, and needs both ranks to be polling for that.
    """
    peers = range(1, comm.size) if comm.rank == ROOT else [ROOT]
    requests = [comm.Irecv(bytearray(), peer, _GREETING_TAG) for peer in peers]
    requests += [comm.Issend(b"", peer, _GREETING_TAG) for peer in peers]
    wait_until(lambda: MPI.Request.Testall(requests))


class _Role:
    """What the root and a worker have in common: their mailboxes, and how they poll them."""

    def __init__(self, comm: MPI.Intracomm, deal: Deal) -> None:
        self._control, self._results = Mailbox(comm, _CONTROL_TAG), Mailbox(comm, _RESULT_TAG)
        self._group_tasks = range(deal.end_of_groups)
        self._single_tasks = range(deal.end_of_groups, deal.end)
        self._opening = deal.openings.get(comm.rank)
        self._stopped, self._task_began = False, monotonic()

    def next_group_task(self) -> int | None:
        """Returns the next task of this rank's group, or None once the group may part."""
        return self._next(self._group_tasks)

    def _next(self, among: range) -> int | None:
        """Returns a task to start now. An opening starts even after a failure elsewhere."""
        task, self._opening = self._opening, None
        if task is None:
            task = self._take(among)
        self._task_began = monotonic()
        return task

    def _take(self, among: range) -> int | None:
        raise NotImplementedError

    def _poll(self) -> None:
        """Attends to the messages once."""
        raise NotImplementedError

    def _poll_until(self, done: Callable[[], bool]) -> None:
        def polled() -> bool:
            self._poll()
            return done()

        wait_until(polled, lambda: self._results.activity + self._control.activity)

    def _linger(self, seconds: float) -> None:
        """Polls until no result is under way, or none has moved for so many seconds."""
        activity, deadline = -1, 0.0

        def has_stalled() -> bool:
            nonlocal activity, deadline
            if self._results.activity != activity:
                activity, deadline = self._results.activity, monotonic() + seconds
            return self._results.is_quiet or monotonic() > deadline

        self._poll_until(has_stalled)

    def _patience(self) -> float:
        return _PATIENCE * (monotonic() - self._task_began)

    def _is_quiet(self) -> bool:
        return self._control.is_quiet and self._results.is_quiet


class Worker(_Role):
    """The part of a rank other than the root. Its `with` block ends after the stop."""

    def __init__(self, comm: MPI.Intracomm, deal: Deal, backlog_bytes: float) -> None:
        super().__init__(comm, deal)
        self._hand, self._obeyed, self._backlog_bytes = Hand(deal, comm.rank), 0, backlog_bytes

    def __enter__(self) -> Self:
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        if failure:
            self._notify(_Notice.FAILED)
        self._poll_until(lambda: self._stopped)
        self._control.post(ROOT, _END)
        self._results.post(ROOT, _END)
        self._poll_until(self._is_quiet)

    def next_task(self) -> int | None:
        """Returns this rank's next task. If it has none, it waits for one, or for the stop."""
        while (task := self._next(self._single_tasks)) is None and not self._stopped:
            self._idle()
        return task

    def deliver(self, task: int, result: object) -> None:
        """Starts to send a result. It waits for the root only if the backlog is too large."""
        patience = self._patience()
        self._results.post(ROOT, pickle.dumps((task, result), pickle.HIGHEST_PROTOCOL))
        self._poll_until(lambda: self._results.backlog <= self._backlog_bytes)
        self._linger(patience)

    def _take(self, among: range) -> int | None:
        self._poll()
        task = None if self._stopped else self._hand.take(among)
        if task is not None:
            self._notify(_Notice.STARTED, task)
        return task

    def _idle(self) -> None:
        """Tells the root that this rank has no task, and waits for its next message."""
        obeyed = self._obeyed
        self._notify(_Notice.IDLE, obeyed)
        self._poll_until(lambda: self._stopped or self._obeyed > obeyed)

    def _notify(self, notice: _Notice, number: int = 0) -> None:
        self._control.post(ROOT, pickle.dumps((notice, number)))
        self._control.send()

    def _poll(self) -> None:
        self._results.send()
        self._control.send()
        for _, message in self._control.receive():
            if message == _END:
                self._stopped = True
            else:
                self._hand.obey(pickle.loads(message))
                self._obeyed += 1


class Root(_Role):
    """The part of the root. Its `with` block ends once all workers have sent all that they have.

    It then raises the first error of `collect` or the heartbeat, if there was one. If MPI allows
    it, a thread attends to the messages during the tasks that release the interpreter's lock.
    """

    def __init__(
        self,
        comm: MPI.Intracomm,
        deal: Deal,
        collect: Callable[[int, Any], None],
        heartbeat: Callable[[], None],
    ) -> None:
        super().__init__(comm, deal)
        self._collect, self._heartbeat = collect, heartbeat
        self._dealer, self._orders_sent = Dealer(deal), Counter[int]()
        self._workers = range(1, comm.size)
        self._open_streams = 2 * len(self._workers)
        self._collected, self._missing = bytearray(deal.end), deal.end
        self._errors: list[Exception] = []
        self._lock, self._closing = threading.RLock(), threading.Event()
        self._thread = threading.Thread(target=self._watch, daemon=True)
        self._dealer.begin()
        self._send_orders()

    def __enter__(self) -> Self:
        self._thread.start()
        return self

    def __exit__(self, failure: type[BaseException] | None, *_: object) -> None:
        self._closing.set()
        self._thread.join()
        if failure or not self._missing:
            self._stop()
        self._poll_until(lambda: not self._open_streams and self._is_quiet())
        if self._errors and not failure:
            raise self._errors[0]

    def next_task(self) -> int | None:
        """Returns the root's next task, or None if none is waiting that it may run."""
        return self._next(self._single_tasks)

    def deliver(self, task: int, result: object) -> None:
        """Collects one of the root's own results, and then those that are arriving."""
        patience = self._patience()
        with self._lock:
            self._guarded(self._keep, task, result)
            self._linger(patience)

    def _take(self, among: range) -> int | None:
        with self._lock:
            self._read_notices()
            task = None if self._stopped else self._dealer.take(ROOT, among)
            self._send_orders()
            return task

    def _watch(self) -> None:
        """Polls at intervals until the block ends, if MPI allows calls from this thread."""
        while MPI.Query_thread() == MPI.THREAD_MULTIPLE and not self._closing.wait(_POLL_SECONDS):
            self._linger(_PATIENCE * _POLL_SECONDS)

    def _poll(self) -> None:
        with self._lock:
            self._guarded(self._heartbeat)
            self._read_notices()
            for _, message in self._results.receive():
                if message == _END:
                    self._open_streams -= 1
                else:
                    self._guarded(self._unpack, message)
                    self._guarded(self._heartbeat)

    def _read_notices(self) -> None:
        """Moves tasks in the light of the new notices.

        It first reads them all, since a rank would seem to be behind while its own are unread.
        """
        latest: dict[int, tuple[_Notice, int]] = {}
        for rank, message in self._control.receive():
            if message == _END:
                self._open_streams -= 1
                continue
            notice, number = latest[rank] = pickle.loads(message)
            if notice is _Notice.STARTED:
                self._dealer.started(rank, number)
            elif notice is _Notice.FAILED:
                self._stop()
        for rank, (notice, number) in latest.items():
            # An idle rank that has orders still to read will report again if they leave it idle.
            if notice is _Notice.IDLE and number == self._orders_sent[rank]:
                self._dealer.employ(rank)
            elif notice is _Notice.STARTED:
                self._dealer.top_up(rank)
        self._send_orders()

    def _send_orders(self) -> None:
        for order in () if self._stopped else self._dealer.orders:
            self._control.post(order.rank, pickle.dumps(order))
            self._orders_sent[order.rank] += 1
        self._dealer.orders.clear()
        self._control.send()

    def _unpack(self, message: bytes) -> None:
        self._keep(*pickle.loads(message))

    def _keep(self, task: int, result: object) -> None:
        """Collects a result, unless the task has run twice and this is the second."""
        if not self._collected[task]:
            self._collected[task] = True
            self._missing -= 1
            if not self._missing:
                self._stop()
            self._collect(task, result)

    def _stop(self) -> None:
        """Withdraws the tasks that have not started, if any, and lets the workers finish."""
        if not self._stopped:
            self._stopped = True
            for rank in self._workers:
                self._control.post(rank, _END)

    def _guarded(self, function: Callable[..., None], *arguments: object) -> None:
        """Calls a function. On the first error, it keeps the error and stops the work.

        It must not raise, because the other ranks wait for their messages to be taken.
        """
        try:
            function(*arguments)
        except Exception as error:
            if not self._errors:
                self._errors.append(error)
                self._stop()
