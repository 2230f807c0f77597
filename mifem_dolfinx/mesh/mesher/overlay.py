"""Shows Gmsh a copy-on-write view of the file system, through the library `overlay.c`.

A file is asked of the parent when it is first read, and every write goes to a scratch folder. So a
script finds what it has saved, as it would in Gmsh, and yet no file outside that folder changes.
"""

import ctypes
import os
import sys
from collections.abc import Callable
from itertools import count
from pathlib import Path

import gmsh

from mifem_dolfinx.mesh.mesher.statements import EXIT, with_copied_files

_NO_SCRIPTS = (".msh", ".step", ".stp", ".brep", ".iges", ".igs", ".stl", ".med", ".unv", ".vtk")
_READ, _REPLACE, _UPDATE, _RUN = range(4)
_LONGEST_PATH = 4096
_SYSTEM_FOLDERS = ("/proc/", "/sys/", "/dev/random", "/dev/urandom")
_Locate = ctypes.CFUNCTYPE(ctypes.c_int, ctypes.c_char_p, ctypes.c_int, ctypes.c_void_p)


class Overlay:
    """The files of one Gmsh process."""

    def __init__(
        self, folder: Path, scratch: Path, fetch: Callable[[str, int], bytes | None], replay: bool
    ) -> None:
        """Takes relative paths from `folder`, and their contents from `fetch`.

        That is also told how many programs the script has called, as each may change the file.
        In a `replay`, those programs are skipped, since what they wrote is known.
        """
        self._folder, self._scratch, self._fetch, self._replay = folder, scratch, fetch, replay
        self._copies: dict[str, Path] = {}
        self._written: set[Path] = set()
        self._numbers, self._programs = count(), 0
        self._callback = _Locate(self._locate)

    def install(self) -> bool:
        """Redirects Gmsh's files from now on, or returns False if the library is not loaded."""
        try:
            hook = ctypes.c_void_p.in_dll(ctypes.CDLL(None), "mifem_locate")
        except ValueError:
            return False
        hook.value = ctypes.cast(self._callback, ctypes.c_void_p).value
        return True

    def copy_of(self, name: str, fetch: bool = True) -> Path:
        """Returns the place of a file in the scratch folder, where it may not exist."""
        key = os.path.normpath(self._folder / name)
        if key not in self._copies:
            copy = self._scratch / f"{next(self._numbers)}{Path(key).suffix}"
            if fetch and (data := self._fetch(name, self._programs)) is not None:
                copy.write_bytes(data)
            self._copies[key] = copy
        return self._copies[key]

    def redirect_in_text(self, name: str, included: bool = False) -> bool:
        """Makes the copy of a script name the copies of its files, where `install` has failed.

        It returns False if a path is computed, in this script or in one that it reads, and for an
        Exit in an `included` one, which could end only that.
        """
        copy, read = self.copy_of(name), []
        if copy in self._written or not copy.exists() or copy.suffix.lower() in _NO_SCRIPTS:
            return True

        def copy_of(path: bytes) -> bytes:
            read.append(str(Path(name).parent / os.fsdecode(path)))
            return os.fsencode(self.copy_of(read[-1]))

        text = copy.read_bytes()
        script = with_copied_files(text, copy_of)
        if script is None or (included and EXIT.encode() in text):
            return False
        copy.write_bytes(script)
        self._written.add(copy)
        return all(self.redirect_in_text(other, included=True) for other in read)

    def _locate(self, path: bytes, purpose: int, located: int) -> int:
        """Writes the path that stands for `path` to the address `located`, or returns 0."""
        try:
            caller, name = sys._getframe().f_back, os.fsdecode(path)
            if caller and caller.f_globals is not vars(gmsh):  # Python's own, as for an import
                return 0
            if purpose == _RUN:
                self._programs += 1
                self._copies = {k: v for k, v in self._copies.items() if v in self._written}
                if not self._replay:
                    return 0
                found = b"true"
            elif purpose == _READ and name.startswith((*_SYSTEM_FOLDERS, f"{self._scratch}/")):
                return 0
            else:
                found = os.fsencode(copy := self.copy_of(name, fetch=purpose != _REPLACE))
                if purpose != _READ:
                    self._written.add(copy)
        except BaseException:  # ctypes would ignore it, and Gmsh would get the user's own file
            os._exit(1)
        ctypes.memmove(located, found + b"\0", min(len(found) + 1, _LONGEST_PATH))
        return 1
