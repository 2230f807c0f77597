"""Parses the syntax of an Abaqus input file: keywords, their data, and included files."""

import re
from dataclasses import dataclass
from io import StringIO
from pathlib import Path

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh.formats.parsing import MOST_BYTES, numbers, require_finite, text_of
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.files import read_bytes, resolve

_STARRED = re.compile(r"\n[ \t]*\*(.*)")
_CONTINUATION = re.compile(r"\n[ \t]*[A-Za-z][\w ]*=.*")
_FIELDS = re.compile(r'(?:"[^"]*"|[^,"])+')
_FULL_LINE = 16  # A line of data holds at most so many numbers.


@dataclass
class Card:
    """A keyword with its parameters and its data."""

    keyword: str
    """The keyword in upper case, without its star and without blanks."""
    parameters: dict[str, str]
    place: str
    data: str = ""

    def required(self, parameter: str) -> str:
        """Returns the value of a parameter, or raises an `InputError` if it is not there."""
        if not self.parameters.get(parameter):
            raise InputError(f"{parameter}= is missing.")
        return self.parameters[parameter]

    def lines(self) -> list[list[str]]:
        """Returns the fields of each line of data that has any."""
        lines = (map(_unquoted, _FIELDS.findall(line)) for line in self.data.split("\n"))
        return [fields for line in lines if (fields := [field for field in line if field])]

    def reals(self, width: int) -> Floats:
        """Returns the first `width` numbers of each line. One that is left out is 0."""
        if not self.data.strip():
            return np.empty((0, width))
        try:
            table = np.loadtxt(StringIO(self.data), delimiter=",", comments=None, ndmin=2)
        except ValueError:  # Lines of different lengths, or blank fields, take longer.
            lines = [line.split(",") for line in self.data.split("\n") if line.strip(" \t,")]
            fields = [
                field.strip() or "0" for line in lines for field in (line + width * [""])[:width]
            ]
            table = numbers(" ".join(fields))
            if len(table) != len(fields):
                raise InputError("its numbers are not separated by commas.") from None
            table = table.reshape(-1, width)
        require_finite(table, "a number")
        return np.pad(table, [(0, 0), (0, width)])[:, :width]

    def elements(self, size: int) -> Ints:
        """Returns a row for each element, with its label and `size` or more nodes.

        Gmsh lists more nodes than the type has, where Abaqus lacks the element.
        """
        width = 0
        for line in re.finditer(r"\S.*", self.data):
            fields = len(line[0].replace(",", " ").split())
            width += fields
            goes_on = fields >= _FULL_LINE and line[0].rstrip().endswith(",")
            if width == size + 1 or (width > size and not goes_on):
                break
        values = numbers(self.data.replace(",", " "), int)
        if len(values) == 0:
            return np.empty((0, size + 1), dtype=int)
        if width <= size or len(values) % width:
            raise InputError(
                f"it is truncated or damaged: not every element has {max(size, width - 1)} nodes."
            )
        return values.reshape(-1, width)


def read_cards(path: Path) -> tuple[list[Card], bool]:
    """Returns the cards of a file and of those that it includes, and whether all end in a break."""
    cards = [Card("", {}, "line 1")]
    whole_lines = _append_cards(path, cards, ())
    return cards[1:], whole_lines


def _append_cards(path: Path, cards: list[Card], includers: tuple[Path, ...]) -> bool:
    """Appends the cards of a file. Data before its first keyword go on with the last card."""
    text = "\n" + text_of(read_bytes(path, MOST_BYTES), "an Abaqus input file")
    if path.resolve() in includers:
        raise InputError("it includes itself.")
    whole_lines = True
    position = line_number = counted = 0
    while match := _STARRED.search(text, position):
        cards[-1].data += text[position : match.start()]
        line, position = match[1], match.end()
        if line.startswith("*"):  # a comment
            continue
        while line.rstrip().endswith(",") and (more := _CONTINUATION.match(text, position)):
            line, position = line + more[0].strip(), more.end()
        line_number += text.count("\n", counted, match.start() + 1)
        counted = match.start() + 1
        place = f"line {line_number}" + (f" of {quoted(path.name)}" if includers else "")
        keyword, *fields = _FIELDS.findall(line) or [""]
        pairs = (field.partition("=") for field in fields)
        card = Card(_squeezed(keyword), {_squeezed(k): _unquoted(v) for k, _, v in pairs}, place)
        if card.keyword != "INCLUDE":
            cards.append(card)
        if card.keyword == "INCLUDE" or (
            card.keyword in ("NODE", "ELEMENT") and "INPUT" in card.parameters
        ):
            with blame(place):
                name = card.required("INPUT")
                folder = path.parent if resolve(path.parent, name).exists() else None
                source = resolve(folder or (*includers, path)[0].parent, name)
                with blame(f"the included file {quoted(name)}"):
                    whole_lines &= _append_cards(source, cards, (*includers, path.resolve()))
    cards[-1].data += text[position:]
    last = text.rpartition("\n")[2].strip()
    return whole_lines and (not last or last.upper().startswith(("**", "*END", "*INCLUDE")))


def _squeezed(word: str) -> str:
    return "".join(word.split()).upper()


def _unquoted(field: str) -> str:
    return field.strip().replace('"', "")
