"""Gmsh's physical groups, and their look-up by name or number."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from mifem_dolfinx.errors import InputError, quoted, suggestion
from mifem_dolfinx.support.arrays import Ints
from mifem_dolfinx.support.files import folded

KINDS = ("point", "curve", "surface", "volume")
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

    @property
    def label(self) -> str:
        """The name, or the kind and number if it has none, such as "curve 1"."""
        return self.name or f"{KINDS[self.dim]} {self.number}"


def find_groups(groups: Sequence[Group], name: str | int, dims: Collection[int]) -> list[Group]:
    """Returns all groups of that name, in one dimension among `dims`, or an empty list.

    Gmsh numbers each dimension on its own, so "curve 1" and "surface 1" are names too. An ambiguous
    name raises an `InputError`.
    """
    text = str(name)
    matches = [
        [g for g in groups if g.name == text and isinstance(name, str)],
        [g for g in groups if g.name and folded(g.name) == folded(text) and isinstance(name, str)],
        [g for g in groups if folded(text) in (str(g.number), f"{KINDS[g.dim]} {g.number}")],
        [g for g in groups if g.name == text],
    ]
    for found in matches:
        usable = [group for group in found if group.dim in dims]
        if len({(group.dim, group.name) for group in usable}) > 1:
            choices = " or ".join(f'"{KINDS[group.dim]} {group.number}"' for group in usable)
            raise InputError(f"{quoted(name)} means more than one group. Write {choices}.")
        if usable:
            return usable
    return []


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
