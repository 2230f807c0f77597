"""Tells which arrays of cell data in VTK and XDMF files are tags, and makes groups of them."""

import re
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mifem_dolfinx.mesh.formats.listing import Elements, Label, rows_by_value
from mifem_dolfinx.mesh.groups import NO_NUMBER
from mifem_dolfinx.support.arrays import Ints

# The name of an array of tags has one of the first words, and no others than the second.
_TAG_WORDS = re.compile(
    r"(attribute|block|boundar(y|ie)|(sub)?domain|entity|facet|group|label|layer|mark(er)?|"
    r"mat(erial)?|(mesh)?tag|part|phase|physical|read|ref|region|zone)s?(ids?)?"
)
_OTHER_WORDS = re.compile(r"(cell|element|face|gmsh|id|index|medit|mesh|name|number|to)s?")
# These arrays number cells, ranks or geometric entities, for the use of the writing program.
_BOOKKEEPING = re.compile(r"vtk.*|(global|pedigree).*ids?|gmsh:(geom|bound|dim).*", re.IGNORECASE)
_MOST_VALUES = 1000  # An array of an unknown name that has more values holds no regions.
_UNSET = 2**31 - 1  # Legacy FEniCS gives untagged entities the largest number of their type.


class CellData(NamedTuple):
    """The values that a named array has on some rows of some elements."""

    name: str
    elements: Elements
    rows: Ints
    values: np.ndarray


def names_tags(name: str) -> bool:
    """Tells whether an array's name is one for tags, such as "MaterialIDs" or "gmsh:physical"."""
    words = re.findall(r"[a-z]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    rest = [word for word in words if not _OTHER_WORDS.fullmatch(word)]
    return bool(rest) and all(map(_TAG_WORDS.fullmatch, rest))


def add_groups(
    data: Sequence[CellData], names: Mapping[tuple[int, int], str], any_name: bool = False
) -> None:
    """Adds the groups that cell data define to the sets of their elements.

    Each value of an array whose name `names_tags` becomes a group of that number. With `any_name`,
    so does each value of any integer array, unless the former kind is there. Other integer arrays
    may be results, so their groups have only names, such as "steps=3". Where several arrays give
    numbers, their groups have both, and a number that they share is ambiguous.

    `names` maps the dimension and the number of a group to its name.
    """
    for dim in {array.elements.shape.dim for array in data}:
        arrays = _integer_arrays([array for array in data if array.elements.shape.dim == dim])
        numbering = [name for name in arrays if names_tags(name)] or list(
            arrays if any_name else ()
        )
        for name, parts in arrays.items():
            # `mifem mesh` writes each region as an array of such flags.
            is_flag = all(p.values.dtype == np.uint8 and p.values.max() <= 1 for p in parts)
            for part in parts:
                for value, rows in rows_by_value(part.values).items():
                    if (number := int(value)) == NO_NUMBER or abs(number) >= _UNSET:
                        continue
                    if numbering == [name]:
                        label = Label(names.get((dim, number), ""), number)
                    elif name in numbering:
                        label = Label(f"{name}={number}", number)
                    else:
                        label = Label(name if is_flag and number else f"{name}={number}")
                    if name in numbering or number or not is_flag:
                        part.elements.sets[label] = part.rows[rows]


def _integer_arrays(data: Sequence[CellData]) -> dict[str, list[CellData]]:
    """Returns the parts of each array that may hold tags. Copies of one of tags are left out."""
    arrays: dict[str, list[CellData]] = {}
    for array in data:
        if len(array.values):
            arrays.setdefault(array.name, []).append(array)
    kept: dict[str, list[CellData]] = {}
    for name, parts in arrays.items():
        is_copy = any(names_tags(other) and _alike(parts, kept[other]) for other in kept)
        if _may_be_tags(name, np.concatenate([part.values for part in parts])) and not is_copy:
            kept[name] = parts
    return kept


def _may_be_tags(name: str, values: np.ndarray) -> bool:
    if _BOOKKEEPING.fullmatch(name):
        return False
    if names_tags(name):
        return bool(np.isfinite(values).all() and np.all(values == np.round(values)))
    return values.dtype.kind in "iu" and len(np.unique(values)) <= _MOST_VALUES


def _alike(first: Sequence[CellData], second: Sequence[CellData]) -> bool:
    """Tells whether two arrays give the same values to the same elements."""
    return len(first) == len(second) and all(
        a.elements is b.elements
        and np.array_equal(a.rows, b.rows)
        and np.array_equal(a.values, b.values)
        for a, b in zip(first, second, strict=True)
    )
