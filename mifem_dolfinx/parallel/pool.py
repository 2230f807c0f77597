"""Shares numbered tasks among the ranks. There is no master: every rank works."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from math import inf

from mpi4py import MPI

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.parallel.dealing import ROOT, Deal
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.parallel.roles import Root, Worker, connect
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.sampling.chunks import Queue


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
        self.backlog_bytes = inf
        """A rank pauses while it holds more than this of results that the root has yet to take."""
        connect(self.comm)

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
        """Starts the tasks roughly in order, and collects each result once on the root.

        The call is collective. A task may run on two ranks, so it must give the same result on any.
        A failure withdraws the tasks that have not started. The others are still collected.
        """
        if self.size == 1:
            for number in (number for queue in queues for number in queue.tasks):
                collect(number, task(number))
                self._heartbeat()
            return
        deal = Deal(queues, self.size, self.group.size)

        def work() -> None:
            role = (
                Root(self.comm, deal, collect, self._heartbeat)
                if self.rank == ROOT
                else Worker(self.comm, deal, self.backlog_bytes)
            )
            with role:
                if deal.end_of_groups:
                    self._run_in_group(task, role)
                while (number := role.next_task()) is not None:
                    role.deliver(number, task(number))

        self.gather(work)

    def _run_in_group(self, task: Callable[[int], object], role: Root | Worker) -> None:
        """Runs the tasks that a group does together. Its first rank chooses and delivers them."""
        group = self.group

        def run(number: int) -> None:
            group.gather(self.signals.check)
            result = task(number)
            group.share(None)  # The result counts only if no rank of the group has failed.
            if group.rank == 0:
                role.deliver(number, result)

        while (number := group.on_root(role.next_group_task)) is not None:
            group.gather(partial(run, number))

    def _free(self) -> None:
        self.group._free()
        super()._free()
