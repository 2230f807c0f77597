"""The groups of a mesh, and their look-up by name or number."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from mifem_dolfinx.errors import InputError, quoted, suggestion
from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.files import folded

KINDS = ("point", "curve", "surface", "volume")
NO_NUMBER = -1
"""The number of a group that has only a name in its file."""
_MOST_LISTED = 40  # A message lists at most so many groups, to stay readable.
_WHAT_A_GROUP_IS = (
    " In Gmsh, a group is a Physical Curve, Surface or Volume that selects something."
)


class Group(NamedTuple):
    """A named or numbered set of cells, facets or simplices of a lower dimension."""

    dim: int
    number: int
    name: str
    members: Ints
    """The numbers of its cells or, in a lower dimension, a row of points for each simplex."""
    places: Floats | None = None
    """A group of points has their three coordinates instead, as they need not be vertices."""

    @property
    def label(self) -> str:
        """The name, or the kind and number if it has none, such as "curve 1"."""
        return self.name or f"{KINDS[self.dim]} {self.number}"

    @property
    def is_numbered(self) -> bool:
        """Whether the user can call it by its number."""
        return self.number != NO_NUMBER or not self.name


def find_groups(groups: Sequence[Group], name: str | int, dims: Collection[int]) -> list[Group]:
    """Returns all groups of that name, in one dimension among `dims`, or an empty list.

    Gmsh numbers each dimension on its own, so "curve 1" and "surface 1" are names too, and so is
    "surface top". An ambiguous name raises an `InputError`.
    """
    text, numbered = str(name), [group for group in groups if group.is_numbered]
    matches = [
        [g for g in groups if g.name == text and isinstance(name, str)],
        [g for g in groups if g.name and folded(g.name) == folded(text) and isinstance(name, str)],
        [g for g in numbered if folded(text) in (str(g.number), f"{KINDS[g.dim]} {g.number}")],
        [g for g in groups if g.name == text],
        [g for g in groups if g.name and folded(text) == folded(f"{KINDS[g.dim]} {g.name}")],
    ]
    for found in matches:
        usable = [group for group in found if group.dim in dims]
        if len({(group.dim, group.name) for group in usable}) > 1:
            choices = " or ".join(quoted(_unique_name(group, numbered)) for group in usable)
            raise InputError(f"{quoted(name)} means more than one group. Write {choices}.")
        if usable:
            return usable
    return []


def _unique_name(group: Group, numbered: Sequence[Group]) -> str:
    """Returns the kind and the number of a group, or its name where no number singles it out."""
    alike = sum((other.dim, other.number) == (group.dim, group.number) for other in numbered)
    return f"{KINDS[group.dim]} {group.number if alike == 1 else group.name}"


def missing_group(groups: Sequence[Group], name: str | int, dims: Collection[int]) -> InputError:
    """Builds the error for a name that means no group in the dimensions `dims`."""
    if other := find_groups(groups, name, range(len(KINDS))):
        wanted = " or a ".join(KINDS[dim] for dim in dims)
        return InputError(f"the group {quoted(name)} is a {KINDS[other[0].dim]}, not a {wanted}.")
    known = sorted({group.label for group in groups})
    listed = ", ".join(quoted(label)[1:-1] for label in known[:_MOST_LISTED])
    more = f" and {len(known) - _MOST_LISTED} more" if len(known) > _MOST_LISTED else ""
    has = f"It has: {listed}{more}." if known else 'It has none; "boundary" is its whole boundary.'
    hint = suggestion(str(name), known)
    return InputError(
        f"the mesh has no group {quoted(name)}.{hint} {has}{'' if hint else _WHAT_A_GROUP_IS}"
    )
