"""What the samples in a folder depend on, in terms that outlast a release and a machine.

Expressions count as parsed, so spaces and comments do not. Python code cannot be compared, and is
known by the values of a few solves.
"""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mifem_dolfinx.errors import SolverError
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.problem.definition import Flux, PointValue, Problem
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.integrals import Integral, Loads
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.support.cache import digest

_CODE = "Python"
_EXPANSION = "the modes of coefficient.covariance"
_PROBED_TERMS, _PROBED_SECONDS = 256, 0.3
_GOLDEN = 0.6180339887498949
_TOLERANCE = 1e-9  # another machine or solver rounds differently


def identify(model: Model, seed: int, sampler: str, stored: Mapping[str, Any]) -> dict[str, Any]:
    """Collective in a group. It repeats the solves of the `stored` identity, if that has any."""
    identity: dict[str, Any] = {"seed": seed, "sampler": sampler}
    problem: dict[str, Any] = {"kind": _CODE, "directions": model.directions}
    if isinstance(model, FiniteElementModel):
        identity["mesh"] = _mesh(model.hierarchy, model.problem)
        problem = dict(_statement(model.problem))
        if model.expansion.centred:  # a cut sum is then centred on another mean
            problem["--terms"] = model.length
        if model.expansion.waves:
            problem[_EXPANSION] = "waves"
    else:
        problem["length"] = None if model.length is None else int(model.length)
    identity["problem"] = problem | {"quantities": list(model.quantities)}
    identity = json.loads(json.dumps(identity))
    alike = not stored or first_difference(identity, {**stored, "probes": None}) is None
    if alike and f'"{_CODE}"' in json.dumps(problem):
        places = [probe[:2] for probe in stored.get("probes", ())] or _places(model)
        identity["probes"] = [[*place, _probe(model, *place)] for place in places]
    return identity


def has_waves(identity: Mapping[str, Any]) -> bool:
    """Tells whether a run's covariance was expanded in waves, and not in Karhunen–Loève modes."""
    return _EXPANSION in identity.get("problem", {})


def first_difference(new: Mapping[str, Any], old: Mapping[str, Any]) -> str | None:
    """What `old` is a run of, if it is not one of `new`."""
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
    """Only what is marked as measured may differ by rounding."""
    if isinstance(a, dict) and isinstance(b, dict):
        x, y = (np.array(measured["about"], dtype=float) for measured in (a, b))
        return x.shape == y.shape and bool(np.all(abs(x - y) <= _TOLERANCE * abs(x).max(initial=0)))
    if isinstance(a, list) and isinstance(b, list):
        return len(a) == len(b) and all(map(_same, a, b))
    return a == b


def _statement(problem: Problem) -> Iterator[tuple[str, Any]]:
    coefficient, law = problem.coefficient, problem.coefficient.factor
    covariance = coefficient.covariance
    yield "element.degree", problem.degree
    yield "element.family", problem.family
    yield "coefficient.mean", _spelled(coefficient.mean_field)
    yield "coefficient.family", _spelled(coefficient.family_field)
    yield "coefficient.modes", _spelled(coefficient.listed)
    names = ("kind", "length", "variance", "smoothness")
    yield "coefficient.covariance", covariance and [getattr(covariance, name) for name in names]
    if covariance:  # a key that is missing counts as None
        yield "coefficient.covariance.angle", covariance.angle
        yield "coefficient.covariance.axes", covariance.axes
    yield "coefficient.terms", coefficient.terms
    yield "coefficient.transform", coefficient.exponential
    yield "coefficient.law", _measured(law.psi(_spread(64)), [law.mean, law.variance**0.5])
    yield "bilinear", _spelled(problem.bilinear)
    yield "load", _spelled(problem.load)
    yield "dirichlet", _spelled([[str(on), g] for on, g in problem.boundary_values.items()])
    for name, quantity in problem.quantities.items():
        yield f"quantities.{name}", _spelled(quantity)


def _spelled(thing: object) -> Any:
    match thing:
        case UserField():
            return _spelled(thing.entries)
        case Node("number" | "name" | "inside"):
            return [thing.operation, thing.value]
        case Node():
            return [thing.operation, *_spelled(thing.operands)]
        case Loads():
            return _spelled([[load.value, str(load.group)] for load in thing.loads])
        case Integral():
            return ["integral", _spelled(thing.integrand), str(thing.group)]
        case PointValue():
            return ["point", *thing.point]
        case Flux():
            return ["flux", str(thing.through)]
        case list() | tuple():
            return [_spelled(item) for item in thing]
    return _CODE if callable(thing) else thing


def _mesh(hierarchy: Hierarchy, problem: Problem) -> dict[str, Any]:
    mesh = hierarchy.mesh(0)

    def sums(values: np.ndarray) -> Any:
        """With erratic weights, so that no change goes unseen."""
        weights = _spread(4 * values.size).reshape(4, -1) - 0.5
        return _measured(weights @ values.ravel(), [mesh.diameter])

    def exact(numbers: np.ndarray) -> str:
        return digest([numbers.astype("<i8").tobytes()])

    groups = sorted([g.dim, g.number, g.name, exact(g.members)] for g in mesh.groups)
    return {
        "cells": [len(mesh.cells), exact(mesh.cells)],
        "points": sums(mesh.in_space(mesh.points)),
        "curved edges": None if mesh.bulges is None else sums(mesh.bulges),
        "groups": groups,
        "mesh.refinement": problem.refinement,
        "mesh.shrink": problem.shrink,
        "mesh.grade_towards": hierarchy.grading and sums(hierarchy.grading.corners),
    }


def _places(model: Model) -> list[tuple[list[int], int]]:
    """Level 0 with many terms, and the finest of the next three that is cheap."""
    terms = _PROBED_TERMS if model.length is None else min(int(model.length), _PROBED_TERMS)
    places = [([0] * model.directions, terms)]
    for step in (3, 2, 1):
        level, few = (step,) * model.directions, min(terms, 8)
        if 2 * model.cost(level, few) + model.setup_cost(level, few) < _PROBED_SECONDS:
            return [*places, (list(level), few)]
    return places


def _probe(model: Model, level: list[int], terms: int) -> list[Any]:
    """Each quantity for two fixed ω."""
    points = 0.2 + 0.6 * _spread(2 * terms).reshape(2, terms)
    try:
        values = np.asarray(model.evaluate(tuple(level), points), dtype=float)
    except SolverError:  # the run will meet this too, and can name the sample
        return []
    columns = np.nan_to_num(values).reshape(len(values), -1).T if values.ndim else []
    # A quantity that is rounding noise must not tell two solvers apart.
    return [_measured(column, [1e-3 * np.abs(columns).max()]) for column in columns]


def _spread(count: int) -> np.ndarray:
    """Fixed numbers between 0 and 1."""
    return (np.arange(1, count + 1) ** 2 % 1_000_003 * _GOLDEN + 0.25) % 1


def _measured(*parts: Any) -> dict[str, list[float]]:
    return {"about": np.concatenate(parts).tolist()}
