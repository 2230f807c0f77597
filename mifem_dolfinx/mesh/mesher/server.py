"""The child's side of a session: it forks a process for each file, which answers calls.

The server has imported Gmsh and never runs it, so each file meets the default options and the same
random numbers. Between the server and each worker stands a supervisor, which reports a crash, and
which kills the worker and removes its files as soon as the parent hangs up or dies.
"""

import os
import select
import shutil
import signal
import socket
import tempfile
import traceback
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, NoReturn

import gmsh
import numpy.ctypeslib  # noqa: F401  (Gmsh would import it again in each fork)

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh.mesher import cad, meshing  # noqa: F401  (no fork has to load them)
from mifem_dolfinx.mesh.mesher.channel import receive, send
from mifem_dolfinx.mesh.mesher.overlay import Overlay
from mifem_dolfinx.mesh.mesher.statements import EXIT

# Gmsh is set to stop meshing at an error, and not to throw it, which would leave it locked.
_OPTIONS = {"General.Terminal": 0, "General.AbortOnError": 1, "General.NumThreads": 1}
_FOR_OPENING = {"General.AbortOnError": 3}  # A script ends at its first error.
# A batch system sends these to all processes of a job. The parent decides when to stop.
_IGNORED = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
_UNGUARDED = (
    "a computed path, or an Exit in an included script, needs a guard that could not be built or "
    "loaded. That takes Linux, a C compiler, and a cache folder from which programs may run."
)


class Opening(NamedTuple):
    """The first message of a session, which says what to open."""

    folder: Path
    names: tuple[str, ...]
    """The file, followed by any others that are merged with it."""
    options: dict[str, float]
    environment: dict[str, str]
    replay: bool


def serve() -> None:
    """Forks a supervisor for each channel that arrives on standard input, until that closes."""
    requests = socket.socket(fileno=os.dup(0))
    nothing = os.open(os.devnull, os.O_RDWR)
    for stream in range(3):  # A script that asks for a value gets none.
        os.dup2(nothing, stream)
    os.closerange(3, requests.fileno())  # among them is the launcher's line to the parent
    os.closerange(requests.fileno() + 1, 1 << 16)
    for number in (*_IGNORED, signal.SIGCHLD):
        signal.signal(number, signal.SIG_IGN)
    while descriptors := socket.recv_fds(requests, 1, 1)[1]:
        with socket.socket(fileno=descriptors[0]) as channel:
            channel.set_inheritable(False)
            channel.setblocking(True)
            _fork(partial(_supervise, channel), closing=requests)


def _fork(function: Callable[[], object], closing: socket.socket | None = None) -> int:
    """Calls a function in a new process, and returns the number of that process."""
    if pid := os.fork():
        return pid
    try:
        if closing:
            closing.close()
        function()
        os._exit(0)
    finally:
        os._exit(1)


def _supervise(channel: socket.socket) -> None:
    """Runs a worker until it dies or the parent hangs up, and then clears up after it."""
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    opening = receive(channel)[1]
    os.environ.clear()
    os.environ.update(opening.environment)
    scratch = Path(tempfile.mkdtemp(prefix="mifem-"))
    try:
        watched, held = socket.socketpair()
        worker = _fork(partial(_work, channel, opening, scratch))
        with suppress(OSError):
            os.setpgid(worker, worker)
        held.close()
        hangups = select.poll()
        hangups.register(channel, select.POLLHUP)
        hangups.register(watched, select.POLLHUP)
        hangups.poll()
        with suppress(OSError):
            os.killpg(worker, signal.SIGKILL)  # with the programs that its script has started
        status = os.waitpid(worker, 0)[1]
    finally:
        shutil.rmtree(scratch, ignore_errors=True)
    send(channel, "ended", os.waitstatus_to_exitcode(status))


def _work(channel: socket.socket, opening: Opening, scratch: Path) -> None:
    """Opens the file, and then answers calls."""

    def fetch(name: str, programs: int) -> bytes | None:
        if name.startswith(EXIT):
            go_on_after_exit(name.removeprefix(EXIT))
        send(channel, "read", (name, programs))
        return receive(channel)[1]

    def go_on_after_exit(status: str) -> NoReturn:
        """Serves the rest of the session, so that Gmsh never comes back to its script."""
        if status != "0":
            send(channel, "refused", f"it gives up, with Exit {status}.")
        else:
            (ending := scratch / "ending.geo").write_text("\n")
            _answer(channel, partial(gmsh.merge, str(ending)))  # It completes the model.
        _answer_calls(channel)

    def open_all() -> None:
        gmsh.model.add(Path(names[0]).stem)
        gmsh.model.setFileName(names[0])
        for name in names:
            gmsh.merge(name)  # Within `gmsh.open`, nothing could be meshed after an Exit.

    overlay, names = Overlay(opening.folder, scratch, fetch, opening.replay), opening.names
    os.chdir(scratch)
    gmsh.initialize(readConfigFiles=False, interruptible=False)
    if overlay.install():
        with suppress(OSError):  # Only the programs that a script calls depend on it.
            os.chdir(opening.folder)
    else:
        if names[0].endswith(".geo") and not overlay.redirect_in_text(names[0]):
            send(channel, "refused", _UNGUARDED)
            return
        names = tuple(str(overlay.copy_of(name)) for name in names)
    for name, value in (_OPTIONS | _FOR_OPENING | opening.options).items():
        gmsh.option.setNumber(name, value)
    gmsh.logger.start()
    _answer(channel, open_all)
    _answer_calls(channel)


def _answer_calls(channel: socket.socket) -> NoReturn:
    """Runs each function that the parent sends, in a fork if the model is to stay as it is."""
    while True:
        _, function, forked = receive(channel)
        if not forked:
            _answer(channel, function)
        elif status := os.waitpid(_fork(partial(_answer, channel, function)), 0)[1]:
            send(channel, "ended", os.waitstatus_to_exitcode(status))


def _answer(channel: socket.socket, function: Callable[[], object]) -> None:
    send(channel, *_outcome(function))


def _outcome(function: Callable[[], object]) -> tuple[str, Any]:
    """Calls a function, and returns the message that has its value or the cause of its failure.

    An error that Gmsh does not throw is in its log. If a script has silenced the log, Gmsh still
    remembers the last one.
    """
    outcome: tuple[str, Any]
    try:
        outcome = "returned", function()
    except InputError as error:
        outcome = "refused", str(error)
    except UnicodeDecodeError as error:  # Gmsh's message quotes a file that is not UTF-8
        outcome = "refused", _rejection(error.object.decode(errors="replace"))
    except Exception as error:
        outcome = "failed", traceback.format_exc()
        if type(error) is Exception:  # Gmsh raises nothing more specific
            outcome = "refused", _rejection(str(error))
    for name, value in _OPTIONS.items():
        gmsh.option.setNumber(name, value)
    with suppress(UnicodeDecodeError):
        logged = [line[6:] for line in gmsh.logger.get() if line.startswith("Error:")]
        gmsh.logger.stop()
        gmsh.logger.start()
        if logged:
            return "refused", _rejection(logged[0])
        if outcome[0] != "refused" and (last := gmsh.logger.getLastError()):
            return "refused", _rejection(last)
    return outcome


def _rejection(cause: str) -> str:
    return f"Gmsh rejects it: {' '.join(cause.split()).rstrip('.') or 'it cannot be read'}."
