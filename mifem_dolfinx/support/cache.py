"""Where compiled code and slow results are kept, and the locks that let one rank make them."""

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
"""Tells the user at once of slow work, and of warnings that should not wait for the result."""
COMPILING = "compiling, which later runs will find in the cache"

_MOST_BYTES = 2e9  # of stored arrays: those that were used longest ago make room


@cache
def cache_directory() -> Path:
    """`$XDG_CACHE_HOME/mifem_dolfinx`, or a temporary folder where that cannot be written."""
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
    """A re-entrant lock between processes. The system releases it when its holder dies."""
    return FileLock(cache_directory() / f"{compiler}.lock", poll_interval=0.03)


def digest(parts: Iterable[bytes]) -> str:
    return sha256(b"".join(sha256(part).digest() for part in parts)).hexdigest()[:24]


def stored(key: str, compute: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
    """The arrays from the cache, or from one process that computes them while the others wait.

    The key has to stand for all that they depend on.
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
    try:
        with path.open("rb") as file, np.load(file) as archive:
            arrays = list(archive.values())
        path.touch()
    except (OSError, ValueError, EOFError, BadZipFile):  # absent, or it fails its checksums
        return []
    return arrays


def _write(path: Path, arrays: Sequence[np.ndarray]) -> None:
    path.parent.mkdir(exist_ok=True)
    partial = path.with_suffix(".partial")
    with partial.open("wb") as file:
        np.savez(file, *arrays)
    partial.replace(path)
    total = 0
    for other in sorted(path.parent.iterdir(), key=lambda p: p.stat().st_mtime, reverse=True):
        if (total := total + other.stat().st_size) > _MOST_BYTES:
            other.unlink()
