"""Progress on standard error: a bar on a terminal, and occasional plain lines in a log."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from time import monotonic

from rich.progress import BarColumn, Progress, TextColumn, TimeElapsedColumn

from mifem_dolfinx.report.text import plain_console

type Reporter = Callable[[float], None]
"""Takes the fraction of the work that is done."""


@contextmanager
def show_progress(label: str, visible: bool) -> Iterator[Reporter]:
    if not visible:
        yield lambda fraction: None
    elif sys.stderr.isatty():
        columns = (
            TextColumn("{task.description}", markup=False),
            BarColumn(),
            TextColumn("{task.percentage:3.0f} %"),
            TimeElapsedColumn(),
        )
        console = plain_console(sys.stderr)
        with Progress(*columns, console=console, transient=True, redirect_stdout=False) as bar:
            task = bar.add_task(label, total=1)
            yield lambda fraction: bar.update(task, completed=fraction)
    else:
        yield _log_lines(label)


def _log_lines(label: str) -> Reporter:
    start, due = monotonic(), 0.0

    def report(fraction: float) -> None:
        nonlocal due
        if (elapsed := monotonic() - start) >= due:
            print(
                f"{label}: {100 * fraction:.0f} % after {elapsed:.0f} s",
                file=sys.stderr,
                flush=True,
            )
            due = elapsed + min(max(5, elapsed / 4), 300)

    return report
