"""Reads a problem file, and builds a `Problem` from its tables."""

from dataclasses import fields
from pathlib import Path
from typing import Any

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.builtin import MESHES, mesh_path
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.covariance import KEY, Covariance
from mifem_dolfinx.problem.definition import Flux, PointValue, Quantity, StoredProblem
from mifem_dolfinx.problem.formula import POSITION, formula
from mifem_dolfinx.problem.integrals import Integral, Load, Loads
from mifem_dolfinx.problem.tables import any_table, one_of, read_toml, table
from mifem_dolfinx.problem.values import choice, positive, whole_number
from mifem_dolfinx.sampling.schedule import Schedule
from mifem_dolfinx.support.files import folded, resolve

FORMAT = 1
_TABLES = (
    "format",
    "mesh",
    "element",
    "coefficient",
    "load",
    "dirichlet",
    "quantities",
    "schedule",
)
_MESH_KEYS = ("file", "builtin", "scale", "refine", "grade_towards", "refinement", "shrink")
# Users may expect these keys, which do not exist. Each hint says what to write instead.
_KEY_HINTS = {
    "neumann": "Neumann data are a [[load]] on a part of the boundary, whose value is the inflow.",
    "robin": "A Robin condition is a term of the bilinear form, which the Python API takes.",
}


def read_problem(path: Path, source: str) -> StoredProblem:
    """Reads and checks the problem file at `path`. Messages call the file `source`."""
    with blame(source):
        entries = read_toml(path)
        version = entries.get("format")
        if isinstance(version, int) and version > FORMAT:
            raise InputError(f"format: {version} needs a later release. This one reads {FORMAT}.")
        for key in entries:
            if folded(key) in _KEY_HINTS:
                raise InputError(f"{key}: there is no such key. {_KEY_HINTS[folded(key)]}")
        top = table("", entries, _TABLES, needed=("mesh", "coefficient", "quantities"))
        whole_number("format", top.get("format", FORMAT), 1, FORMAT)
        quantities = any_table("quantities", top["quantities"])
        return StoredProblem(
            name=path.stem,
            source=source,
            **_mesh(top["mesh"], path.parent),
            **table("element", top.get("element", {}), ("degree", "family")),
            coefficient=_coefficient(top["coefficient"]),
            load=_loads(top.get("load", [])),
            dirichlet=any_table("dirichlet", top["dirichlet"]) if "dirichlet" in top else None,
            quantities={name: _quantity(f"quantities.{name}", q) for name, q in quantities.items()},
            **_schedule(top.get("schedule", {})),
        )


def _mesh(given: object, folder: Path) -> dict[str, Any]:
    """Returns the arguments of `Problem` that the table `[mesh]` gives."""
    entries = table("mesh", given, _MESH_KEYS)
    if one_of("mesh", entries, ("file", "builtin")) == "builtin":
        return {
            "mesh": mesh_path(choice("mesh.builtin", entries.pop("builtin"), MESHES)),
            **entries,
        }
    name = entries.pop("file")
    if not isinstance(name, str):
        raise InputError(f"mesh.file: it must be a path in quotes, not {quoted(name)}.")
    return {"mesh": resolve(folder, name).absolute(), **entries}


def _coefficient(given: object) -> Coefficient:
    entries = table("coefficient", given, [field.name for field in fields(Coefficient)])
    if "covariance" in entries:
        known = [field.name for field in fields(Covariance)]
        stated = table(KEY, entries["covariance"], known, ("kind", "length"))
        entries["covariance"] = Covariance(**stated)
    return Coefficient(**entries)


def _loads(given: object) -> Loads | None:
    """Returns the load form of one or several `[[load]]` tables, or None if there are none."""
    loads, several = [], isinstance(given, list) and len(given) > 1
    for number, load in enumerate(given if isinstance(given, list) else [given], start=1):
        key = f"load[{number}]" if several else "load"
        entries = table(key, load, ("value", "on"), needed=["value"])
        try:
            value = formula(entries["value"], POSITION)
        except InputError as error:
            hint = f" {_KEY_HINTS['robin']}" if 'no name "u"' in str(error) else ""
            raise InputError(f"{key}.value: {error}{hint}") from None
        loads.append(Load(key, value, _group(f"{key}.on", entries.get("on", ""))))
    return Loads(tuple(loads)) if loads else None


def _quantity(key: str, given: object) -> Quantity:
    entries = table(key, given, ("integral", "over", "point", "flux"))
    kind = one_of(key, entries, ("integral", "point", "flux"))
    if kind != "integral" and "over" in entries:
        raise InputError(f"{key}.over: it goes with integral, not with {kind}.")
    if kind == "point":
        return PointValue(entries["point"])
    if kind == "flux":
        return Flux(_group(f"{key}.flux", entries["flux"]))
    with blame(f"{key}.integral"):
        integrand = formula(entries["integral"], ("u", "A", *POSITION))
    return Integral(key, integrand, _group(f"{key}.over", entries.get("over", "")))


def _group(key: str, given: object) -> str | int:
    """Checks and returns the name or number of a group."""
    if not isinstance(given, str | int) or isinstance(given, bool):
        raise InputError(f"{key}: it must be a group's name or number, not {quoted(given)}.")
    return given


def _schedule(given: object) -> dict[str, Any]:
    """Returns the arguments of `StoredProblem` that the table `[schedule]` gives."""
    entries, schedules = table("schedule", given, ("N", "plain", "symmetric")), {}
    N = whole_number("schedule.N", entries.pop("N"), 0, 100) if "N" in entries else None
    for rule, rates in entries.items():
        key, names = f"schedule.{rule}", ("samples", "terms")
        stated = table(key, rates, names, needed=names)
        samples, terms = (positive(f"{key}.{name}", stated[name]) for name in names)
        if max(samples, terms) > 10:
            raise InputError(f"{key}: its rates are exponents of 2, and their limit is 10.")
        schedules[rule] = Schedule(samples, terms)
    return {"default_N": N, "schedules": schedules}
