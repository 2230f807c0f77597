"""Checks of the plain values in a problem. Each raises an `InputError` that names the key."""

from collections.abc import Sequence
from numbers import Integral, Real

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted, suggestion
from mifem_dolfinx.problem.formula import number
from mifem_dolfinx.support.files import folded


def choice(key: str, given: object, choices: Sequence[str]) -> str:
    """Returns the one of `choices` that `given` names, in any letter case."""
    if isinstance(given, str) and folded(given) in choices:
        return folded(given)
    raise InputError(
        f"{key}: it must be one of {', '.join(choices)}, not {quoted(given)}."
        f"{suggestion(str(given), choices)}"
    )


def whole_number(key: str, given: object, least: int, most: int) -> int:
    """Returns `given` as an integer, which must lie between `least` and `most` inclusive."""
    if isinstance(given, Real) and not isinstance(given, bool):
        value: float = given  # type: ignore[assignment]
        if least <= value <= most and value == int(value):
            return int(value)
    raise InputError(
        f"{key}: it must be a whole number from {least} to {most:,}, not {quoted(given)}."
    )


def positive(key: str, given: object, zero: bool = False) -> float:
    """Returns the value of a positive number or constant expression. `zero` allows 0 too."""
    with blame(key):
        if (value := number(given)) < 0 or (value == 0 and not zero):
            allowed = "positive or 0" if zero else "positive"
            raise InputError(f"it must be {allowed}, not {value:g}.")
    return value


def numbers(key: str, given: object, lengths: Sequence[int]) -> tuple[float, ...]:
    """Returns the values of a list of numbers, whose length must be one of `lengths`."""
    with blame(key):
        if not isinstance(given, list | tuple | np.ndarray) or len(given) not in lengths:
            count = " or ".join(map(str, lengths))
            raise InputError(f"it must be a list of {count} numbers, not {quoted(given)}.")
        return tuple(map(number, given))


def group_name(key: str, given: object) -> str | int:
    """Checks and returns the name or number of a group."""
    if not isinstance(given, str | Integral) or isinstance(given, bool):
        raise InputError(f"{key}: it must be a group's name or number, not {quoted(given)}.")
    return given if isinstance(given, str) else int(given)
