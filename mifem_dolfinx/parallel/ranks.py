"""The ranks of a communicator, as a team that succeeds or fails together."""

import pickle
import traceback
from collections.abc import Callable
from time import sleep
from typing import Any, Self

from mpi4py import MPI

import numpy as np

# The pause between two polls starts short and grows, so that a short wait ends promptly and a long
# one costs little. Both pauses are in seconds.
_FIRST_PAUSE = 2e-5
_PAUSE_GROWTH = 1.1
_LONGEST_PAUSE = 0.005
# A value of more bytes is broadcast by itself. Some networks move only about so much for each poll,
# and the smaller values of 32,768 ranks together still fit the 32-bit counts of MPI 3.
_SMALL_BYTES = 1 << 16
_BROADCAST_BYTES = 1 << 30  # A larger value goes in parts, for the same limit on counts.


class Ranks:
    """The ranks of a duplicate of a communicator, which succeed or fail together.

    Every method is collective. Use it in a `with` block, which frees its MPI objects.
    """

    def __init__(self, comm: MPI.Intracomm) -> None:
        self.comm = comm.Dup()
        self.rank, self.size = comm.rank, comm.size
        self._failures = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        if kind is None or issubclass(kind, Exception):  # Otherwise the others may never arrive.
            self._free()

    def gather[R](self, function: Callable[[], R]) -> list[R]:
        """Calls `function` on all ranks. All get all results, or all raise the same error.

        Calls may be nested. A rank that fails meets the others at their next call, at any depth.
        """
        if self.size == 1:
            return [function()]
        result, error, failures = None, None, self._failures
        try:
            result = function()
        except Exception as caught:
            if self._failures > failures:  # A nested call has told all ranks already.
                raise
            error = _portable(caught, self.rank)
        outcomes = self._allgather((result, error))
        for _, error in outcomes:
            if error is not None:
                self._failures += 1
                raise error
        return [result for result, _ in outcomes]

    def on_root[R](self, function: Callable[[], R]) -> R:
        """Calls `function` on rank 0 alone, and gives all ranks its result."""
        return self.gather(lambda: [function()] if self.rank == 0 else [])[0][0]

    def share[R](self, value: R) -> list[R]:
        """Returns the values of all ranks, in the order of the ranks."""
        return self.gather(lambda: value)

    def _allgather(self, value: object) -> list[Any]:
        """Gathers a picklable value from every rank on every rank, and sleeps while it waits."""
        pickled, sizes = pickle.dumps(value), np.empty(self.size, dtype=np.int64)
        size = np.array([len(pickled)], dtype=np.int64)
        wait_until(self.comm.Iallgather(size, sizes).Test)
        counts = np.where(sizes < _SMALL_BYTES, sizes, 0)
        small = memoryview(bytearray(counts.sum()))
        mine = pickled[: counts[self.rank]]
        wait_until(self.comm.Iallgatherv(mine, [small, counts.tolist()]).Test)
        values = []
        for rank, stop in enumerate(np.cumsum(counts)):
            if counts[rank]:
                data = small[stop - counts[rank] : stop]
            else:
                data = memoryview(pickled if rank == self.rank else bytearray(sizes[rank]))
                # All ranks have arrived by now, so a blocking call spins only during the transfer.
                for start in range(0, len(data), _BROADCAST_BYTES):
                    self.comm.Bcast(data[start : start + _BROADCAST_BYTES], rank)
            values.append(pickle.loads(data))
        return values

    def _free(self) -> None:
        self.comm.Free()


def wait_until(done: Callable[[], bool], activity: Callable[[], int] = int) -> None:
    """Polls `done` until it is true, and sleeps in between.

    MPI's own waits spin, and so take the core from a rank that works. Data move only during polls,
    so there is no pause after a poll that has changed the count of `activity`.
    """
    pause, before = _FIRST_PAUSE, activity()
    while not done():
        if (now := activity()) != before:
            pause, before = _FIRST_PAUSE, now
        else:
            sleep(pause)
            pause = min(_PAUSE_GROWTH * pause, _LONGEST_PAUSE)


def _portable(error: Exception, rank: int) -> Exception:
    """Returns a copy of the error that other ranks can unpickle, with its traceback as a note."""
    note = f"Raised on rank {rank}:\n{''.join(traceback.format_exception(error))}"
    try:
        copy = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(note)
    return copy
