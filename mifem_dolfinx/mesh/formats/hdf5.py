"""Reads datasets from HDF5 files, with the library that DOLFINx has loaded or else with h5py."""

import ctypes
import os
import sys
from contextlib import ExitStack
from pathlib import Path
from types import ModuleType

import numpy as np

from mifem_dolfinx.errors import InputError, quoted

SIGNATURE = b"\x89HDF\r\n\x1a\n"
_DAMAGED = "it is truncated or damaged, is no HDF5 file, or is still being written."


def required_h5py(subject: str) -> ModuleType:
    """Returns h5py, or raises an `InputError` that says that the `subject` needs it.

    PETSc makes the symbols of its HDF5 global, and h5py's wheel would call those in place of its
    own HDF5, which has another version. So it is loaded with its own symbols first.
    """
    flags = sys.getdlopenflags()
    sys.setdlopenflags(flags | getattr(os, "RTLD_DEEPBIND", 0))
    try:
        import h5py
    except ImportError:
        raise InputError(f"{subject} needs the library h5py: pip install h5py.") from None
    finally:
        sys.setdlopenflags(flags)
    if h5py.version.hdf5_version_tuple[:2] != h5py.version.hdf5_built_version_tuple[:2]:
        raise InputError(
            f"{subject} needs h5py, and that runs with another HDF5 than it was built for. Import "
            "it before DOLFINx and PETSc, or not at all."
        )
    return h5py


def read_dataset(path: Path, name: str) -> np.ndarray:
    """Returns the numbers of a dataset."""
    if not os.access(path, os.R_OK) or not path.is_file():
        raise InputError("there is no such file, or it cannot be read.")
    if (values := _read_directly(path, name)) is not None:
        return values
    h5py = required_h5py("it is compressed, as by meshio, and that")
    try:
        with h5py.File(path, "r") as file:
            return np.asarray(file[name])
    except (OSError, KeyError, RuntimeError):
        raise InputError(_DAMAGED) from None


def _read_directly(path: Path, name: str) -> np.ndarray | None:
    """Reads a dataset through the C interface of DOLFINx's HDF5, or returns None if that cannot.

    The one in DOLFINx's wheel cannot decompress. DOLFINx's own reader is of no use here, since it
    drops tags that it cannot place, and prints HDF5's errors.
    """
    from dolfinx import cpp

    library = ctypes.CDLL(cpp.__file__)  # It also finds the symbols of what DOLFINx links to.
    if not hasattr(library, "H5Fopen"):
        return None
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
            raise InputError(_DAMAGED)
        if not (dataset := handle("H5Dopen2", "H5Dclose", file, name.encode(), default)):
            raise InputError(f"it has no dataset {quoted(name)}.")
        space = handle("H5Dget_space", "H5Sclose", dataset)
        stored = handle("H5Dget_type", "H5Tclose", dataset)
        if not space or not stored:
            raise InputError(_DAMAGED)
        shape = (ctypes.c_uint64 * 32)()  # HDF5 allows no more axes.
        axes = call("H5Sget_simple_extent_dims", space, shape, None)
        is_integer = call("H5Tget_class", stored) == 0
        values = np.empty(shape[:axes], dtype=np.int64 if is_integer else np.float64)
        kind = ctypes.c_int64.in_dll(library, f"H5T_NATIVE_{'INT64' if is_integer else 'DOUBLE'}_g")
        target = ctypes.c_void_p(values.ctypes.data)
        if call("H5Dread", dataset, kind, default, default, default, target) < 0:
            return None
        return values
