"""The disk cache of compiled code and slow results, with locks that let one rank fill it."""

import atexit
import logging
import os
import shutil
import tempfile
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache
from hashlib import sha256
from pathlib import Path
from zipfile import BadZipFile

import numpy as np
from filelock import BaseFileLock, FileLock

notices = logging.getLogger("mifem_dolfinx")
"""The logger for news of slow work, and for warnings that should not wait for the result."""
COMPILING = "compiling, which later runs will find in the cache"

_MOST_BYTES = 2e9  # The least recently used arrays are deleted beyond this total.


@cache
def cache_directory() -> Path:
    """Returns `$XDG_CACHE_HOME/mifem_dolfinx`, or a temporary folder if that is not writable."""
    try:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        directory = home.absolute() / "mifem_dolfinx"
        directory.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=directory).close()
    except OSError:
        directory = Path(tempfile.mkdtemp(prefix="mifem_dolfinx-"))
        atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return directory


@cache
def compile_lock(compiler: str) -> BaseFileLock:
    """Returns a re-entrant lock between processes, which is released if its holder dies."""
    return FileLock(cache_directory() / f"{compiler}.lock", poll_interval=0.03)


def digest(parts: Iterable[bytes]) -> str:
    """Returns a short hexadecimal hash of a sequence of byte strings."""
    return sha256(b"".join(sha256(part).digest() for part in parts)).hexdigest()[:24]


def stored(key: str, compute: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
    """Returns the arrays cached under `key`, computing them first if they are missing.

    One process computes them while the others wait. The key must cover all that they depend on.
    """
    path = cache_directory() / "arrays" / f"{key}.npz"
    if arrays := _read(path):
        return arrays
    with compile_lock(f"arrays-{digest([key.encode()])[:2]}"):
        if not (arrays := _read(path)):
            arrays = compute()
            with suppress(OSError):  # a full disk only makes the next run slower
                _write(path, arrays)
        return arrays


def _read(path: Path) -> Sequence[np.ndarray]:
    """Returns the cached arrays and marks them as used, or returns [] if they cannot be read."""
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = list(archive.values())
        path.touch()
    except (OSError, ValueError, EOFError, BadZipFile):  # absent, or it fails its checksums
        return []
    return arrays


def _write(path: Path, arrays: Sequence[np.ndarray]) -> None:
    """Stores the arrays atomically, and then trims the cache to `_MOST_BYTES`."""
    path.parent.mkdir(exist_ok=True)
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        np.savez(file, *arrays)
    partial.replace(path)
    total = 0
    for other in sorted(path.parent.iterdir(), key=lambda p: p.stat().st_mtime, reverse=True):
        total += other.stat().st_size
        if total > _MOST_BYTES:
            other.unlink()
