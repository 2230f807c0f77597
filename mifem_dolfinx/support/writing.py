"""Writes files so that nothing is lost when the disk fills or the run is killed."""

import errno
import os
import tempfile
from collections.abc import Callable, Iterable
from contextlib import suppress
from pathlib import Path

from mifem_dolfinx.errors import InputError

DISK_FULL = (errno.ENOSPC, errno.EDQUOT)
"""The error numbers of a full disk and of an exhausted quota."""


def require_writable(folder: Path) -> None:
    """Creates the output folder, and raises `InputError` if it cannot be written.

    This is checked before the work starts. A full disk passes, since space may be freed in time.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        if error.errno not in DISK_FULL or not folder.is_dir():
            cause = f"it cannot be written: {error.strerror}"
            raise InputError(f"--output {folder}: {cause}.") from None


def require_not_among(
    source: object, folder: Path, names: Iterable[str], what: str = "the mesh"
) -> None:
    """Raises an `InputError` if `source` is the path of a file that the output would replace."""
    for target in (folder / name for name in names):
        with suppress(OSError):
            if isinstance(source, str | os.PathLike) and target.samefile(source):
                raise InputError(
                    f"--output {folder}: its {target.name} is {what}, and would be written over."
                )


def replace_file(path: Path, write: Callable[[Path], object], kept: Path | None = None) -> None:
    """Writes a file by `write`, leaving the old one intact until the new one is on the disk.

    The old file is then moved to `kept`, if that is given.
    """
    partial = path.with_name(f".{path.name}.partial")
    try:
        write(partial)
        with partial.open("rb") as file:
            os.fsync(file.fileno())
        if kept and path.exists():
            path.replace(kept)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


def replace_text(path: Path, text: str) -> None:
    """Writes a UTF-8 text file by `replace_file`."""
    replace_file(path, lambda partial: partial.write_text(text, "utf-8", errors="replace"))
