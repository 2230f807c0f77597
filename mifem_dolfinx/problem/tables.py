"""Reads a TOML file into tables whose keys may be in any letter case."""

import re
import tomllib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mifem_dolfinx.errors import InputError, quoted, suggestion
from mifem_dolfinx.support.files import decode, folded, read_bytes

MOST_BYTES = 2_000_000
_MOST_KEY_PARTS = 50  # tomllib's time grows with the square of the parts of a dotted key.


def read_toml(path: Path) -> dict[str, Any]:
    """Returns the top-level table of a TOML file, or raises `InputError` if it is invalid."""
    text = decode(read_bytes(path, MOST_BYTES))
    part = r"""(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+"""
    if re.search(rf"(?:\.[ \t]*+{part}){{{_MOST_KEY_PARTS}}}", text):
        raise InputError(f"a key is nested deeper than the limit of {_MOST_KEY_PARTS}.")
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        lines, place = text.split("\n"), re.search(r"at line (\d+)", str(error))
        line = f" The line is: {quoted(lines[int(place[1]) - 1].strip())}" if place else ""
        raise InputError(f"it is not valid TOML: {error}.{line}") from None


def table(
    key: str, given: object, known: Sequence[str], needed: Sequence[str] = ()
) -> dict[str, Any]:
    """Returns the entries of a table, with their keys spelt as in `known`.

    Raises:
        InputError: A key is unknown or given twice, or one that is `needed` is missing.
    """
    spelling, found, prefix = {folded(name): name for name in known}, {}, key and f"{key}."
    for name, value in any_table(key, given).items():
        if not isinstance(name, str) or folded(name) not in spelling:
            raise InputError(
                f"{prefix}{quoted(name)[1:-1]}: there is no such key.{suggestion(str(name), known)}"
                f" Here there are: {', '.join(known)}."
            )
        if spelling[folded(name)] in found:
            raise InputError(f"{prefix}{name}: it is given twice.")
        found[spelling[folded(name)]] = value
    for name in needed:
        if name not in found:
            raise InputError(f"{prefix}{name}: it is missing.")
    return found


def any_table(key: str, given: object) -> dict[str, Any]:
    """Checks that `given` is a table, and returns it. The user may choose its keys."""
    if not isinstance(given, Mapping):
        raise InputError(f"{key}: it must be a table, such as [{key}], not {quoted(given)}.")
    return dict(given)


def one_of(key: str, entries: dict[str, Any], names: Sequence[str]) -> str:
    """Returns the one of `names` that is in `entries`, and refuses none or several."""
    given = [name for name in names if name in entries]
    if len(given) != 1:
        raise InputError(f"{key}: give exactly one of {', '.join(names)}.")
    return given[0]
