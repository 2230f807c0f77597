"""Undoes what compiled libraries do to the process behind Python's back."""

import ctypes
import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

_LIBC = ctypes.CDLL(None)
_LIBC.getenv.restype = ctypes.c_char_p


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


@contextmanager
def variables_kept(*names: str) -> Iterator[None]:
    """Restores the named variables of the C-level environment when the block ends."""
    values = {name: _LIBC.getenv(name.encode()) for name in names}
    try:
        yield
    finally:
        for name, value in values.items():
            if value is None:
                os.unsetenv(name)
            else:
                os.putenv(name, value)
