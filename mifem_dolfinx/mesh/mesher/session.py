"""The parent's side of a session, in which a child process holds one file open in Gmsh."""

import select
import signal
import weakref
from collections.abc import Callable
from functools import partial
from math import inf
from time import perf_counter
from typing import Any, Self

from mifem_dolfinx.errors import InputError, SolverError
from mifem_dolfinx.mesh.mesher import launch
from mifem_dolfinx.mesh.mesher.channel import receive, send
from mifem_dolfinx.mesh.mesher.server import Opening
from mifem_dolfinx.mesh.mesher.source import Source

# Python's signal handlers run at least this often, even if another thread has taken the signal.
_POLL_MILLISECONDS = 100


class RejectedError(InputError):
    """Gmsh has reported an error, and its process lives on."""


class Session:
    """A Gmsh process with a source as its model. It ends when it is closed or dropped."""

    def __init__(self, source: Source, replay: bool = False, deadline: float = inf) -> None:
        """Opens the source. Gmsh's errors, and its crashes, are raised as `InputError`.

        A `replay` opens a source that has been opened before. At the `deadline`, which is a time
        of `perf_counter`, any call is given up.
        """
        self._source, self._deadline = source, deadline
        self._channel = launch.connect()
        self.close = weakref.finalize(self, self._channel.close)
        opening = Opening(source.folder, source.names, source.options, launch.environment(), replay)
        try:
            self._request("reading", "open", opening)
        except InputError:
            self.close()
            raise

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @property
    def closed(self) -> bool:
        """Whether the process has ended, as it does when a call is interrupted."""
        return not self.close.alive

    def call[**P, R](self, function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Calls a function of `model`, `meshing` or `cad` in the child, and returns its value."""
        return self._request("meshing", "call", partial(function, *args, **kwargs), False)

    def ask[**P, R](self, function: Callable[P, R], *args: P.args, **kwargs: P.kwargs) -> R:
        """Calls a function on a copy of the model, so that no answer depends on earlier ones."""
        return self._request("meshing", "call", partial(function, *args, **kwargs), True)

    def _request(self, activity: str, *message: object) -> Any:
        """Sends a message, and hands out the files that Gmsh reads until the answer comes."""
        try:
            send(self._channel, *message)
            kind, content = self._receive(activity)
            while kind == "read":
                send(self._channel, "file", self._source.read(*content))
                kind, content = self._receive(activity)
        except (EOFError, ConnectionError):
            kind, content = "failed", launch.complaint() or "it was killed."
        except BaseException:
            self.close()
            raise
        if kind == "returned":
            return content
        parsing = activity == "reading" and self._source.suffix != ".geo"
        if kind == "refused":
            cause = content.replace(f"'{self._source.names[0]}', ", "")
            raise RejectedError(f"{cause} It may be damaged or truncated." if parsing else cause)
        self.close()
        if kind == "ended":
            raise InputError(_crash(content, activity, parsing))
        raise SolverError(f"the process that runs Gmsh failed: {content}")

    def _receive(self, activity: str) -> Any:
        arrival = select.poll()
        arrival.register(self._channel, select.POLLIN)
        while not arrival.poll(_POLL_MILLISECONDS):
            if perf_counter() > self._deadline:
                raise InputError(
                    f"the budget ran out while Gmsh was {activity} it. Give it larger cells, or "
                    "the run a larger budget."
                )
        return receive(self._channel)


def _crash(status: int, activity: str, parsing: bool) -> str:
    """Explains the end of a Gmsh process, whose `status` is negative if a signal ended it."""
    if status == -signal.SIGKILL:
        return f"Gmsh was killed while {activity} it, as happens when the memory runs out."
    how = signal.strsignal(-status) if status < 0 else f"status {status}"
    cause = "it is damaged or truncated" if parsing else "its geometry may be invalid"
    return f"Gmsh crashed while {activity} it ({how}): {cause}."
