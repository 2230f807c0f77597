"""The table `[random]`: independent random numbers and fields, each with a name."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mifem_dolfinx.errors import InputError, quoted, renamed
from mifem_dolfinx.problem import numbers
from mifem_dolfinx.problem.coefficient import OWN, Coefficient, coefficient_of_table
from mifem_dolfinx.problem.formula import POSITION
from mifem_dolfinx.problem.numbers import RandomNumber, random_number
from mifem_dolfinx.problem.syntax import FUNCTIONS, VECTOR_FUNCTIONS
from mifem_dolfinx.support.files import folded

type NamedInput = RandomNumber | Coefficient

_VARIABLES = (*POSITION, "u", "A")
_RESERVED_IN_ANY_CASE = ("pi", "π", OWN, *FUNCTIONS, *VECTOR_FUNCTIONS)
_OF_A_FIELD = {"covariance", "family", "modes", "transform", "terms", "data"}


def named_inputs(given: object) -> dict[str, NamedInput]:
    """Checks and returns the inputs by their names."""
    if not isinstance(given, Mapping):
        raise InputError(f"random: it must be a table of named inputs, not {quoted(given)}.")
    found: dict[str, NamedInput] = {}
    for name, stated in given.items():
        _check_name(name)
        stated = field_if_one(name, stated, Path())
        if isinstance(stated, Coefficient):
            _check_field(name, stated)
            found[name] = stated
        else:
            found[name] = random_number(f"random.{name}", stated)
    return found


def field_if_one(name: str, given: Any, folder: Path) -> Any:
    """Returns a table that describes a field as a `Coefficient`, and anything else as it is."""
    if not isinstance(given, Mapping):
        return given
    keys = {folded(str(key)) for key in given}
    if not keys & _OF_A_FIELD and (keys <= set(numbers.KEYS) or "law" in keys):
        return given
    with renamed(OWN, f"random.{name}"):
        return coefficient_of_table({**({} if "mean" in keys else {"mean": 0}), **given}, folder)


def _check_name(name: object) -> None:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d]\w*", name):
        raise InputError(
            f"random: {quoted(name)} is no name. Use letters, digits and _, and no digit first."
        )
    if name in _VARIABLES or name.lower() in _RESERVED_IN_ANY_CASE:
        raise InputError(f"random.{name}: this name is reserved. Choose another.")


def _check_field(name: str, field: Coefficient) -> None:
    """Refuses a field that is a matrix or depends on other inputs."""
    with renamed(OWN, f"random.{name}"):
        if field.value is not None:
            raise InputError(
                "coefficient.value: the inputs are independent. Combine them where they are used."
            )
        for part in filter(None, [field.mean_field, field.family_field, *field.listed]):
            if isinstance(part.entries, tuple):
                raise InputError(
                    f"{part.key}: a named field is a scalar. Put its name in a matrix instead."
                )
