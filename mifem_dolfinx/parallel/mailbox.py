"""Sends and receives messages of any size, without ever waiting for the other rank.

Over most networks MPI moves a large message only while its sender and its receiver call MPI, which
a rank inside a solver does not. A message therefore goes in pieces, by non-blocking calls, and each
poll takes it as far as it can go at the moment.
"""

from collections import defaultdict, deque
from collections.abc import Iterator

from mpi4py import MPI

# A piece is small enough that its arrival soon shows that the other rank is polling too, and large
# enough that Python's overhead does not limit the rate.
_PIECE_BYTES = 1 << 18
# MPI gets at most so many bytes at a time. That is about what the buffers of a TCP connection hold,
# and more would hold up the short messages of other mailboxes, which share the connection.
_WINDOW_BYTES = 1 << 21
# A probe may take in only one packet from the network, and the handshakes of a window of pieces may
# lie before a short message. With two probes, MPICH read orders so late that many tasks ran twice.
_PROBES = 2 * _WINDOW_BYTES // _PIECE_BYTES


class Mailbox:
    """The messages with one tag. Those between two ranks arrive in the order of their sending."""

    def __init__(self, comm: MPI.Intracomm, tag: int) -> None:
        self._comm, self._tag = comm, tag
        self.backlog = 0
        """The bytes that have been posted, and are not yet known to have left."""
        self.activity = 0
        """The number of pieces that have left or arrived."""
        self._unsent = deque[tuple[int, memoryview]]()
        self._leaving = defaultdict[int, deque[tuple[MPI.Request, memoryview]]](deque)
        self._leaving_bytes = 0
        self._arriving = defaultdict[int, deque[tuple[MPI.Request, bytearray]]](deque)
        self._arrived = defaultdict[int, list[bytearray]](list)

    @property
    def is_quiet(self) -> bool:
        """Whether no message is partly sent or partly received."""
        return not (self._unsent or self._leaving or self._arriving or self._arrived)

    def post(self, rank: int, message: bytes) -> None:
        """Starts to send a message. Its last piece is marked by being short, or even empty."""
        view = memoryview(message)
        for start in range(0, len(view) + 1, _PIECE_BYTES):
            self._unsent.append((rank, view[start : start + _PIECE_BYTES]))
        self.backlog += len(view)
        self._fill_window()

    def send(self) -> None:
        """Takes the posted messages further."""
        for rank, pieces in list(self._leaving.items()):
            while pieces and pieces[0][0].Test():
                size = len(pieces.popleft()[1])
                self._leaving_bytes -= size
                self.backlog -= size
                self.activity += 1
            if not pieces:
                del self._leaving[rank]
        self._fill_window()

    def receive(self) -> Iterator[tuple[int, bytes]]:
        """Yields the messages that have arrived in full, with their senders."""
        status = MPI.Status()
        while found := self._probe(status):
            piece = bytearray(status.Get_count())
            self._arriving[status.source].append((found.Irecv(piece), piece))
        for rank, pieces in list(self._arriving.items()):
            while pieces and pieces[0][0].Test():
                piece = pieces.popleft()[1]
                self._arrived[rank].append(piece)
                self.activity += 1
                if len(piece) < _PIECE_BYTES:
                    yield rank, b"".join(self._arrived.pop(rank))
            if not pieces:
                del self._arriving[rank]

    def _probe(self, status: MPI.Status) -> MPI.Message | None:
        for _ in range(_PROBES):
            if found := self._comm.Improbe(MPI.ANY_SOURCE, self._tag, status):
                return found
        return None

    def _fill_window(self) -> None:
        while self._unsent and self._leaving_bytes < _WINDOW_BYTES:
            rank, piece = self._unsent.popleft()
            self._leaving[rank].append((self._comm.Isend(piece, rank, self._tag), piece))
            self._leaving_bytes += len(piece)
