"""The decorator that turns a function into a cached Numba kernel."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any

import numba

from mifem_dolfinx.support.cache import COMPILING, cache_directory, compile_lock, digest, notices

# Kernels allocate nothing, so they need no reference counts, which would triple some run times.
_OPTIONS = {
    "error_model": "numpy",
    "_nrt": False,
    "no_cfunc_wrapper": True,
    "nogil": True,
    "fastmath": {"contract"},
}
_seconds = 0.0


def kernel_seconds() -> float:
    """Returns the time that this process has spent on compiling kernels or loading them."""
    return _seconds


def kernel[F: Callable[..., Any]](function: F) -> F:
    """Compiles `function` at its first call, on one rank while the others wait for the cache."""
    directory = _directory(Path(function.__code__.co_filename).parent)
    default, numba.config.CACHE_DIR = numba.config.CACHE_DIR, str(directory)
    try:
        dispatcher = numba.njit(cache=True, **_OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = default
    compile_signature = dispatcher.compile

    def compile_locked(signature: Any) -> Any:
        global _seconds
        start = perf_counter() - _seconds  # right also when one kernel compiles another
        # What is known to be cached is loaded without the lock, by all ranks at once.
        marker = directory / f"{function.__name__}-{digest([str(signature).encode()])}.cached"
        cached = marker.exists()
        if not cached:
            notices.info(COMPILING)
        with nullcontext() if cached else compile_lock("kernels"):
            compiled = compile_signature(signature)
            marker.touch()
        _seconds = perf_counter() - start
        return compiled

    dispatcher.compile = compile_locked
    return dispatcher


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Marks a helper function that Numba inlines into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


@cache
def _directory(package: Path) -> Path:
    """Returns the cache folder for the kernels of a package.

    Its name is a hash of all of the package's sources, because Numba itself notices changes only in
    a kernel's own file.
    """
    sources = [path.read_bytes() for path in [Path(__file__), *sorted(package.glob("*.py"))]]
    compilers = f"{sys.version} {numba.__version__}".encode()
    return cache_directory() / f"kernels-{digest([*sources, compilers])}"
