"""Turns SIGINT, SIGTERM and SIGUSR1 into an orderly stop."""

import os
import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from select import select
from time import monotonic, sleep
from typing import Self

from mifem_dolfinx.errors import StoppedError
from mifem_dolfinx.support.cache import notices
from mifem_dolfinx.support.process import handlers_kept

_CAUGHT = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)
# After a signal, the samples without which there is no estimate get so many seconds to finish.
_GRACE_SECONDS = 5.0
# Signals within so many seconds count as one, since a terminal and mpirun may both deliver it.
_ECHO_SECONDS = 1.0


class _Abandon(BaseException):
    """The exception that ends a `stoppable` block, unseen by a user's `except Exception`."""


class Signals:
    """A listener for the signals that stop a run.

    A `with` block listens, and leaves the handlers as they were. Only the main thread can listen.
    `received` is the number of the first signal, or 0.
    """

    def __init__(self, owns_process: bool = False) -> None:
        """With `owns_process`, it also catches ignored signals, and may end the process."""
        self.received = 0
        self._owns_process = owns_process
        self._received_at, self._urgent = 0.0, False
        self._patient: bool | None = None  # None outside `stoppable`
        self._undo = ExitStack()

    def listen(self) -> Self:
        """Installs the signal handlers, if this is the main thread."""
        for number in _CAUGHT if threading.current_thread() is threading.main_thread() else ():
            handler = signal.getsignal(number)
            if self._owns_process or handler is not signal.SIG_IGN:
                self._undo.enter_context(handlers_kept([number]))
                self._undo.callback(signal.signal, number, handler or signal.SIG_DFL)
                signal.signal(number, self._receive)
        if self._owns_process and threading.current_thread() is threading.main_thread():
            reader, writer = os.pipe()
            os.set_blocking(writer, False)
            signal.set_wakeup_fd(writer, warn_on_full_buffer=False)
            threading.Thread(target=self._watch, args=[reader], daemon=True).start()
        return self

    __enter__ = listen

    def __exit__(self, *_: object) -> None:
        self._undo.close()

    def pass_on(self) -> None:
        """Raises a received signal again for the caller's own handler. Call it after the block."""
        if self.received:
            signal.raise_signal(self.received)

    def check(self) -> None:
        """Raises a `StoppedError` if a signal has been received."""
        if self.received:
            raise StoppedError(self.received)

    @contextmanager
    def stoppable(self, patient: bool) -> Iterator[None]:
        """Lets a signal end the block with a `StoppedError`.

        That happens at once or, if the block is `patient`, after a few seconds or a second signal.
        """
        try:
            try:
                self._patient = patient
                self._abandon_if_due()
                yield
            finally:
                self._patient = None
        except BaseException:
            if self.received:  # compiled code may have turned `_Abandon` into anything
                raise StoppedError(self.received) from None
            raise

    def _watch(self, reader: int) -> None:
        """Notices a signal while compiled code keeps Python from running the handler.

        It then tells the user, and ends the process at the next SIGINT unless the handler has run.
        """
        os.read(reader, 1)
        sleep(_ECHO_SECONDS)
        if self.received:
            return
        notices.info("stopping when the present step ends. SIGINT (Ctrl-C) now quits at once")
        while select([reader], [], [], 0)[0]:
            os.read(reader, 1)
        while os.read(reader, 1)[0] != signal.SIGINT:
            pass
        if not self.received:
            os._exit(1)

    def _receive(self, number: int, _: object) -> None:
        """Records the first signal, and has it sent again when the grace period is over.

        A later signal that is not an echo of the first makes the stop urgent.
        """
        if self.received:
            self._urgent = monotonic() - self._received_at > _ECHO_SECONDS
        else:
            self.received, self._received_at = number, monotonic()
            reminder = threading.Timer(
                _GRACE_SECONDS, signal.pthread_kill, (threading.get_ident(), number)
            )
            reminder.daemon = True
            reminder.start()
            self._undo.callback(reminder.join)
            self._undo.callback(reminder.cancel)
        self._abandon_if_due()

    def _abandon_if_due(self) -> None:
        """Ends a `stoppable` block after a signal, unless it is patient and the stop not urgent."""
        if self.received and self._patient is not None and (self._urgent or not self._patient):
            self._patient = None
            raise _Abandon
