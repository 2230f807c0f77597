"""Reads `report-problem.json`, which `fem/statement.py` writes: the problem that was solved."""

import json
from collections import Counter
from collections.abc import Mapping
from math import log10
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from mifem_dolfinx.errors import InputError, blame
from mifem_dolfinx.mesh.grids import Grid
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.files import read_bytes

_FORMAT = 1
_MOST_BYTES = 10**9


class Kind(NamedTuple):
    """How the report shows one kind of entry."""

    table: str
    title: str = ""
    letter: str = ""
    """The first character of the keys that tie its marks on the mesh to the rows of its table."""
    colour: str = ""
    symbol: str = ""
    """The character that looks like its marks."""


KINDS = {
    "equation": Kind("equation"),
    "dirichlet": Kind("boundary conditions", "Dirichlet", "D", "#0b62c4", "▬"),
    "robin": Kind("boundary conditions", "Robin", "R", "#d95f02", "▬"),
    "neumann": Kind("boundary conditions", "Neumann", "N", "#12863f", "▬"),
    "natural": Kind("boundary conditions"),
    "load": Kind("loads", "sources", "S", "#c81e28", "┈"),
    "source": Kind("loads", "point sources", "S", "#c81e28", "▼"),
    "quantity": Kind("quantities", "groups of quantities", "Q", "#a01cb0", "╍"),
    "probe": Kind("quantities", "point values", "Q", "#a01cb0", "✚"),
}


class Entry(NamedTuple):
    """A part of the problem, such as a condition or a quantity."""

    kind: str
    key: str
    """Its label on the mesh, such as "D1", or "" if it has no mark there."""
    name: str
    place: str
    words: str
    expression: str
    link: str
    """The word that leads from a quantity's expression to its place."""
    facets: Ints
    """Its facets, or those around its region, as (facet, vertex) in the drawn mesh."""
    points: Floats


class Density(NamedTuple):
    """The picture of a density."""

    polygon: str
    """The corners of the area under it, for an SVG picture of 100 by 100."""
    ends: tuple[str, ...]
    logarithmic: bool


class Input(NamedTuple):
    """A random number or field, with the places and the values of any measurements."""

    name: str
    key: str
    lines: list[str]
    density: Density | None
    points: Floats
    values: Floats


class Statement(NamedTuple):
    """The problem of a run. For a folder without its file, it is empty."""

    entries: tuple[Entry, ...] = ()
    inputs: tuple[Input, ...] = ()
    regions: Mapping[str, str] = {}
    """The user's name of each region of the drawn mesh."""
    dim: int | None = None
    volume: float = 1

    @property
    def marks(self) -> list[Entry]:
        """The entries that are marked on the mesh."""
        return [entry for entry in self.entries if entry.key]

    @property
    def measured(self) -> list[Input]:
        """The fields whose measurements are marked on the mesh."""
        return [field for field in self.inputs if field.key]

    @property
    def tables(self) -> dict[str, list[Entry]]:
        """The entries by the titles of their tables."""
        found: dict[str, list[Entry]] = {}
        for entry in self.entries:
            found.setdefault(KINDS[entry.kind].table, []).append(entry)
        return found


def read_statement(path: Path, mesh: Grid | None) -> Statement:
    """Reads the file if there is one. Nothing is marked on a mesh other than the one it means."""
    if not path.exists():
        return Statement()
    with blame(path):
        data = read_bytes(path, _MOST_BYTES)
        try:
            stored = json.loads(data)
            if stored["format"] <= _FORMAT:
                return _statement(stored, mesh)
        except (ValueError, TypeError, LookupError, AttributeError, ArithmeticError):
            raise InputError("it is damaged, or was not written by mifem.") from None
        raise InputError("it is from a later version.")


def _statement(stored: Mapping[str, Any], mesh: Grid | None) -> Statement:
    dim, volume, counts = stored["dim"], float(stored["volume"]), Counter[str]()
    fits = mesh is not None and stored.get("mesh") == mesh.checksum
    if dim not in (2, 3) or not volume > 0:
        raise ValueError

    def key(letter: str, is_marked: bool) -> str:
        counts[letter] += is_marked
        return f"{letter}{counts[letter]}" if is_marked and fits else ""

    entries, inputs = [], []
    for entry in stored["entries"]:
        facets = np.array(entry.get("facets", []), dtype=int).reshape(-1, dim)
        if mesh and fits and not np.all((facets >= 0) & (facets < len(mesh.points))):
            raise ValueError
        points = _points(entry)
        label = key(KINDS[entry["kind"]].letter, len(facets) + len(points) > 0)
        name, link = entry.get("name", ""), entry.get("link", "")
        place, words, expression = entry["place"], entry["words"], entry["expression"]
        entries.append(
            Entry(entry["kind"], label, name, place, words, expression, link, facets, points)
        )
    for law in stored["inputs"]:
        points = _points(law)
        values = np.array(law.get("values", []), dtype=float).reshape(len(points))
        density = _density(**law["density"]) if law.get("density") else None
        label = key("M", len(points) > 0)
        inputs.append(Input(law["name"], label, list(law["lines"]), density, points, values))
    regions = dict(stored["regions"]) if fits else {}
    return Statement(tuple(entries), tuple(inputs), regions, dim, volume)


def _points(record: Mapping[str, Any]) -> Floats:
    return np.array(record.get("points", []), dtype=float).reshape(-1, 3)


def _density(ends: list[float], logarithmic: bool, heights: list[float]) -> Density:
    """Returns the picture of a histogram, whose ends have the digits that tell them apart."""
    x = [0, 0, *(100 * (np.arange(len(heights)) + 0.5) / len(heights)), 100, 100]
    y = [0, heights[0], *heights, heights[-1], 0]
    polygon = " ".join(f"{a:.1f},{100 - 98 * b:.1f}" for a, b in zip(x, y, strict=True))
    low, high = ends
    digits = 3 + max(int(log10(max(abs(low), abs(high)) / (high - low))), 0)
    return Density(
        polygon, tuple(f"{float(f'{end:.{digits}g}'):.15g}" for end in ends), logarithmic
    )
