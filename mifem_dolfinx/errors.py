"""The failures that the package explains to its user."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from signal import Signals


class InputError(ValueError):
    """The input is invalid or too large. The command line exits with status 2."""


class SolverError(RuntimeError):
    """A sample could not be computed. The command line exits with status 1."""


class SampleError(SolverError):
    """The sample at position `row` of a batch failed. The caller can tell which one that is."""

    def __init__(self, row: int, cause: str) -> None:
        super().__init__(row, cause)
        self.row, self.cause = row, cause

    def __str__(self) -> str:
        return f"sample {self.row} of the batch: {self.cause}"


class StoppedError(SolverError):
    """A signal has ended the work. It reaches the user only if there is no estimate yet."""

    def __init__(self, signal: int) -> None:
        super().__init__(signal)
        self.signal = signal

    def __str__(self) -> str:
        return f"{Signals(self.signal).name} stopped the run before its first estimate."


class OutOfTimeError(SolverError):
    """The budget ran out within a round. The run returns its estimate, so no user sees this."""


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Prefixes the message of an `InputError` from the block with a file or a key, if given."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from error.__cause__


@contextmanager
def renamed(old: str, new: str) -> Iterator[None]:
    """Replaces the key with which the message of an `InputError` from the block begins."""
    try:
        yield
    except InputError as error:
        message = str(error)
        if not message.startswith((f"{old}.", f"{old}:")):
            raise
        raise InputError(new + message.removeprefix(old)) from error.__cause__


@contextmanager
def calling(arguments: str) -> Iterator[None]:
    """Turns the usual exceptions of a user's function into an `InputError` with their cause.

    `arguments` lists, for the message, what the block passes to the function.
    """
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise InputError(f"called with ({arguments}), it raised {cause}") from error


def suggestion(word: str, known: Iterable[str]) -> str:
    """Returns a sentence that suggests the nearest known word, or "" if none is near."""
    spelling = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold()[:100], spelling, n=1)
    return f" Did you mean {quoted(spelling[nearest[0]])}?" if nearest else ""


def quoted(text: object) -> str:
    """Formats a user's value for a message: escaped as by `repr`, and shortened if long."""
    shown = repr(text)
    if len(shown) > 80:
        shown = f"{shown[:60]} … {shown[-15:]}"
    return f'"{shown[1:-1]}"' if isinstance(text, str) else shown


def coordinates(point: Iterable[float], digits: int = 6) -> str:
    """Formats a point for a message, as in "(0.5, 1)"."""
    return f"({', '.join(f'{x:.{digits}g}' for x in point)})"
