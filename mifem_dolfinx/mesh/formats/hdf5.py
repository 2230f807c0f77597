"""Reads datasets from HDF5 files, with h5py or else with the library that DOLFINx has loaded."""

import ctypes
import os
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType

import numpy as np

from mifem_dolfinx.errors import InputError, quoted

SIGNATURE = b"\x89HDF\r\n\x1a\n"
DAMAGED = "it is truncated or damaged, or is no HDF5 file."
_INSTALL = "needs the library h5py: pip install h5py, or conda install h5py."


def required_h5py(subject: str) -> ModuleType:
    """Returns h5py, or raises an `InputError` that says that the `subject` needs it."""
    try:
        import h5py
    except ImportError:
        raise InputError(f"{subject} {_INSTALL}") from None
    return h5py


def read_dataset(path: Path, name: str) -> np.ndarray:
    """Returns the numbers of a dataset."""
    if not os.access(path, os.R_OK) or not path.is_file():
        raise InputError("there is no such file, or it cannot be read.")
    try:
        import h5py
    except ImportError:
        return _read_without_h5py(path, name)
    try:
        with h5py.File(path, "r") as file:
            if not isinstance(dataset := file.get(name), h5py.Dataset):
                raise _missing(name)
            return np.asarray(dataset)
    except BlockingIOError:
        raise InputError("another program is still writing it.") from None
    except (OSError, RuntimeError):
        raise InputError(DAMAGED) from None


def _missing(name: str) -> InputError:
    return InputError(f"it has no dataset {quoted(name)}.")


def _read_without_h5py(path: Path, name: str) -> np.ndarray:
    """Reads a dataset through HDF5's C interface.

    DOLFINx's own reader is of no use for that: it drops tags, and prints HDF5's errors.
    """
    from dolfinx import cpp

    library = ctypes.CDLL(cpp.__file__)  # It also finds the symbols of what DOLFINx links to.
    if not hasattr(library, "H5Fopen"):
        raise InputError(f"reading it {_INSTALL}")
    default = ctypes.c_int64(0)

    def call(function: str, *arguments: object) -> int:
        return int(getattr(library, function)(*arguments))

    with ExitStack() as stack:

        def handle(function: str, closing: str, *arguments: object) -> ctypes.c_int64 | None:
            getattr(library, function).restype = ctypes.c_int64
            if (number := call(function, *arguments)) < 0:
                return None
            stack.callback(call, closing, ctypes.c_int64(number))
            return ctypes.c_int64(number)

        printer, its_data = ctypes.c_void_p(), ctypes.c_void_p()
        call("H5Eget_auto2", default, ctypes.byref(printer), ctypes.byref(its_data))
        call("H5Eset_auto2", default, None, None)
        stack.callback(call, "H5Eset_auto2", default, printer, its_data)

        if not (file := handle("H5Fopen", "H5Fclose", os.fsencode(path), 0, default)):
            raise InputError(DAMAGED)
        if not (dataset := handle("H5Dopen2", "H5Dclose", file, name.encode(), default)):
            raise _missing(name)
        space = handle("H5Dget_space", "H5Sclose", dataset)
        stored = handle("H5Dget_type", "H5Tclose", dataset)
        if not space or not stored:
            raise InputError(DAMAGED)
        shape = (ctypes.c_uint64 * 32)()  # HDF5 allows no more axes.
        axes = call("H5Sget_simple_extent_dims", space, shape, None)
        is_integer = call("H5Tget_class", stored) == 0
        values = np.empty(shape[:axes], dtype=np.int64 if is_integer else np.float64)
        kind = ctypes.c_int64.in_dll(library, f"H5T_NATIVE_{'INT64' if is_integer else 'DOUBLE'}_g")
        target = ctypes.c_void_p(values.ctypes.data)
        if call("H5Dread", dataset, kind, default, default, default, target) < 0:
            raise InputError(f"it is compressed, as by meshio, and that {_INSTALL}")
        return values
