"""Sends Python objects over a socket, between the package and its Gmsh processes."""

import pickle
import socket
from typing import Any

NO_SIGNAL = getattr(socket, "MSG_NOSIGNAL", 0)
"""The flag that spares a sender SIGPIPE, for which PETSc has a handler. macOS may lack it."""
_LENGTH_BYTES = 8


def send(channel: socket.socket, *message: object) -> None:
    """Sends a message, whose first part is a word that says what it is."""
    data = pickle.dumps(message, pickle.HIGHEST_PROTOCOL)
    for part in (len(data).to_bytes(_LENGTH_BYTES), data):
        channel.sendall(part, NO_SIGNAL)


def receive(channel: socket.socket) -> Any:
    """Returns the next message, or raises `EOFError` if the other side has gone."""
    return pickle.loads(_read(channel, int.from_bytes(_read(channel, _LENGTH_BYTES))))


def _read(channel: socket.socket, size: int) -> memoryview:
    rest = data = memoryview(bytearray(size))
    while rest:
        if not (count := channel.recv_into(rest)):
            raise EOFError
        rest = rest[count:]
    return data
