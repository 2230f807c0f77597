"""What tells the run in a folder from another, in terms that outlast a release and a machine.

A run's identity is its seed, its sampler and its model's fingerprint. Python code cannot be
compared, so where the fingerprint has any, the identity also has the values of a few solves.
"""

import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from mifem_dolfinx.errors import SolverError
from mifem_dolfinx.sampling.fingerprint import CODE, erratic_numbers, measured
from mifem_dolfinx.sampling.model import ExtendedModel, Model

_PROBED_TERMS, _PROBED_SECONDS = 256, 0.3
_FEW_TERMS = 8  # on the finer level that is probed
_TOLERANCE = 1e-9  # another machine or solver rounds differently
_NOISE = 1e-3  # of the largest quantity: a smaller one is compared to this share, not to itself


def identify(
    model: ExtendedModel, seed: int, sampler: str, stored: Mapping[str, Any]
) -> dict[str, Any]:
    """Returns the identity of a run. It is collective in a group.

    If the `stored` identity has solves, it repeats the same ones.
    """
    fingerprint = model.fingerprint()
    problem = fingerprint.pop("problem")
    identity = {"seed": seed, "sampler": sampler, **fingerprint}
    identity["problem"] = problem | {"quantities": list(model.quantities)}
    identity = json.loads(json.dumps(identity))
    alike = not stored or first_difference(identity, {**stored, "probes": None}) is None
    if alike and f'"{CODE}"' in json.dumps(problem):
        with model.plain() as plain:
            places = [probe[:2] for probe in stored.get("probes", ())] or _places(plain)
            identity["probes"] = [[*place, _probe(plain, *place)] for place in places]
    return identity


def first_difference(new: Mapping[str, Any], old: Mapping[str, Any]) -> str | None:
    """Says what `old` is a run of, or returns None if it is the same run as `new`."""
    for part in ("problem", "mesh"):
        ours, theirs = new.get(part, {}), old.get(part, {})
        for key in ours | theirs:
            if not _same(ours.get(key), theirs.get(key)):
                other = "problem and mesh" if part == "problem" and _other_mesh(new, old) else part
                return f"another {other}: they differ in {key}"
    for name in ("seed", "sampler"):
        if new[name] != old[name]:
            return f"another {name}: {old[name]}, not {new[name]}"
    if not _same(new.get("probes"), old.get("probes")):
        return "another problem: its Python functions gave other values"
    return None


def _other_mesh(new: Mapping[str, Any], old: Mapping[str, Any]) -> bool:
    ours, theirs = new.get("mesh", {}), old.get("mesh", {})
    return not all(_same(ours.get(key), theirs.get(key)) for key in ours | theirs)


def _same(a: object, b: object) -> bool:
    """Compares two entries, of which only those marked as `measured` may differ by rounding."""
    if isinstance(a, dict) and isinstance(b, dict):
        x, y = (np.array(measured["about"], dtype=float) for measured in (a, b))
        return x.shape == y.shape and bool(np.all(abs(x - y) <= _TOLERANCE * abs(x).max(initial=0)))
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return a == b


def _places(model: Model) -> list[tuple[list[int], int]]:
    """Returns where to probe: level 0 with many terms, and a finer level if one is cheap."""
    terms = _PROBED_TERMS if model.length is None else min(int(model.length), _PROBED_TERMS)
    places = [([0] * model.directions, terms)]
    for step in (3, 2, 1):
        level, few = (step,) * model.directions, min(terms, _FEW_TERMS)
        if 2 * model.cost(level, few) + model.setup_cost(level, few) < _PROBED_SECONDS:
            return [*places, (list(level), few)]
    return places


def _probe(model: Model, level: list[int], terms: int) -> list[Any]:
    """Returns each quantity for two fixed ω."""
    points = 0.2 + 0.6 * erratic_numbers(2 * terms).reshape(2, terms)
    try:
        values = np.asarray(model.evaluate(tuple(level), points), dtype=float)
    except SolverError:  # the run will meet this too, and can name the sample
        return []
    columns = np.nan_to_num(values).reshape(len(values), -1).T if values.ndim else []
    # A quantity that is rounding noise must not tell two solvers apart.
    return [measured(column, [_NOISE * np.abs(columns).max()]) for column in columns]
