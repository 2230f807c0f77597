"""The failures that the package explains to its user."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from difflib import get_close_matches
from signal import Signals


class InputError(ValueError):
    """The request is wrong or cannot fit. The command line exits with status 2."""


class SolverError(RuntimeError):
    """A sample could not be computed. The command line exits with status 1."""


class SampleError(SolverError):
    """The sample at position `row` of a batch failed. Whoever drew the batch can name it."""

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
    """The budget ended within a round. The run gives its estimate, and no user sees this."""


@contextmanager
def blame(place: object) -> Iterator[None]:
    """Puts a file or a key in front of the message of an `InputError`."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{place}: {error}" if place else str(error)) from error.__cause__


@contextmanager
def calling(arguments: str) -> Iterator[None]:
    """Around a user's function: the usual slips become an `InputError`, with their cause."""
    try:
        yield
    except InputError:
        raise
    except (TypeError, ValueError, AttributeError, IndexError) as error:
        cause = f"{type(error).__name__}: {str(error).partition(chr(10))[0][:200]}"
        raise InputError(f"called with ({arguments}), it raised {cause}") from error


def suggestion(word: str, known: Iterable[str]) -> str:
    """A sentence that names the nearest known word, if one is near."""
    spelling = {name.casefold(): name for name in known}
    nearest = get_close_matches(word.casefold()[:100], spelling, n=1)
    return f" Did you mean {quoted(spelling[nearest[0]])}?" if nearest else ""


def quoted(text: object) -> str:
    """A user's text for a message: on one line, without control characters, and not endless."""
    shown = repr(text)
    if len(shown) > 80:
        shown = f"{shown[:60]} … {shown[-15:]}"
    return f'"{shown[1:-1]}"' if isinstance(text, str) else shown


def coordinates(point: Iterable[float], digits: int = 6) -> str:
    return f"({', '.join(f'{x:.{digits}g}' for x in point)})"
