"""Reads named columns of numbers from a CSV file, as a spreadsheet of any locale saves it."""

import csv
import io
import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, product
from pathlib import Path
from typing import NamedTuple

from mifem_dolfinx.errors import InputError, quoted
from mifem_dolfinx.support.files import decode, folded, read_bytes

MOST_BYTES = 20_000_000  # enough for 10,000 rows of a hundred columns
_HEADER_LINES = 200  # The header is sought in so many lines, which is more than any title takes.
_WORKBOOKS = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0")  # how .xlsx and .ods begin, and how .xls does
_MARKS = {".": "point", ",": "comma"}
_PLAIN = str.maketrans("\N{MINUS SIGN}\N{EN DASH}’\xa0\u2009\u202f", "--'   ")
_NUMBER = {
    mark: re.compile(
        rf"[+-]?(?:(?:[0-9]+(?:[{mark}][0-9]*)?|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?"
        rf"|[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(?:\1[0-9]{{3}})*(?:[{mark}][0-9]*)?)"
    )
    for mark, other in (".,", ",.")
}
"""For each decimal mark, the numbers with an optional exponent or with groups of thousands."""


class Cell(NamedTuple):
    """The text of a cell, with the label of its row and the name of its column."""

    label: str
    column: str
    text: str

    def __str__(self) -> str:
        return f"{self.label}, column {self.column}: {quoted(self.text)}"


class Sheet(NamedTuple):
    """A table of text. Each row has a label, such as "line 7", and a cell for each heading."""

    header: list[str]
    header_label: str
    rows: Iterator[tuple[str, list[str]]]
    decimal_point: bool
    """Whether 1.234 is a decimal fraction unless other cells cast doubt on that."""


def column_name(heading: str) -> str:
    """Returns a heading in lower case, without its unit and without the # of `numpy.savetxt`."""
    return folded(re.split(r"[(\[]", heading)[0].lstrip("#"))


def read_sheet(path: Path, needed: Sequence[str]) -> Sheet:
    """Returns the table under the line that has most of the `needed` names, without empty rows."""
    data = read_bytes(path, MOST_BYTES)
    if data.startswith(_WORKBOOKS) or "\0" in (text := decode(data)):
        raise InputError("it is a workbook or another binary file, not text. Save it as CSV.")
    lines = io.StringIO(text).readlines()
    declared = re.match(r'"?sep=([,;\t|])', text, re.IGNORECASE)
    best, found = (-1, 0), None
    for start, separator in product(range(_HEADER_LINES), declared[1] if declared else ",;\t"):
        # A new reader for each line keeps a stray quote in a title from hiding the header.
        reader = csv.reader(islice(lines, start, None), delimiter=separator, skipinitialspace=True)
        with suppress(csv.Error, StopIteration):
            header = [heading.strip() for heading in next(reader)]
            if (likeness := _likeness(header, needed)) > best:
                best, found = likeness, (header, separator, start, start + reader.line_num)
        if best[0] == len(needed):
            break
    if not found:
        raise InputError(f"it has no header. Begin it with the line {','.join(needed)}.")
    header, separator, start, end = found
    rows = _rows(lines, end, separator, header, needed)
    return Sheet(header, f"line {start + 1}", rows, decimal_point=separator == ",")


def _likeness(cells: list[str], needed: Sequence[str]) -> tuple[int, int]:
    """Ranks a row as a header: by the needed names in it, and then by its number of words."""
    names = {column_name(cell) for cell in cells}
    return len(names.intersection(needed)), sum(name[:1].isalpha() for name in names)


def _rows(
    lines: list[str], start: int, separator: str, header: list[str], needed: Sequence[str]
) -> Iterator[tuple[str, list[str]]]:
    """Yields the non-empty rows from `lines[start]` on, and refuses those that may be shifted."""
    # Unless it is strict, the reader takes all that follows an unclosed quote for one cell.
    reader = csv.reader(lines[start:], delimiter=separator, skipinitialspace=True, strict=True)
    width, line = len(header), start + 1
    last = max((n for n in range(width) if column_name(header[n]) in needed), default=0)
    try:
        for row in reader:
            if any(cells := [cell.strip() for cell in row]):
                if len(cells) > width and (
                    any(cells[width:]) or (separator == "," and _may_be_split(cells, last))
                ):
                    advice = "Give every column a heading."
                    if separator == ",":
                        advice = "Put decimal commas in quotes, or write decimal points."
                    raise InputError(
                        f"line {line}: it has {len(cells)} cells, and the header has {width}. "
                        f"{advice}"
                    )
                yield f"line {line}", cells + [""] * (width - len(cells))
            line = start + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"line {line}: a cell is far too long, or it begins with a quotation mark and does "
            f"not end with one. The line is: {quoted(lines[line - 1].strip())}"
        ) from None


def _may_be_split(cells: list[str], last: int) -> bool:
    """Tells whether a decimal comma may have pushed a number beyond the `last` needed column.

    Under x,y,value,error the row `1,2,3,5,` may be 3,5 with no error, or end in a spare separator.
    """
    return bool(re.match(r"[+-]?[0-9]", cells[last + 1])) and "." not in "".join(cells[: last + 2])


def read_numbers(cells: Sequence[Cell], decimal_point: bool) -> list[float]:
    """Returns the number in each cell, and refuses any that has no reading or several.

    The mark in 1,234 or 1.234 is read as a decimal mark if other cells show that it is one and
    none disagrees. It is never read as a thousands separator, even beside 5.412.345, because that
    is also what a spreadsheet makes of 5412.345 when it expects decimal commas.
    """
    readings = [_readings(cell) for cell in cells]
    decimal: dict[str, Cell] = {}
    thousands: dict[str, Cell] = {}
    for cell, reading in zip(cells, readings, strict=True):
        if len(reading) == 1:
            for mark in filter(cell.text.__contains__, _MARKS):
                (decimal if mark in reading else thousands).setdefault(mark, cell)
    for mark, cell in thousands.items():
        if mark in decimal:
            raise InputError(
                f"{cell} has a {_MARKS[mark]} between thousands, but {decimal[mark].label} has "
                f"{quoted(decimal[mark].text)}. Write all numbers without thousands separators."
            )
    settled = set(decimal) or ({"."} - set(thousands) if decimal_point else set())
    numbers = []
    for cell, reading in zip(cells, readings, strict=True):
        if len(set(reading.values())) == 1:
            numbers.append(next(iter(reading.values())))
            continue
        mark, other = (".", ",") if "." in cell.text else (",", ".")
        if settled != {mark}:
            raise InputError(
                f"{cell} may mean {reading[mark]:g} or {reading[other]:g}. Write all numbers with "
                "the same decimal mark and without thousands separators. If this is a decimal "
                f"{_MARKS[mark]}, add a zero: {quoted(cell.text + '0')}."
            )
        numbers.append(reading[mark])
    return numbers


def _readings(cell: Cell) -> dict[str, float]:
    """Returns the value of a cell for each decimal mark with which it is a number."""
    if not cell.text:
        raise InputError(
            f"{cell.label}, column {cell.column}: it is empty. Fill it in, or remove the row."
        )
    text = cell.text.translate(_PLAIN)
    readings = {
        mark: float(re.sub(rf"[^0-9eE+\-{mark}]", "", text).replace(",", "."))
        for mark, pattern in _NUMBER.items()
        if pattern.fullmatch(text)
    }
    if not readings or not all(map(math.isfinite, readings.values())):
        raise InputError(f"{cell} is not a finite number. Correct it, or remove the row.")
    return readings
