"""The ranks of a communicator as a pool of workers that succeed or fail together."""

import pickle
import traceback
from collections.abc import Callable, Sequence
from time import sleep
from typing import Self

from mpi4py import MPI

import numpy as np


class Ranks:
    """Every method is collective. Use it in a `with` block, which frees its MPI objects."""

    def __init__(self, comm: MPI.Intracomm) -> None:
        self._comm = comm.Dup()
        self.rank, self.size = comm.rank, comm.size
        # Rank 0 holds the number of the next task. Each rank takes its own: there is no master.
        self._counter = (
            MPI.Win.Allocate(8 * (self.rank == 0), 8, comm=self._comm) if self.size > 1 else None
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is not KeyboardInterrupt:  # the other ranks may never arrive to free them
            if self._counter is not None:
                self._counter.Free()
            self._comm.Free()

    def gather[R](self, function: Callable[[], R]) -> list[R]:
        """Calls `function` on all ranks. All get all results, or all raise the same error."""
        if self.size == 1:
            return [function()]
        result, error = None, None
        try:
            result = function()
        except Exception as caught:
            error = _portable(caught, self.rank)
        self._wait_for_all()
        outcomes = self._comm.allgather((result, error))
        for _, error in outcomes:
            if error is not None:
                raise error
        return [result for result, _ in outcomes]

    def on_root[R](self, function: Callable[[], R]) -> R:
        """Calls `function` on rank 0 alone, and gives all ranks its result."""
        return self.gather(lambda: [function()] if self.rank == 0 else [])[0][0]

    def map[T, R](self, function: Callable[[T], R], tasks: Sequence[T]) -> list[R]:
        """A rank takes the next task whenever it is free. A failure withdraws the rest."""
        if self._counter is None:
            return [function(task) for task in tasks]
        self.on_root(lambda: self._fetch(0, MPI.REPLACE))

        def work() -> dict[int, R]:
            results = {}
            try:
                while (number := self._fetch(1, MPI.SUM)) < len(tasks):
                    results[number] = function(tasks[number])
            except Exception:
                self._fetch(len(tasks), MPI.SUM)
                raise
            return results

        results = {
            number: result for share in self.gather(work) for number, result in share.items()
        }
        return [results[number] for number in range(len(tasks))]

    def _fetch(self, operand: int, operation: MPI.Op) -> int:
        """Updates the counter atomically, and returns what it was."""
        assert self._counter is not None
        previous = np.zeros(1, dtype=np.int64)
        self._counter.Lock(0, MPI.LOCK_SHARED)
        self._counter.Fetch_and_op(np.array([operand], dtype=np.int64), previous, 0, op=operation)
        self._counter.Unlock(0)
        return int(previous[0])

    def _wait_for_all(self) -> None:
        """A barrier that sleeps. MPI's own spins, and takes the core from a rank that works."""
        barrier, pause = self._comm.Ibarrier(), 5e-5
        while not barrier.Test():
            sleep(pause)
            pause = min(1.1 * pause, 0.005)


def _portable(error: Exception, rank: int) -> Exception:
    """The error in a form that the other ranks can unpickle, with its traceback as a note."""
    note = f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}"
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(note)
    return copy
