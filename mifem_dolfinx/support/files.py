"""Reads files and compares names, tolerating the ways in which people save and type them."""

import codecs
import unicodedata
from pathlib import Path

from mifem_dolfinx.errors import InputError

CAD_SUFFIXES = (".step", ".stp", ".brep", ".iges", ".igs")
GMSH_MESH_SUFFIXES = (".msh", ".med", ".unv")
MESH_SUFFIXES = (
    ".geo", *CAD_SUFFIXES, *GMSH_MESH_SUFFIXES,
    ".xdmf", ".xmf", ".vtu", ".pvtu", ".vtk", ".inp", ".mesh", ".meshb", ".exo", ".e", ".ex2", ".g",
)  # fmt: skip
"""The files that hold a mesh or its geometry, and not a problem."""

_BYTE_ORDER_MARKS = {  # UTF-32 first: its little-endian mark starts like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, limit: int) -> bytes:
    """Returns the contents of a file, or raises `InputError` if it is unreadable or empty.

    A file of more than `limit` bytes is refused too.
    """
    try:
        if not path.is_file():
            raise InputError("it is not a file." if path.exists() else "there is no such file.")
        if (size := path.stat().st_size) > limit:
            raise InputError(f"it has {size / 1e6:,.1f} MB, and the limit is {limit / 1e6:,g} MB.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"it cannot be read: {error.strerror}.") from None
    if not data or data.isspace():
        raise InputError("it is empty.")
    return data


def decode(data: bytes) -> str:
    """Decodes UTF-8, UTF-16 or UTF-32, or else Windows-1252, and ends lines with a line feed.

    Only names and comments hold non-ASCII characters, so a wrong code page changes no number.
    """
    encoding = next(
        (name for mark, name in _BYTE_ORDER_MARKS.items() if data.startswith(mark)), "utf-8"
    )
    if encoding == "utf-8" and b"\0" in data[:2]:
        encoding = "utf-16-le" if data[0] else "utf-16-be"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        if encoding != "utf-8":
            raise InputError(f"it starts as {encoding.upper()} text, but is damaged.") from None
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    text = text.replace("\r\n", "\n").replace("\r", "\n").replace("\N{NO-BREAK SPACE}", " ")
    return text.replace("\ufeff", "").rstrip("\x1a")


def folded(name: str) -> str:
    """Normalises a name, so that case, outer spaces and the encoding of accents do not matter."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def resolve(folder: Path, name: str) -> Path:
    """Returns the path of `name` in `folder`, even if it was typed for Windows or macOS.

    If the exact path does not exist, backslashes count as separators and names are `folded`.
    """
    try:
        if (exact := folder / name).exists():
            return exact
        path = folder
        for part in Path(name.strip().replace("\\", "/")).parts:
            alike = [] if (path / part).exists() else list(path.iterdir())
            alike = [entry for entry in alike if folded(entry.name) == folded(part)]
            path = alike[0] if len(alike) == 1 else path / part
    except (OSError, ValueError):
        return folder / name
    return path
