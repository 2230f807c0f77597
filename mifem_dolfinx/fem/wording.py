"""Puts a user's expressions, covariances and laws into words for the report."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.covariance import Covariance
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.syntax import Node

_MOST_LISTED = 16  # modes of a list: the rest are counted
_KIND_NAMES = {"matern": "Matérn", "gaussian": "Gaussian"}


def written(given: Any) -> str:
    """Returns a field or an expression as the user wrote it. A function is said to be one."""
    if isinstance(given, UserField):
        return written(given.entries)
    if isinstance(given, Node):
        return " ".join(given.text.split()) or written(given.value)
    if isinstance(given, tuple):
        return f"[{_listed(given)}]"
    if callable(given):
        name = str(getattr(given, "__name__", ""))
        return f"the Python function {name}" if name.isidentifier() else "a Python function"
    return given if isinstance(given, str) else f"{given:.15g}"


def point_text(point: Iterable[float]) -> str:
    """Returns a point with all the digits that the user gave."""
    return f"({_listed(point)})"


def is_random(field: Coefficient) -> bool:
    """Tells whether a field has any modes."""
    return field.terms != 0 and bool(field.covariance or field.family_field or field.listed)


def field_law(field: Coefficient, name: str, mean: str, used: int) -> list[str]:
    """Returns the lines that describe a random field, on which `used` measurements act."""
    Z = "Z" if name != "Z" else "Y"
    if field.covariance and field.factor.normal:
        lines = [f"a Gaussian field with mean {mean}"]
    else:
        lines = [f"the sum {mean} + Σⱼ ξⱼ φⱼ, with independent ξⱼ {_factor_law(field)}"]
    if field.exponential:
        kind = "lognormal: " if field.factor.normal else ""
        lines[0] = f"{kind}exp({Z}), where {Z} is {lines[0]}"
    if field.covariance:
        lines.append(_covariance(field.covariance))
    elif field.family_field:
        lines.append(f"modes φⱼ: {written(field.family_field)}")
    elif field.listed:
        more = len(field.listed) - _MOST_LISTED
        listed = "; ".join(map(written, field.listed[:_MOST_LISTED]))
        lines.append(f"modes φⱼ: {listed}" + (f"; and {more:,} more" if more > 0 else ""))
    if field.terms is not None:
        terms = "Karhunen–Loève mode" if field.covariance else "term"
        lines.append(f"it ends after {_counted(field.terms, terms)}")
    if field.measurements:
        line = f"conditioned on {_counted(used, 'measurement')}"
        if isinstance(field.data, str | os.PathLike):
            line += f" from {Path(field.data).name}"
        if far := len(field.measurements.values) - used:
            line += f", without {far:,} far from the mesh"
        lines.append(line)
    return lines


def _covariance(covariance: Covariance) -> str:
    length = covariance.length
    parts = [f"variance {written(covariance.variance)}"]
    parts.append(
        f"lengths {point_text(length)}"
        if isinstance(length, tuple)
        else f"length {written(length)}"
    )
    if covariance.smoothness is not None:
        parts.append(f"smoothness {written(covariance.smoothness)}")
    if covariance.angle:
        parts.append(f"turned by {written(covariance.angle)}°")
    if covariance.axes is not None:
        parts.append(f"along the axes {', '.join(map(point_text, covariance.axes))}")
    return f"{_KIND_NAMES.get(covariance.kind, covariance.kind)} covariance: {', '.join(parts)}"


def _factor_law(field: Coefficient) -> str:
    if field.psi is not None:
        return f"= ψ(t) for t uniform on [0, 1], where ψ is {written(field.psi)}"
    law = field.factor
    return "standard normal" if law.normal else f"uniform on [{law.lowest:g}, {law.highest:g}]"


def _listed(entries: Iterable[Any]) -> str:
    return ", ".join(map(written, entries))


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
