"""Where compiled forms and kernels are kept, and the lock that lets one rank compile them."""

import atexit
import os
import shutil
import tempfile
from functools import cache
from pathlib import Path

from filelock import BaseFileLock, FileLock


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
