"""Lets one process build a cache entry while the others wait, without locks of the file system.

A claim is a file beside the entry, made exclusively, in which its holder keeps counting. Claims
only save work: the cache stays correct if several processes build the same entry.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path
from threading import Event, Thread
from time import monotonic, sleep

_BEAT_SECONDS = 0.5
# A holder counts as dead after ten missed beats, which a busy file server does not cause by itself.
_PATIENCE_SECONDS = 5.0
# A waiter sleeps for a tenth of the time that it has waited, within these bounds. So it loses
# little on a short build, and a hundred waiters do not flood the file server during a long one.
_POLL_SECONDS = (0.01, 0.5)
# If so many holders leave no entry, the next would fail too, so taking turns would only be slow.
_MOST_FAILURES = 2


@contextmanager
def claimed(entry: Path, is_built: Callable[[], bool]) -> Iterator[None]:
    """Waits until the entry is built or it is this process's turn, which lasts for the block."""
    number = _wait_for_turn(entry, is_built)
    if number is None:
        yield
        return
    finished = Event()
    heart = Thread(target=_beat, args=(_claim(entry, number), finished), daemon=True)
    try:
        heart.start()
        yield
    finally:
        finished.set()
        for earlier in range(number + 1):
            with suppress(OSError):
                _claim(entry, earlier).unlink()


def _claim(entry: Path, number: int) -> Path:
    """Returns the path of a claim. Making the next number takes over from a dead holder."""
    return entry.with_name(f"{entry.name}.{number}.claim")


def _wait_for_turn(entry: Path, is_built: Callable[[], bool]) -> int | None:
    """Returns the number of the claim that this process has made, or None if it needs none."""
    number, failures, patience = 0, 0, _PATIENCE_SECONDS
    while failures < _MOST_FAILURES and not is_built():
        with suppress(FileExistsError):
            _claim(entry, number).touch(exist_ok=False)
            return number
        if _claim(entry, number + 1).exists():
            number += 1
        elif _falls_silent(_claim(entry, number), patience, is_built):
            # The holder may be alive in code that keeps the interpreter's lock, and so will its
            # successors be. With doubling, their number grows only as the logarithm of that time.
            number, patience = number + 1, 2 * patience
        else:
            number, failures = 0, failures + 1
    return None


def _falls_silent(claim: Path, patience: float, is_built: Callable[[], bool]) -> bool:
    """Watches a claim, and tells whether its count stops before it is released or obsolete.

    The contents are compared, not time stamps: the clocks of two hosts may differ, and NFS caches a
    file's attributes but checks its contents whenever it is opened.
    """
    start = changed = monotonic()
    last, (shortest, longest) = b"", _POLL_SECONDS
    while not is_built():
        try:
            beat = claim.read_bytes()
        except FileNotFoundError:
            break
        except OSError:  # such as another user's claim, which is then as good as silent
            beat = last
        if beat != last:
            last, changed = beat, monotonic()
        elif monotonic() - changed > patience:
            return True
        sleep(min(max((monotonic() - start) / 10, shortest), longest))
    return False


def _beat(claim: Path, finished: Event) -> None:
    """Counts in the claim until the build has finished. Closing shows each count to other hosts."""
    for beat in count():
        if finished.wait(_BEAT_SECONDS):
            return
        with suppress(OSError), claim.open("r+") as file:
            file.write(str(beat))
