"""Undoes what compiled libraries do to the process behind Python's back."""

import ctypes
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None)


@contextmanager
def handlers_kept(signals: Iterable[int] = range(1, 32)) -> Iterator[None]:
    """Restores the C-level handlers of the signals when the block ends."""
    actions = {int(number): ctypes.create_string_buffer(512) for number in signals}
    for number, action in actions.items():
        _LIBC.sigaction(number, None, action)
    try:
        yield
    finally:
        for number, action in actions.items():
            _LIBC.sigaction(number, action, None)
