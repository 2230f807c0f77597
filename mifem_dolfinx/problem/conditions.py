"""The loads and the Robin conditions of a problem, from their tables and as UFL forms."""

from __future__ import annotations

from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.tables import table
from mifem_dolfinx.problem.values import group_name, numbers

if TYPE_CHECKING:
    from ufl import Form, Measure
    from ufl.core.expr import Expr

_ROBIN_HINT = " A flux that depends on u is a Robin condition: use [[robin]]."


@dataclass(frozen=True)
class Load:
    """One `[[load]]` table: its key for messages, its value, and the group or point it acts on."""

    key: str
    value: UserField
    group: str | int = ""
    point: tuple[float, ...] | None = None


@dataclass(frozen=True)
class Loads:
    """The linear form f(v) = Σ ∫ value · v of some tables, and of any forms given beside them."""

    loads: tuple[Load, ...]
    forms: tuple[Callable[[Expr, On], Form], ...] = ()

    def __call__(self, v: Expr, on: On) -> Form:
        from ufl import Form, avg

        form = sum((function(v, on) for function in self.forms), Form([]))
        at_points = {load.key: load.value for load in self.loads if on.is_point_source(load.key)}
        for load in (load for load in self.loads if load.key not in at_points):
            with blame(f"{load.key}.on"):
                measures = on.measures(load.group, natural=True)
            if not measures:
                on.notes.add(f"{load.key} lies on a Dirichlet boundary, where it has no effect.")
            for measure in measures:
                integrand = on.weight(load.value, measure) * v
                interior = measure.integral_type() == "interior_facet"
                form += (avg(integrand) if interior else integrand) * measure
        for density, measure in on.point_sources(at_points):
            form += density * v * measure
        return form


@dataclass(frozen=True)
class Robin:
    """One `[[robin]]` table: −A∇u·n = transfer · (u − ambient) on a part of the boundary."""

    key: str
    group: str | int
    transfer: UserField
    ambient: UserField

    def bilinear(self, u: Expr, v: Expr, on: On) -> list[Form]:
        """Returns the integrals that the condition adds to the bilinear form."""
        return [on.weight(self.transfer, ds) * u * v * ds for ds in self._measures(on)]

    def load(self, v: Expr, on: On) -> list[Form]:
        """Returns the integrals that the condition adds to the load."""
        return [
            on.weight(self.transfer, ds) * on.weight(self.ambient, ds) * v * ds
            for ds in (self._measures(on) if self.ambient.constant != 0 else ())
        ]

    def _measures(self, on: On) -> list[Measure]:
        with blame(f"{self.key}.on"):
            measures = on.boundary_measures(self.group)
        if not measures:
            on.notes.add(f"{self.key} lies on a Dirichlet boundary, where it has no effect.")
        return measures


def loads_of(given: Any, inputs: Collection[str]) -> Loads | None:
    """Returns the load form of one or several tables and forms, or None if there are none."""
    loads, forms = [], []
    for key, stated in _numbered("load", given):
        if callable(stated):
            forms.append(stated)
            continue
        entries = table(key, stated, ("value", "on", "at"), needed=["value"])
        if "on" in entries and "at" in entries:
            raise InputError(f"{key}: on and at each say where it acts: keep one.")
        try:
            value = UserField.scalar(f"{key}.value", entries["value"], inputs)
        except InputError as error:
            hint = _ROBIN_HINT if 'no name "u"' in str(error) else ""
            raise InputError(f"{error}{hint}") from None
        point = numbers(f"{key}.at", entries["at"], [2, 3]) if "at" in entries else None
        loads.append(Load(key, value, group_name(f"{key}.on", entries.get("on", "")), point))
    return Loads(tuple(loads), tuple(forms)) if loads or forms else None


def robin_conditions(given: Any, inputs: Collection[str]) -> tuple[Robin, ...]:
    """Returns the conditions of one or several tables."""
    found = []
    for key, stated in _numbered("robin", given):
        entries = table(key, stated, ("on", "transfer", "ambient"), needed=("on", "transfer"))
        transfer = UserField.scalar(f"{key}.transfer", entries["transfer"], inputs)
        ambient = UserField.scalar(f"{key}.ambient", entries.get("ambient", 0), inputs)
        found.append(Robin(key, group_name(f"{key}.on", entries["on"]), transfer, ambient))
    return tuple(found)


def _numbered(name: str, given: object) -> Iterator[tuple[str, Any]]:
    """Yields each of one or several tables with its key, which has a number if there are more."""
    if isinstance(given, Mapping):
        given = [given]
    if isinstance(given, str) or not isinstance(given, Sequence):
        raise InputError(f"{name}: it must be a table, such as [[{name}]], not {quoted(given)}.")
    for number, entries in enumerate(given, start=1):
        yield f"{name}[{number}]" if len(given) > 1 else name, entries
