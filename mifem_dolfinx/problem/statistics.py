"""Checks the keys that ask for a quantity's statistics, or give it a tolerance of its own."""

from collections.abc import Collection, Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from mifem_dolfinx.errors import InputError, blame, quoted, suggestion
from mifem_dolfinx.problem.formula import number
from mifem_dolfinx.problem.tables import any_table, table
from mifem_dolfinx.problem.values import positive
from mifem_dolfinx.sampling.requests import Request

KEYS = tuple(field.name for field in fields(Request))
_MOST = 100  # quantiles or thresholds of one quantity


def with_request(key: str, entries: Mapping[str, Any], before: Request) -> Request:
    """Returns a request with the changes that those of the entries make which are its `KEYS`."""
    changes: dict[str, Any] = {}
    for name, given in ((name, entries[name]) for name in KEYS if name in entries):
        if name in ("std", "sensitivity"):
            if not isinstance(given, bool | np.bool_):
                raise InputError(f"{key}.{name}: it must be true or false, not {quoted(given)}.")
            changes[name] = bool(given)
        elif name in ("rtol", "atol"):
            changes[name] = positive(f"{key}.{name}", given, zero=True)
        else:
            with blame(f"{key}.{name}"):
                changes[name] = _listed(given, probabilities=name == "quantiles")
    request = replace(before, **changes)
    if (request.rtol, request.atol) != (None, None) and not (request.rtol or request.atol):
        raise InputError(f"{key}: a tolerance of 0 is never met.")
    return request


def requests_of(
    given: object, names: Collection[str], before: Mapping[str, Request]
) -> dict[str, Request]:
    """Returns earlier requests, changed by a table of `KEYS` for each of some quantities."""
    found = {name: request for name, request in before.items() if name in names}
    for name, entries in any_table("statistics", given).items():
        if name not in names:
            hint = suggestion(str(name), names)
            raise InputError(f"statistics: there is no quantity {quoted(name)}.{hint}")
        key = f"statistics.{name}"
        found[name] = with_request(key, table(key, entries, KEYS), found.get(name, Request()))
    return found


def _listed(given: Any, probabilities: bool) -> tuple[float, ...]:
    """Returns the numbers of a list, or a single number."""
    items = given if isinstance(given, list | tuple) else np.atleast_1d(given).tolist()
    if len(items) > _MOST:
        raise InputError(f"it has {len(items):,} numbers, and the limit is {_MOST}.")
    values = tuple(map(number, items))
    for value in values:
        if probabilities and not 0 < value < 1:
            hint = f" For {value:g} %, write {value / 100:g}." if 1 < value < 100 else ""
            raise InputError(f"a probability lies between 0 and 1, and {value:g} does not.{hint}")
    return values
