"""Measurements of a field, from a CSV file as a spreadsheet saves it or from Python."""

import os
import re
from difflib import get_close_matches
from itertools import islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError, blame, coordinates, quoted
from mifem_dolfinx.problem.spreadsheet import Cell, Sheet, column_name, read_numbers, read_sheet
from mifem_dolfinx.support.arrays import Floats
from mifem_dolfinx.support.files import folded

MOST_MEASUREMENTS = 10_000  # Their covariance matrix takes 800 MB.
_SUMMARIES = {"total", "totals", "sum", "mean", "average"}
_MOST_ROWS = 10 * MOST_MEASUREMENTS  # leaves room for repeats, and is read within seconds
_MOST_LISTED = 20  # headings in a message
_COLUMNS = ("x", "y", "z", "value", "error")
_NEEDED = ("x", "y", "value")
_LIKE_ERROR = (
    "error", "err", "stderr", "std", "stdev", "stddev", "sd", "deviation", "sigma", "σ", "±", "+/-",
    "uncertainty", "unc", "variance", "noise", "fehler", "erreur",
)  # fmt: skip
"""Words in the heading of a column that may be meant as `error`. To skip it would be wrong."""
_MISSPELT = 0.85  # difflib's similarity: "eror" and "sigmas" reach it, "site" and "date" do not
_MISSING = ("None", "nan", "<NA>")  # how Python, NumPy and pandas print a missing entry


class Measurements(NamedTuple):
    """Values of a Gaussian field at some points. Exact ones at the same place are listed once."""

    points: Floats
    """The places, as (measurement, coordinate), with two coordinates or three."""
    values: Floats
    """The values of the Gaussian field, which are the logarithms of the stated ones under exp."""
    errors: Floats
    """The standard deviations of those values, which are 0 for exact ones."""
    labels: list[str]
    """Where the user finds each, such as "line 7"."""


def read_measurements(given: Any, exponential: bool) -> Measurements:
    """Reads and checks the measurements in a file, or in a mapping of columns.

    Args:
        given: A path, a structured array, or anything with `keys()` and `[]`. The columns are x, y,
            value, and optionally z and error.
        exponential: Whether the stated values are the exponentials of the Gaussian field. The
            errors are those of the Gaussian field in either case.
    """
    if not isinstance(given, str | os.PathLike):
        return _measurements(_sheet_of_mapping(given), exponential)
    path = Path(os.fsdecode(given))
    with blame(quoted(path.name or str(path))[1:-1]):
        return _measurements(read_sheet(path, _NEEDED), exponential)


def _sheet_of_mapping(given: Any) -> Sheet:
    """Writes the known columns of a mapping as text, so that they are checked as a file's are."""
    if isinstance(given, np.ndarray) and given.dtype.names:
        given = {name: np.atleast_1d(given[name]) for name in given.dtype.names}
    if not (hasattr(given, "keys") and hasattr(given, "__getitem__")):
        raise InputError(
            "it must be the path of a CSV file, or a mapping with the columns x, y and value, "
            f"not {quoted(given)}."
        )
    keys = list(given.keys())
    header = [str(key) for key in keys]
    positions = _positions(header)
    columns: dict[str, list[str]] = {}
    for name, position in positions.items():
        column = given[keys[position]]
        try:
            entries = np.ma.asarray(column, dtype=object)
            texts = [str(entry).strip() for entry in entries.ravel().tolist()]
        except (TypeError, ValueError):
            raise InputError(f"column {name}: it must be a sequence of numbers.") from None
        if name == "error" and entries.ndim == 0:
            texts *= len(columns["x"])
        elif entries.ndim != 1:
            raise InputError(
                f"column {name}: it must be a sequence of numbers, not {quoted(column)}."
            )
        columns[name] = ["" if name == "error" and text in _MISSING else text for text in texts]
        if len(texts) != len(columns["x"]):
            raise InputError(
                f"column {name}: its length is {len(texts)}, and that of x is {len(columns['x'])}."
            )
    rows = enumerate(zip(*columns.values(), strict=True), start=1)
    headings = [header[position] for position in positions.values()]
    return Sheet(headings, "", ((f"row {n}", list(row)) for n, row in rows), decimal_point=True)


def _positions(header: list[str]) -> dict[str, int]:
    """Returns where the known columns are in a header, in the order of `_COLUMNS`."""
    names = [column_name(heading) for heading in header]
    if missing := [name for name in _NEEDED if name not in names]:
        found = [quoted(heading) for heading in header if heading]
        listed = ", ".join(found[:_MOST_LISTED]) + (", …" if found[_MOST_LISTED:] else "")
        raise InputError(
            f"there is no column {' or '.join(missing)}. The columns are: {listed or 'none'}. "
            "The measurements need columns with the headings x, y and value."
        )
    for name in _COLUMNS:
        if names.count(name) > 1:
            first, second, *_ = (header[n] for n, other in enumerate(names) if other == name)
            raise InputError(
                f"the column {name} appears twice, as {quoted(first)} and {quoted(second)}. "
                "Rename or remove one."
            )
    for heading, name in zip(header, names, strict=True):
        if "error" not in names and name not in _COLUMNS and _resembles_error(heading):
            raise InputError(
                f"there is a column {quoted(heading)}, but no column error. If it holds the "
                'standard deviations, call it "error". If the measurements are exact, remove it '
                "or add an empty column error."
            )
    return {name: names.index(name) for name in _COLUMNS if name in names}


def _resembles_error(heading: str) -> bool:
    """Tells whether a word of a heading is one of `_LIKE_ERROR`, perhaps misspelt."""
    words = re.findall(r"[a-z]+|σ|±|\+/-", folded(heading))
    return any(get_close_matches(word, _LIKE_ERROR, cutoff=_MISSPELT) for word in words)


def _measurements(sheet: Sheet, exponential: bool) -> Measurements:
    """Returns the measurements in a table of text."""
    with blame(sheet.header_label):
        positions = _positions(sheet.header)
        percent = {name for name, n in positions.items() if "%" in sheet.header[n]}
        if "error" in percent and (exponential or "value" not in percent):
            raise InputError(
                f"the column {quoted(sheet.header[positions['error']])} is in per cent. Give the "
                f"standard deviation of the {'natural logarithm' if exponential else 'value'}."
            )
    labels, cells, summaries = [], [], []
    for label, row in islice(sheet.rows, _MOST_ROWS + 1):
        if any(text.strip(" :").casefold() in _SUMMARIES for text in row):
            summaries.append(label)
        texts = {name: row[position] for name, position in positions.items()}
        texts["error"] = texts.get("error") or "0"
        labels.append(label)
        cells += [Cell(label, name, text) for name, text in texts.items()]
    if not labels:
        raise InputError("there are no measurements, only the headings. Add one in each row.")
    if len(labels) > _MOST_ROWS:
        raise _too_many(f"more than {_MOST_ROWS:,} rows of")
    if summaries and labels[0] not in summaries and labels[-1] in summaries:
        raise InputError(
            f"{labels[-1]} is labelled as a total or a mean of the other rows. Remove it, or "
            "give it another name if it is a measurement."
        )
    numbers = read_numbers(cells, sheet.decimal_point)
    for cell, number in zip(cells, numbers, strict=True):
        if cell.column == "error" and number < 0:
            raise InputError(f"{cell} is negative. Give a standard deviation, or 0 if it is exact.")
        if cell.column == "value" and exponential and number <= 0:
            raise InputError(
                f'{cell} is not positive. With transform = "exp", give the value of the field '
                "itself, not its logarithm."
            )
    table = np.reshape(numbers, (len(labels), -1))
    kept = _without_repeats(table, labels)
    if len(kept) > MOST_MEASUREMENTS:
        raise _too_many(f"{len(kept):,}")
    points, values, errors = table[kept, :-2], table[kept, -2], table[kept, -1]
    return Measurements(
        points, np.log(values) if exponential else values, errors, [labels[n] for n in kept]
    )


def _without_repeats(table: Floats, labels: list[str]) -> list[int]:
    """Returns the rows that do not repeat an exact measurement, and refuses contradictions.

    A row of the table holds the coordinates, the value and the error.
    """
    kept = []
    exact: dict[tuple[float, ...], tuple[int, float]] = {}
    for row, (*point, value, error) in enumerate(table.tolist()):
        first, stated = (row, value) if error else exact.setdefault(tuple(point), (row, value))
        if first == row:
            kept.append(row)
        elif stated != value:
            raise InputError(
                f"{labels[first]} and {labels[row]} give different exact values at "
                f"{coordinates(point, digits=12)}: {stated} and {value}. Remove one, or give them "
                "an error."
            )
    return kept


def _too_many(count: str) -> InputError:
    """Returns the refusal of more measurements than the limit."""
    return InputError(
        f"there are {count} measurements, and the limit is {MOST_MEASUREMENTS:,}. Leave out those "
        "far from the mesh, or average close ones."
    )
