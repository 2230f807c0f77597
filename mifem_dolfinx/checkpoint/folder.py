"""An output folder in use: its lock, and the last two checkpoints. Only the root has one."""

import errno
import fcntl
import json
import os
from contextlib import suppress
from pathlib import Path
from time import monotonic, sleep
from typing import Any, NamedTuple

from mifem_dolfinx.checkpoint import archive
from mifem_dolfinx.checkpoint.identity import first_difference
from mifem_dolfinx.errors import InputError
from mifem_dolfinx.sampling.field_sums import FieldSums
from mifem_dolfinx.sampling.ledger import Account, Ledger
from mifem_dolfinx.support.writing import DISK_FULL, replace_file, require_writable

LATEST, PREVIOUS = "checkpoint.zip", "checkpoint-previous.zip"
_INTERVAL = (2.0, 8.0)  # seconds between two saves: as short as leaves 97 % of the time for work
_WORK_PER_SAVE = 30  # times the duration of a save
_LOCK_TRIES = 20  # a tenth of a second apart: the ranks of a killed run take a moment to die


class Precedent(NamedTuple):
    """What the run in a folder has settled, which the next one has to know to build its model."""

    identity: dict[str, Any] = {}  # noqa: RUF012
    may_tailor: bool = True
    """Whether a run to a tolerance may choose its meshes and weights."""
    degree: int | None = None
    """The degree that such a run has chosen."""
    coarsest: bytes = b""
    """Level 0 as `coarsest.packed` gives it, if Gmsh has generated it."""


def precedent(path: Path) -> Precedent:
    """Looks into a folder, which may be new. `Folder` reports any damage."""
    for file in (LATEST, PREVIOUS):
        with suppress(archive.DamagedError, InputError, PermissionError):
            contents = archive.read(path / file)
            degree = contents.tailored.choices.get("degree") if contents.tailored else None
            may_tailor = contents.tailored is not None
            return Precedent(contents.identity, may_tailor, degree, contents.coarsest)
    return Precedent()


class Folder:
    """The output folder of a run. Nothing in it changes before `adopt` has accepted it."""

    def __init__(self, path: Path, tailored: bool) -> None:
        self.path, self.warnings, self._tailored = path, dict[str, str](), tailored
        self.contents = archive.Contents({})
        self._lock: int | None = None
        self._sound, self._adopted = False, False  # whether LATEST may become PREVIOUS
        self._saved: object = None
        self._due = 0.0

    def open(self, name: str, seed: int, sampler: str) -> dict[str, Any]:
        """Locks and reads the folder, and returns the identity of its run or an empty one."""
        require_writable(self.path)
        if not any((self.path / file).exists() for file in (LATEST, PREVIOUS)):
            self._check_result(name, seed, sampler)
        self._take_lock()
        self._load()
        return self.contents.identity

    def adopt(self, identity: dict[str, Any], coarsest: bytes = b"") -> None:
        """Takes the folder for the run with this identity, or refuses if it holds another.

        `coarsest` is the run's packed level 0, unless the folder has that already.
        """
        stored = self.contents.identity
        if stored and (other := first_difference(identity, stored)):
            raise self._refusal(f"it holds a run of {other}. Choose another folder.")
        self.contents.identity, self._adopted = stored or identity, True
        self.contents.coarsest = coarsest or self.contents.coarsest
        self._saved = self._state() if self._sound and not coarsest else None
        self.save()

    @property
    def samples(self) -> archive.Samples:
        """The part of the contents that this run goes on with."""
        return (self._tailored and self.contents.tailored) or self.contents.plain

    def field_ledger(self, layout: str) -> Ledger[FieldSums]:
        """Returns the ledger of the fields, emptied if its values are at other points."""
        if self.samples.field_layout != layout:
            self.samples.fields.clear()
            self.samples.field_layout = layout
        return self.samples.fields

    def save_if_due(self) -> None:
        """Saves the checkpoint if enough time has passed since the last one."""
        if monotonic() >= self._due:
            self.save()

    def save(self) -> None:
        """Saves what is new. A failure becomes a warning, and leaves the earlier checkpoints."""
        start, state, latest = monotonic(), self._state(), self.path / LATEST
        if self._adopted and state != self._saved:
            try:
                kept = self.path / PREVIOUS if self._sound else None
                replace_file(latest, lambda path: archive.write(path, self.contents), kept)
                self._saved, self._sound = state, True
                self.warnings.pop("save", None)
            except OSError as error:
                self._sound &= latest.exists()
                self.warnings["save"] = f"{latest} could not be written: {error.strerror}."
        least, most = _INTERVAL
        self._due = monotonic() + min(max(_WORK_PER_SAVE * (monotonic() - start), least), most)

    def close(self) -> None:
        """Saves a last time, and releases the lock."""
        try:
            self.save()
        finally:
            if self._lock is not None:
                os.close(self._lock)

    def _state(self) -> object:
        """Returns a value that changes with every chunk that arrives."""
        accounts: list[Account[Any]] = [
            *self.samples.tallies.values(),
            *self.samples.fields.values(),
            *(account for ledger in self.samples.further.values() for account in ledger.values()),
        ]
        return [(*a.reached, None, *a.begun, *a.early) for a in accounts]

    def _take_lock(self) -> None:
        """Locks the folder. The lock ends with its holder, so its file alone means nothing.

        A file server may keep the lock of a host that has crashed. A new file is free of it.
        """
        file = self.path / ".lock"
        try:
            self._lock = os.open(file, os.O_RDWR | os.O_CREAT, 0o666)
        except OSError as error:
            if error.errno in DISK_FULL:
                return
            raise self._refusal(f"it cannot be written: {error.strerror}.") from None
        for _ in range(_LOCK_TRIES):
            try:
                return fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except OSError as error:
                if error.errno not in (errno.EAGAIN, errno.EACCES):
                    self.warnings["lock"] = f"{self.path} has no locks: keep other runs out of it."
                    return
                sleep(0.1)
        raise self._refusal(
            "it is in use by another run. Wait for it, or choose another folder. "
            f"If that run has been killed, remove {file}."
        )

    def _load(self) -> None:
        """Reads the latest checkpoint that is sound."""
        files = [file for file in (LATEST, PREVIOUS) if (self.path / file).exists()]
        for file in files:
            try:
                self.contents, self._sound = archive.read(self.path / file), file == LATEST
                return
            except archive.DamagedError:
                self.warnings["load"] = f"{LATEST} was damaged, so the run went on from {PREVIOUS}."
            except InputError as error:
                raise self._refusal(str(error)) from None
            except PermissionError as error:
                raise self._refusal(f"{file} cannot be read: {error.strerror}.") from None
        if files:
            raise self._refusal(
                f"its checkpoint is damaged, and there is no sound one before it. To start again, "
                f"remove {' and '.join(files)}."
            )

    def _check_result(self, name: str, seed: int, sampler: str) -> None:
        """Refuses a folder with no checkpoint but another run's result, which would be lost."""
        pairs = {}
        with suppress(OSError, ValueError, LookupError, TypeError):
            result = json.loads((self.path / "result.json").read_bytes())
            pairs = {
                "problem": (Path(result["problem"]).name, Path(name).name),
                "seed": (result["seed"], seed),
                "sampler": (result["settings"]["sampler"], sampler),
            }
        for what, (old, new) in pairs.items():
            if old != new:
                raise self._refusal(
                    f"it holds the result of another {what}: {old}, not {new}. "
                    "Choose another folder."
                )

    def _refusal(self, cause: str) -> InputError:
        return InputError(f"--output {self.path}: {cause}")
