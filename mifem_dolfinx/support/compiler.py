"""The decorator that turns a function into a cached Numba kernel."""

import pickle
import sys
from collections.abc import Callable
from functools import cache
from pathlib import Path
from time import perf_counter
from typing import Any

import numba
from numba.core import caching, compiler, serialize, sigutils
from numba.core.runtime import rtsys

from mifem_dolfinx.support.cache import COMPILING, digest, entry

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
    dispatcher = numba.njit(**_OPTIONS)(function)
    dispatcher._cache = _KernelCache(dispatcher)
    return dispatcher


def inlined[F: Callable[..., Any]](function: F) -> F:
    """Marks a helper function that Numba inlines into the kernels that call it."""
    return numba.njit(inline="always", **_OPTIONS)(function)


class _KernelCache(caching.NullCache):
    """A kernel's cache, with one entry for each signature and kind of processor.

    Numba's own cache numbers its files in a shared index. Two processes that extend the index at
    once can take the same number, and later ones then load code for the wrong types or processor.
    """

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher
        function = dispatcher.py_func
        self._sources = _sources_digest(Path(function.__code__.co_filename).parent)

    def load_overload(self, signature: Any, context: Any) -> Any:
        """Returns the compiled kernel. It never reports a miss, but compiles and stores it."""
        global _seconds
        start = perf_counter() - _seconds  # right also when one kernel compiles another
        arguments, result = sigutils.normalize_signature(signature)
        compiled = None

        def build(folder: Path) -> None:
            nonlocal compiled
            compiled = compiled or self._dispatcher._compiler.compile(arguments, result)
            if compiled.library.has_dynamic_globals:
                raise TypeError(
                    f"{self._dispatcher.__name__} cannot be cached, since its code holds the "
                    "address of a global, such as a large array. Pass that as an argument."
                )
            (folder / "code").write_bytes(serialize.dumps(compiled._reduce()))

        def load(folder: Path) -> Any:
            if compiled:  # A second copy would define the same symbols again.
                return compiled
            # Numba's own cache also imports all that it needs to compile, in a quarter of a second.
            rtsys.initialize(context)
            reduced = pickle.loads((folder / "code").read_bytes())
            return compiler.CompileResult._rebuild(context, *reduced)

        try:
            return entry(self._name([*arguments, result], context), build, load, COMPILING)
        except OSError:  # With every disk full, Numba compiles it if that is still to do.
            return compiled
        finally:
            _seconds = perf_counter() - start

    def _name(self, types: list[Any], context: Any) -> str:
        """Returns the name of the entry for these types, on the processor that Numba targets."""
        function = self._dispatcher.py_func
        place = function.__module__, function.__qualname__, function.__code__.co_firstlineno
        parts = [self._sources, place, context.codegen().magic_tuple(), *types]
        captured = serialize.dumps([cell.cell_contents for cell in function.__closure__ or ()])
        key = digest([captured, *(str(part).encode() for part in parts)])
        return f"{function.__name__}-{key}.kernel"


@cache
def _sources_digest(package: Path) -> str:
    """Returns a hash of the compiler and of a package's sources, any of which a kernel may call."""
    sources = [path.read_bytes() for path in [Path(__file__), *sorted(package.glob("*.py"))]]
    return digest([*sources, f"{sys.version} {numba.__version__}".encode()])
