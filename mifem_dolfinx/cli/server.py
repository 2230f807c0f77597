"""What `mifem serve` settles before it loads DOLFINx: its one rank, its extra and its socket."""

import socket
from importlib import import_module

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.parallel.launcher import world
from mifem_dolfinx.support.stack import require_stack


def check_process() -> None:
    """Raises `InputError` if there are several ranks, or if the package umbridge is missing."""
    require_stack("mpi4py.MPI")
    if (ranks := world().size) > 1:
        raise InputError(
            f"serve runs on one rank, not {ranks}. Start it without mpirun, and for more cores "
            "start several, each with its own --port."
        )
    try:
        import_module("umbridge")
    except ImportError as error:
        raise InputError(
            f'serve needs the package umbridge ({error}). It is in the extra "serve": '
            "pip install '.[serve]' in a clone."
        ) from None


def listen(host: str, port: int) -> socket.socket:
    """Returns a listening socket, or raises `InputError`. Port 0 stands for any free one."""
    if not 0 <= port < 1 << 16:
        raise InputError(f"--port must lie between 0 and 65535, not {port}.")
    if not host.strip():
        raise InputError("--host must be an address of this machine, such as 127.0.0.1.")
    try:
        # Most clients try IPv4 first, so a name such as localhost gets that address.
        found = socket.getaddrinfo(host, port, type=socket.SOCK_STREAM)
        family, *_, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
        return socket.create_server(address, family=family)
    except (OSError, UnicodeError) as error:
        cause = str(getattr(error, "strerror", error)).partition(" (while")[0]
        raise InputError(
            f"cannot listen on port {port} of {quoted(host)}: {cause}. Choose another --port, or a "
            "--host that is an address of this machine."
        ) from None
