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
_GRACE = 5.0  # seconds for the samples without which there is no estimate
_ECHO = 1.0  # seconds: a terminal and mpirun may both deliver the same signal


class _Abandon(BaseException):
    """Passes the `except Exception` of a user's function."""


class Signals:
    """A `with` block listens, and leaves the handlers as they were. Only the main thread can."""

    def __init__(self, owns_process: bool = False) -> None:
        """If it `owns_process`, it hears ignored signals too, and may end the process."""
        self.received = 0
        self._owns_process = owns_process
        self._since, self._urgent = 0.0, False
        self._patient: bool | None = None  # None outside `stoppable`
        self._undo = ExitStack()

    def listen(self) -> Self:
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
        """After the block: lets the caller's own handler have the signal, if there was one."""
        if self.received:
            signal.raise_signal(self.received)

    def check(self) -> None:
        if self.received:
            raise StoppedError(self.received)

    @contextmanager
    def stoppable(self, patient: bool) -> Iterator[None]:
        """A signal ends the block at once, or if it is `patient`, after a few seconds."""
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
        """Hears a signal while compiled code keeps Python from running the handler."""
        os.read(reader, 1)
        sleep(_ECHO)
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
        if self.received:
            self._urgent = monotonic() - self._since > _ECHO
        else:
            self.received, self._since = number, monotonic()
            reminder = threading.Timer(_GRACE, signal.pthread_kill, (threading.get_ident(), number))
            reminder.daemon = True
            reminder.start()
            self._undo.callback(reminder.join)
            self._undo.callback(reminder.cancel)
        self._abandon_if_due()

    def _abandon_if_due(self) -> None:
        if self.received and self._patient is not None and (self._urgent or not self._patient):
            self._patient = None
            raise _Abandon
