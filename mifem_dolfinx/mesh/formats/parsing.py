"""Turns text and bytes into arrays, and says what is wrong with those that are damaged."""

import lzma
import warnings
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np
from numpy.typing import DTypeLike

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.support.files import decode

MOST_BYTES = 4_000_000_000
"""The size of the largest file that is read."""
OPEN_LINE = "the file ends without a line break. If it was cut short, so is the mesh."
"""The note for a text format that has no mark at its end."""

_LARGEST = 1e50
_EARLY_ENDS = {
    expat.errors.codes[message]
    for message in (
        expat.errors.XML_ERROR_NO_ELEMENTS,
        expat.errors.XML_ERROR_UNCLOSED_TOKEN,
        expat.errors.XML_ERROR_UNCLOSED_CDATA_SECTION,
        expat.errors.XML_ERROR_PARTIAL_CHAR,
    )
}
_SYMPTOMS = (
    ValueError, LookupError, TypeError, ArithmeticError, EOFError, zlib.error, lzma.LZMAError,
)  # fmt: skip


@contextmanager
def reading(part: str) -> Iterator[None]:
    """Turns what a malformed `part` of a file makes the block raise into an `InputError`."""
    try:
        yield
    except InputError:
        raise
    except _SYMPTOMS:
        raise InputError(f"it is truncated or damaged: {part} cannot be read.") from None


def text_of(data: bytes, kind: str) -> str:
    """Decodes a file that has to be text. `kind` names the format, as in "a Medit mesh"."""
    with suppress(InputError):
        if "\0" not in (text := decode(data).rstrip("\0")):
            return text
    raise InputError(f"it is not {kind}, or is damaged: it is not text.")


def numbers(text: str | bytes, kind: type = float) -> np.ndarray:
    """Returns the numbers of `kind` int or float that white space separates in a text."""
    if not text or text.isspace():
        return np.empty(0, dtype=kind)
    try:
        with warnings.catch_warnings(action="error"):  # NumPy 2.0 only warns of other words
            return np.fromstring(text, dtype=kind, sep=" ")
    except (ValueError, DeprecationWarning):
        words = (text if isinstance(text, str) else text.decode(errors="replace")).split()
        return np.array([_number(word, kind) for word in words], dtype=kind)


def _number(word: str, kind: type) -> float:
    """Reads a number that may have Fortran's exponent D, or be an integer written as 1.0."""
    try:
        value = float(word.lower().replace("d", "e"))
    except ValueError:
        raise InputError(f"{quoted(word)} is not a number.") from None
    if kind is int and not (value.is_integer() and abs(value) < 2**63):
        raise InputError(f"{quoted(word)} is not an integer.")
    return value


def require_finite(values: np.ndarray, what: str) -> None:
    """Raises an `InputError` if a value is not a number, or so large that volumes overflow."""
    if not np.all(np.abs(values.astype(float)) < _LARGEST):
        raise InputError(f"{what} is not finite, or is beyond {_LARGEST:g}.")


def unpacked(data: bytes, start: int, dtype: DTypeLike, count: int, part: str) -> np.ndarray:
    """Returns `count` binary values from the position `start`, which belong to the named part."""
    if count < 0 or start + int(count) * np.dtype(dtype).itemsize > len(data):
        raise InputError(f"it is truncated: it ends within {part}.")
    return np.frombuffer(data, dtype, count, start)


def xml_root(data: bytes, tag: str, kind: str) -> ElementTree.Element:
    """Parses XML whose root has to be `tag`. `kind` names the format, as in "an XDMF file"."""
    try:
        root = ElementTree.fromstring(data.lstrip())
    except ElementTree.ParseError as error:
        if error.code in _EARLY_ENDS and data.lstrip(b"\xef\xbb\xbf \t\r\n").startswith(b"<"):
            raise InputError(f"it is truncated: </{tag}> is missing.") from None
        if f"<{tag}".encode() in data:
            raise InputError(f"its XML is damaged: {error}.") from None
        raise InputError(f"it is not {kind}: it has no <{tag}>.") from None
    except (ValueError, LookupError):
        raise InputError("its XML has an encoding that is not read. Save it as UTF-8.") from None
    if root.tag != tag:
        raise InputError(f"it is not {kind}: it starts with {quoted(root.tag)}, not <{tag}>.")
    return root
