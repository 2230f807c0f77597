"""The disk cache of compiled code and slow results, which many hosts can share without locks.

An entry is a folder of files with their checksums. It is built under a unique name and then
renamed, so readers see all of it or nothing. A rename never replaces a folder that has contents, so
the first entry to be published is the one that every process uses.
"""

import atexit
import json
import logging
import os
import platform
import shutil
import tempfile
import zlib
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from functools import cache, partial
from hashlib import sha256
from pathlib import Path
from time import sleep, time
from uuid import uuid4

import numpy as np

from mifem_dolfinx.support.claims import claimed

notices = logging.getLogger("mifem_dolfinx")
"""The logger for news of slow work, and for warnings that should not wait for the result."""
COMPILING = "compiling, which later runs will find in the cache"

_CHECKSUMS = "checksums.json"
_MOST_BYTES = 2e9  # The least recently used arrays are deleted beyond this total.
_ABANDONED_SECONDS = 86400  # No build takes a day, so older work was left by a killed process.
_VISIBILITY_TRIES = 50  # a tenth of a second apart, for another host's entry to show on this one

_unshared: set[str] = set()  # the entries that this process had to build in its temporary folder


def cache_directory() -> Path:
    """Returns `$XDG_CACHE_HOME/mifem_dolfinx`, which need not exist or be writable."""
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")  # noqa: PTH111
    return Path(home).absolute() / "mifem_dolfinx"


def digest(parts: Iterable[bytes]) -> str:
    """Returns a short hexadecimal hash of a sequence of byte strings."""
    return sha256(b"".join(sha256(part).digest() for part in parts)).hexdigest()[:24]


@cache
def host_kind() -> str:
    """Describes the processor and the C library, which belong in the key of compiled C code.

    A site's compiler wrapper, or the flags with which Python was built, may imply `-march=native`.
    """
    from llvmlite import binding

    features = ""
    with suppress(RuntimeError):  # LLVM cannot list them on every system
        features = binding.get_host_cpu_features().flatten()
    return f"{platform.machine()} {platform.libc_ver()} {binding.get_host_cpu_name()} {features}"


def entry[T](
    name: str, build: Callable[[Path], object], load: Callable[[Path], T], notice: str = ""
) -> T:
    """Loads an entry of the cache, after building it if it is missing or damaged.

    Where the cache cannot be written, the entry is built in a temporary folder of this process.

    Args:
        name: A file name that covers all that the entry depends on.
        build: Writes the entry's files into the empty folder that it is given.
        load: Reads them from a folder, which it must not change.
        notice: What to tell the user if the entry is not there yet.
    """
    if name not in _unshared:
        with suppress(OSError):
            return load(_provided(cache_directory() / name, build, notice))
        _unshared.add(name)
    return load(_provided(_temporary_directory() / name, build, notice))


def stored(key: str, compute: Callable[[], Sequence[np.ndarray]]) -> Sequence[np.ndarray]:
    """Returns the arrays cached under `key`, computing them first if they are missing.

    The key must cover all that they depend on. If two processes compute them at once, perhaps with
    different rounding, both get those that were stored first.
    """
    computed = cache(compute)

    def build(folder: Path) -> None:
        for number, array in enumerate(computed()):
            np.save(folder / f"{number}.npy", array)
        _trim_arrays(folder.parent, _MOST_BYTES - _size(folder))

    def load(folder: Path) -> list[np.ndarray]:
        with suppress(OSError):  # It may be read-only, or another user's.
            os.utime(folder)
        return [np.load(folder / f"{number}.npy") for number in range(len(_recorded(folder)))]

    try:
        return entry(f"{key}.arrays", build, load)
    except OSError:  # Full disks only make the next run slower.
        return computed()


def _provided(path: Path, build: Callable[[Path], object], notice: str) -> Path:
    """Returns the path of an entry once that is sound, which takes a build if no one else's has."""
    if _is_sound(path):
        return path
    if notice:
        notices.info(notice)
    path.parent.mkdir(parents=True, exist_ok=True)
    with claimed(path, partial(_has_appeared, path)):
        existed = path.exists()  # One that appears only after the next line is not damaged.
        if not _has_appeared(path):
            if existed:
                _discard(path)
            _publish(path, build)
    return path


def _publish(path: Path, build: Callable[[Path], object]) -> None:
    """Builds an entry in a private folder, and gives it its name unless another has been faster."""
    _sweep(path.parent)
    private = _private_name(path)
    private.mkdir()
    try:
        build(private)
        checksums = {file.name: _checksum(file) for file in private.iterdir()}
        (private / _CHECKSUMS).write_text(json.dumps(checksums))
        try:
            private.rename(path)
        except OSError:
            for _ in range(_VISIBILITY_TRIES):
                if _has_appeared(path):
                    return
                sleep(0.1)
            raise
    finally:
        shutil.rmtree(private, ignore_errors=True)


def _is_sound(path: Path) -> bool:
    """Tells whether an entry exists and is intact. Loading a truncated library would crash."""
    try:
        return all(_checksum(path / name) == value for name, value in _recorded(path).items())
    except (OSError, ValueError):
        return False


def _has_appeared(path: Path) -> bool:
    """Tells whether an entry that was missing is sound now."""
    os.scandir(path.parent).close()  # NFS remembers a missing name until its folder is opened.
    return _is_sound(path)


def _recorded(path: Path) -> dict[str, int]:
    """Returns the names and the checksums of the files with which an entry was published."""
    return json.loads((path / _CHECKSUMS).read_bytes())


def _checksum(path: Path) -> int:
    """Returns the CRC-32 of a file."""
    value = 0
    with path.open("rb", buffering=0) as file:
        while block := file.read(1 << 20):
            value = zlib.crc32(block, value)
    return value


def _private_name(path: Path) -> Path:
    """Returns a path beside an entry that no other process uses, on any host."""
    return path.with_name(f"{uuid4().hex}.partial")


def _discard(path: Path) -> None:
    """Removes an entry. It is renamed first, so that no reader finds a part of it."""
    with suppress(FileNotFoundError):
        shutil.rmtree(path.rename(_private_name(path)), ignore_errors=True)


def _size(folder: Path) -> int:
    """Returns the bytes in the files of a folder."""
    return sum(file.stat().st_size for file in folder.iterdir())


def _trim_arrays(directory: Path, room: float) -> None:
    """Discards the least recently used arrays, until the others take at most `room` bytes."""
    found = []
    for path in directory.glob("*.arrays"):
        with suppress(OSError):  # Another process may be trimming too.
            found.append((path.stat().st_mtime, _size(path), path))
    for _, size, path in sorted(found, reverse=True):
        room -= size
        if room < 0:
            with suppress(OSError):
                _discard(path)


def _sweep(directory: Path) -> None:
    """Removes the private folders and the claims that killed processes have left."""
    for path in directory.iterdir():
        with suppress(OSError):
            is_temporary = path.suffix in (".partial", ".claim")
            if is_temporary and time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                remove = shutil.rmtree if path.is_dir() else os.unlink
                remove(path)


@cache
def _temporary_directory() -> Path:
    """Returns a folder that lasts as long as this process."""
    directory = Path(tempfile.mkdtemp(prefix="mifem_dolfinx-"))
    atexit.register(shutil.rmtree, directory, ignore_errors=True)
    return directory
