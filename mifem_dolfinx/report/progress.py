"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

import logging
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich import progress as rich

from mifem_dolfinx.report.text import plain_console
from mifem_dolfinx.sampling.sampling import Progress
from mifem_dolfinx.support.cache import notices

# In a log, the pause between lines is a quarter of the elapsed time, so that a long run writes few.
# These are its limits in seconds.
_SHORTEST_PAUSE, _LONGEST_PAUSE = 5, 300


@contextmanager
def show_progress(name: str, visible: bool) -> Iterator[Progress]:
    """Yields the display that suits standard error, or a silent one unless `visible`."""
    if not visible:
        yield NoProgress()
    elif not sys.stderr.isatty():
        with _notices(lambda text: print(text, file=sys.stderr), name):
            yield _Lines(name)
    else:
        columns = (
            rich.TextColumn("{task.description}", markup=False),
            rich.BarColumn(),
            rich.TextColumn("{task.percentage:3.0f} %"),
            rich.TimeElapsedColumn(),
        )
        console = plain_console(sys.stderr)
        bar = rich.Progress(*columns, console=console, transient=True, redirect_stdout=False)
        with bar, _notices(lambda text: console.print(text, markup=False), name):
            yield _Bar(name, bar)


@contextmanager
def _notices(say: Callable[[str], None], name: str) -> Iterator[None]:
    """Passes each distinct notice that is logged inside the block to `say`, once."""
    said: set[str] = set()

    def show(record: logging.LogRecord) -> bool:
        if (text := record.getMessage()) not in said:
            said.add(text)
            say(f"{name}: {text}")
        return False

    threshold = notices.level
    notices.setLevel(logging.INFO)
    notices.addFilter(show)
    try:
        yield
    finally:
        notices.removeFilter(show)
        notices.setLevel(threshold)


class NoProgress:
    """A `Progress` that shows nothing."""

    def stage(self, text: str) -> None:
        pass

    def advance(self, fraction: float) -> None:
        pass


class _Bar:
    """A `Progress` that draws a bar on a terminal."""

    def __init__(self, name: str, bar: rich.Progress) -> None:
        self._name, self._bar, self._task = name, bar, bar.add_task(name, total=1)

    def stage(self, text: str) -> None:
        self._bar.update(self._task, description=f"{self._name}, {text}", completed=0)

    def advance(self, fraction: float) -> None:
        self._bar.update(self._task, completed=fraction)


class _Lines:
    """A `Progress` that prints occasional lines to a log."""

    def __init__(self, name: str) -> None:
        self._name = self._label = name
        self._start, self._due = monotonic(), 0.0

    def stage(self, text: str) -> None:
        self._label = f"{self._name}, {text}"

    def advance(self, fraction: float) -> None:
        if (elapsed := monotonic() - self._start) >= self._due:
            print(f"{self._label}: {100 * fraction:.0f} % after {elapsed:.0f} s", file=sys.stderr)
            self._due = elapsed + min(max(_SHORTEST_PAUSE, elapsed / 4), _LONGEST_PAUSE)
