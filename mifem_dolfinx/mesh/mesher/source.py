"""A file for Gmsh with all that it includes, each read once, so that no edit changes a run."""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh.mesher.labels import Legend, coloured_by_name
from mifem_dolfinx.mesh.mesher.statements import fit_to_run, without_transfinite
from mifem_dolfinx.support.cache import digest
from mifem_dolfinx.support.files import decode, read_bytes, resolve

MOST_SCRIPT_BYTES = 100_000_000
MOST_MESH_BYTES = 4_000_000_000
_HEADER_BYTES = 1 << 16  # Comments may come before the format.
# Gmsh would give a group of format 2 all of an element's entity, which other programs leave at 0.
# This option makes each group an entity.
_BY_ELEMENT = "Mesh.SwitchElementTags"


@dataclass(frozen=True)
class Source:
    """What Gmsh opens. It holds the contents of the files, so any rank can open it again."""

    folder: Path
    names: tuple[str, ...]
    """The file in that folder, followed by any others that are merged with it."""
    files: dict[str, bytes | None]
    """The contents for each path that Gmsh has asked for, or None if there was no such file."""
    options: dict[str, float]
    """Gmsh's options for opening it."""
    legend: Legend
    """The names of a STEP file's faces and bodies, by the colours that they have been given."""

    @property
    def suffix(self) -> str:
        """The suffix of the file, in lower case."""
        return Path(self.names[0]).suffix

    @property
    def is_format_2(self) -> bool:
        """Whether the file is a mesh in Gmsh's format 2, in which each element names its group."""
        return _BY_ELEMENT in self.options

    def read(self, name: str, programs: int) -> bytes | None:
        """Returns what a path held when it was first asked for, or None if there is no file.

        It is read anew whenever the script has called more `programs`, which may have written it.
        """
        key = f"{name}\0{programs}" if programs else name
        if key not in self.files:
            path, data = resolve(self.folder, name), None
            if os.path.isfile(path):  # noqa: PTH113  (it raises nothing for a closed folder)
                with blame(quoted(name)):
                    data = _contents(path, included=True) if path.stat().st_size else b""
            elif os.path.isdir(path):  # noqa: PTH112
                data = b""  # enough for FileExists
            self.files[key] = data
        return self.files[key]

    def digest(self) -> str:
        """Returns a hash of all that Gmsh has read, which is the same in any folder."""
        contents = [b"absent" if data is None else b"+" + data for data in self.files.values()]
        scripts = b"".join(data for data in contents if b"GetEnv" in data)
        quoted_names = re.findall(rb"[\"'](\w+)[\"']", scripts)
        return digest([*contents, *(os.environb.get(name, b"") for name in quoted_names)])

    def without_transfinite(self) -> "Source":
        """Returns the source with its Transfinite statements blanked, so that any size is met."""
        files = {name: data and without_transfinite(data) for name, data in self.files.items()}
        return replace(self, files=files)


def read_source(path: Path, *merged: Path) -> Source:
    """Reads a file, and any files beside it that are to be `merged` with it.

    The files that a script includes are added when a `Session` opens it.
    """
    data = _contents(path)
    legend: Legend = {}
    if _MARKS.get(path.suffix.lower()) is _STEP:
        data, legend = coloured_by_name(data)
    files: dict[str, bytes | None] = {_name(path): data}
    for other in merged:
        with blame(other.name):
            files[_name(other)] = _contents(other)
    names = tuple(files)
    if path.suffix.lower() != ".geo":  # Gmsh would run these as scripts.
        files |= {f"{name}.opt": None for name in names}
    header = data[:_HEADER_BYTES]
    format_2 = path.suffix.lower() == ".msh" and re.search(rb"\$MeshFormat\s+2", header)
    return Source(
        path.absolute().parent, names, files, {_BY_ELEMENT: 1} if format_2 else {}, legend
    )


def _name(path: Path) -> str:
    """Returns a name for the file that Gmsh accepts: in UTF-8, and with a suffix in lower case."""
    return path.stem.encode(errors="replace").decode() + path.suffix.lower()


def _contents(path: Path, included: bool = False) -> bytes:
    """Returns the bytes of a file as Gmsh needs them, after checking that they are whole.

    Gmsh takes many a truncated file for a smaller one, and crashes on others. A `.msh` file
    that is `included` by a script may hold mere data, and no mesh.
    """
    suffix = path.suffix.lower()
    if suffix == ".geo":
        return fit_to_run(decode(read_bytes(path, MOST_SCRIPT_BYTES)).encode() + b"\n")
    data = read_bytes(path, MOST_MESH_BYTES)
    if suffix == ".msh":
        return _whole_msh(data, is_mesh=not included)
    if suffix in _MARKS:
        kind, start, end = _MARKS[suffix]
        if not re.search(start, data[:_HEADER_BYTES]):
            raise InputError(f"it is not {kind} file, or it is truncated: its header is missing.")
        if not re.search(end, data[-_HEADER_BYTES:]):
            raise InputError(f"it is truncated: it does not end as {kind} file does.")
        if suffix == ".med" and len(data) < _hdf5_size(data):
            raise InputError("it is truncated: it is shorter than its header says.")
        return data
    return fit_to_run(data)  # An included script may have any suffix.


# For each format: its name, a pattern in its header, and a pattern for its end.
_STEP = ("a STEP", rb"ISO-10303-21\s*;", rb"END-ISO-10303-21")
_IGES = ("an IGES", rb"[SG][ 0]{6}1\b", rb"S[ \d]{7}G[ \d]{7}D[ \d]{7}P[ \d]{7}")
_MARKS = {
    ".step": _STEP,
    ".stp": _STEP,
    ".iges": _IGES,
    ".igs": _IGES,
    ".brep": ("a BREP", rb"CASCADE Topology", rb"\*\s+[-+ie]1 +\d+(\s+0)?\s*\Z"),
    ".unv": ("a UNV", rb"\A\s*-1\s", rb"\n +-1\s*\Z"),
    ".med": ("a MED", rb"\x89HDF", rb""),
}


def _hdf5_size(data: bytes) -> int:
    """Returns the size of an HDF5 file, whose place in the header depends on the version."""
    start = {b"\0": 40, b"\1": 44}.get(data[8:9], 28)
    return max(int.from_bytes(data[start : start + 8], "little"), start + 8)


def _whole_msh(data: bytes, is_mesh: bool) -> bytes:
    """Checks the bytes of a `.msh` file, since Gmsh would run any other text as a script."""
    if not re.match(rb"\$MeshFormat\s+[\d.]+ +1 ", data):  # not binary
        data = decode(data).lstrip().encode() + b"\n"
    if not data.startswith((b"$MeshFormat", b"$Comments")):
        raise InputError("it is not a Gmsh mesh: it does not start with $MeshFormat.")
    for section in ("Nodes", "Elements") if is_mesh else ():
        if (
            f"$End{section}".encode() not in data
            and f"$EndParametric{section}".encode() not in data
        ):
            raise InputError(
                f"it is truncated or has no {section.lower()}: $End{section} is missing."
            )
    if not re.search(rb"\$End\w+\s*\Z", data[-_HEADER_BYTES:]) and not is_mesh:
        raise InputError("it is truncated: its last section has no end.")
    return data
