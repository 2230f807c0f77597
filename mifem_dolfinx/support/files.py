"""Reads files, and compares names, as people save and type them."""

import codecs
import unicodedata
from pathlib import Path

from mifem_dolfinx.errors import InputError

_MARKS = {  # UTF-32 first: its little-endian mark starts like that of UTF-16
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def read_bytes(path: Path, limit: int) -> bytes:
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
    """UTF-8, UTF-16 or UTF-32, and else Windows-1252. Lines end with a line feed.

    Only names and comments hold other than ASCII, so a wrong code page changes no number.
    """
    encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), "utf-8")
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
    """Equal for names that differ only in case, outer spaces or the coding of accents."""
    return unicodedata.normalize("NFC", name).strip().casefold()


def resolve(folder: Path, name: str) -> Path:
    """The file that `name` means, also where it was typed for Windows or macOS."""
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
