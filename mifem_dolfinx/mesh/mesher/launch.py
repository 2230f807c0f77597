"""Starts the server from which a Gmsh process is forked for each file, in a few milliseconds."""

import atexit
import os
import shlex
import signal
import socket
import subprocess
import sys
import sysconfig
import threading
from array import array
from contextlib import suppress
from pathlib import Path

from mifem_dolfinx.mesh.mesher.channel import NO_SIGNAL
from mifem_dolfinx.support.cache import digest, entry, host_kind

# The package's own __init__ is bypassed, since the server has no use for all that it imports.
# The server starts its own session, because the `posix_spawn` of conda's Python has no `setsid`.
_BOOTSTRAP = """import os, sys, types
os.setsid()
package = sys.modules["mifem_dolfinx"] = types.ModuleType("mifem_dolfinx")
package.__path__, sys.path[:] = sys.argv[1:2], sys.argv[2:]
import mifem_dolfinx.mesh.mesher.server as server
server.serve()"""
# Threads make meshes differ from run to run, and do not survive a fork.
_ONE_THREAD = {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
# With the first of these, a Gmsh that is linked to MPI would take itself for one of the ranks.
_HIDDEN = ("PMI_", "PMIX_", "PRTE_", "OMPI_", "HYDRA_", "MPIR_", "MV2_", "PETSC_OPTIONS")
_LIBRARY_FD = 3  # LD_PRELOAD cannot name a path with a space or a colon, but it can a descriptor

_lock = threading.Lock()
_server: tuple[int, socket.socket] | None = None


def start() -> None:
    """Starts the server unless it runs. An early call lets it load while the caller does."""
    global _server
    with _lock:
        if _server is None:
            _server = _spawn()


def connect() -> socket.socket:
    """Returns the channel to a new Gmsh process, which ends when the channel is closed."""
    ours, theirs = socket.socketpair()
    descriptor = socket.SOL_SOCKET, socket.SCM_RIGHTS, array("i", [theirs.fileno()])
    with theirs:
        for last_try in (False, True):
            start()
            assert _server is not None
            try:
                _server[1].sendmsg([b"."], [descriptor], NO_SIGNAL)
                break
            except ConnectionError:  # something has killed the server
                _stop()
                if last_try:
                    raise
    ours.setblocking(True)  # whatever the caller's default timeout is
    return ours


def complaint() -> str:
    """Returns the last line that the server has printed while it started, if there is one."""
    with suppress(OSError, IndexError):
        if _server is not None:
            printed = _server[1].recv(1 << 16, socket.MSG_DONTWAIT)
            return printed.decode(errors="replace").splitlines()[-1]
    return ""


def environment() -> dict[str, str]:
    """Returns the environment variables for Gmsh."""
    return {k: v for k, v in os.environ.items() if not k.startswith(_HIDDEN)} | _ONE_THREAD


def _spawn() -> tuple[int, socket.socket]:
    """Starts the server in a session of its own, which a terminal's signals do not reach.

    It is spawned and not forked, which some of MPI's transports would not survive.
    """
    ours, theirs = socket.socketpair()
    variables = environment()
    actions: list[tuple[int | str, ...]] = [
        (os.POSIX_SPAWN_DUP2, theirs.fileno(), 0),
        (os.POSIX_SPAWN_OPEN, 1, os.devnull, os.O_WRONLY, 0),
        (os.POSIX_SPAWN_DUP2, 0, 2),  # for `complaint`
    ]
    if library := _overlay_library():
        actions.append((os.POSIX_SPAWN_OPEN, _LIBRARY_FD, str(library), os.O_RDONLY, 0))
        others = variables.get("LD_PRELOAD", "")
        variables["LD_PRELOAD"] = f"{others} /proc/self/fd/{_LIBRARY_FD}"
    package = str(Path(__file__).parents[2])
    paths = [str(Path(path).absolute()) for path in sys.path]
    arguments = [sys.executable, "-S", "-P", "-c", _BOOTSTRAP, package, *paths]
    with theirs:
        ours.setblocking(True)
        theirs.setblocking(True)
        pid = os.posix_spawn(sys.executable, arguments, variables, file_actions=actions)
    return pid, ours


def _overlay_library() -> Path | None:
    """Returns `overlay.c` as a cached shared library, or None where that cannot be built."""
    if sys.platform != "linux":
        return None
    source, library = Path(__file__).with_name("overlay.c"), "overlay.so"

    def build(folder: Path) -> None:
        flags = ["-shared", "-fPIC", "-w", str(source), "-o", str(folder / library), "-ldl"]
        for compiler in filter(None, (os.getenv("CC"), sysconfig.get_config_var("CC"), "cc")):
            with suppress(OSError, subprocess.CalledProcessError):
                subprocess.run([*shlex.split(compiler), *flags], capture_output=True, check=True)
                return
        raise OSError(f"no C compiler can build {source}")

    name = f"{digest([source.read_bytes(), host_kind().encode()])}.overlay"
    try:
        return entry(name, build, lambda folder: folder / library)
    except OSError:
        return None


@atexit.register
def _stop() -> None:
    """Ends the server. If this process is killed instead, the server sees its channel close."""
    global _server
    if _server is not None:
        (pid, channel), _server = _server, None
        channel.close()
        with suppress(ChildProcessError):  # a fork of this process, or one that reaps by itself
            if os.waitpid(pid, os.WNOHANG)[0] == 0:
                os.kill(pid, signal.SIGKILL)
                os.waitpid(pid, 0)
