"""Reads a problem file, and builds a `Problem` from its tables."""

from pathlib import Path
from typing import Any

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.problem.builtin import MESHES, mesh_path
from mifem_dolfinx.problem.coefficient import coefficient_of_table
from mifem_dolfinx.problem.definition import StoredProblem
from mifem_dolfinx.problem.named import field_if_one
from mifem_dolfinx.problem.tables import any_table, one_of, read_toml, table
from mifem_dolfinx.problem.values import choice, positive, whole_number
from mifem_dolfinx.sampling.schedule import Schedule
from mifem_dolfinx.support.files import folded, resolve

FORMAT = 1
_TABLES = (
    "format",
    "mesh",
    "element",
    "random",
    "coefficient",
    "equation",
    "load",
    "dirichlet",
    "robin",
    "quantities",
    "schedule",
)
_MESH_KEYS = ("file", "builtin", "scale", "refine", "grade_towards", "refinement", "shrink")
# Users may expect these keys, which do not exist. Each hint says what to write instead.
_KEY_HINTS = {
    "neumann": "Neumann data are a [[load]] on a part of the boundary, whose value is the inflow.",
    "reaction": "It belongs under [equation].",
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
        random, loads = any_table("random", top.get("random", {})), top.get("load", [])
        return StoredProblem(
            name=path.stem,
            source=source,
            **_mesh(top["mesh"], path.parent),
            **table("element", top.get("element", {}), ("degree", "family")),
            random={name: field_if_one(name, given, path.parent) for name, given in random.items()},
            coefficient=coefficient_of_table(top["coefficient"], path.parent),
            **table("equation", top.get("equation", {}), ["reaction"]),
            load=loads if isinstance(loads, list) else [loads],
            dirichlet=any_table("dirichlet", top["dirichlet"]) if "dirichlet" in top else None,
            robin=top.get("robin", ()),
            quantities={name: any_table(f"quantities.{name}", q) for name, q in quantities.items()},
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
