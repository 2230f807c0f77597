"""What the samples of a problem depend on, as plain data that a checkpoint can store.

Expressions count as parsed, so spaces and comments do not. The keys are named in the message that
refuses another problem's folder, and are part of the checkpoint's format.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.problem.coefficient import OWN, Coefficient
from mifem_dolfinx.problem.conditions import Load, Loads, Robin
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.quantities import Extremum, Flux, Integral, PointValue
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.sampling.fingerprint import CODE, erratic_numbers, measured
from mifem_dolfinx.support.cache import digest

_MODES = "the modes of coefficient.covariance"
_ORDER = "the order of the inputs' terms"


def fingerprint(
    problem: Problem, hierarchy: Hierarchy, inputs: Inputs
) -> dict[str, dict[str, Any]]:
    """Returns the entries of the mesh and of the problem."""
    statement, expansion = dict(_statement(problem)), inputs.own
    for key, points in inputs.sources.items():
        statement[f"the points of {key}"] = _sums(points, inputs.mesh.diameter)
    if not inputs.is_plain:
        statement[_ORDER] = list(inputs.order.head)
    if expansion.centred:  # a cut sum is then centred on another mean
        statement["--terms"] = expansion.length
    if expansion.waves:
        statement[_MODES] = "waves"
    return {"mesh": _mesh(hierarchy, problem), "problem": statement}


def has_waves(stored: Mapping[str, Any]) -> bool:
    """Tells whether a stored run expanded its covariance in waves, and not in eigenfunctions."""
    return _MODES in stored.get("problem", {})


def stored_order(stored: Mapping[str, Any]) -> list[str] | None:
    """Returns the head of the order in which a stored run had its inputs' terms, if it had one."""
    head = stored.get("problem", {}).get(_ORDER)
    return list(map(str, head)) if isinstance(head, list) else None


def _statement(problem: Problem) -> Iterator[tuple[str, Any]]:
    """Yields each part of the problem under its key. A key that is missing counts as None."""
    yield "element.degree", problem.degree
    yield "element.family", problem.family
    yield from _field(OWN, problem.series)
    yield "coefficient.value", _spelled([[str(on), A] for on, A in problem.regions]) or None
    for name, stated in problem.inputs.items():
        if isinstance(stated, Coefficient):
            yield from _field(f"random.{name}", stated)
        else:
            yield f"random.{name}", measured(stated.psi(erratic_numbers(64)))
    yield "bilinear", _spelled(problem.bilinear)
    yield "equation.reaction", _spelled(problem.reaction_field)
    yield "robin", _spelled(problem.robin_conditions) or None
    yield "load", _spelled(problem.load_form)
    yield "dirichlet", _spelled([[str(on), g] for on, g in problem.boundary_values.items()])
    for name, quantity in problem.goals.items():
        yield f"quantities.{name}", _spelled(quantity)


def _field(key: str, field: Coefficient) -> Iterator[tuple[str, Any]]:
    """Yields the parts of the coefficient's own expansion, or of a named field."""
    law, covariance = field.factor, field.covariance
    yield f"{key}.mean", _spelled(field.mean_field)
    yield f"{key}.family", _spelled(field.family_field)
    yield f"{key}.modes", _spelled(field.listed)
    names = ("kind", "length", "variance", "smoothness")
    yield f"{key}.covariance", covariance and [getattr(covariance, name) for name in names]
    if covariance:
        yield f"{key}.covariance.angle", covariance.angle
        yield f"{key}.covariance.axes", covariance.axes
    yield f"{key}.terms", field.terms
    yield f"{key}.transform", field.exponential
    yield f"{key}.law", measured(law.psi(erratic_numbers(64)), [law.mean, law.variance**0.5])
    if data := field.measurements:
        yield f"{key}.data", [_sums(part, 0) for part in (data.points, data.values, data.errors)]


def _spelled(thing: object) -> Any:
    """Returns an expression, a form or a quantity as nested lists."""
    match thing:
        case UserField():
            return _spelled(thing.entries)
        case Node("number" | "name" | "inside"):
            return [thing.operation, thing.value]
        case Node():
            return [thing.operation, *_spelled(thing.operands)]
        case Loads():
            return _spelled([*thing.loads, *thing.forms])
        case Load():
            return [_spelled(thing.value), str(thing.group), *(thing.point or ())]
        case Robin():
            return [str(thing.group), *_spelled([thing.transfer, thing.ambient])]
        case Integral():
            return [thing.kind, _spelled(thing.integrand), str(thing.group)]
        case Extremum():
            return [thing.kind, _spelled(thing.expression), str(thing.group)]
        case PointValue():
            return ["point", *thing.point]
        case Flux():
            return ["flux", str(thing.through)]
        case list() | tuple():
            return [_spelled(item) for item in thing]
    return CODE if callable(thing) else thing


def _sums(values: np.ndarray, scale: float) -> Any:
    """Returns four sums with erratic weights, so that no change goes unseen."""
    weights = erratic_numbers(4 * values.size).reshape(4, -1) - 0.5
    return measured(weights @ values.ravel(), [scale])


def _mesh(hierarchy: Hierarchy, problem: Problem) -> dict[str, Any]:
    """Returns checksums of level 0, and the settings that make the finer levels."""
    mesh = hierarchy.mesh(0)

    def sums(values: np.ndarray) -> Any:
        return _sums(values, mesh.diameter)

    def exact(numbers: np.ndarray) -> str:
        return digest([numbers.astype("<i8").tobytes()])

    groups = sorted([g.dim, g.number, g.name, exact(g.members)] for g in mesh.groups)
    return {
        "cells": [len(mesh.cells), exact(mesh.cells)],
        "points": sums(mesh.in_space(mesh.points)),
        "curved edges": None if mesh.bulges is None else sums(mesh.bulges),
        "groups": groups,
        "mesh.refine": None if problem.refine else False,  # a key that is missing counts as None
        "mesh.refinement": problem.refinement,
        "mesh.shrink": problem.shrink,
        "mesh.grade_towards": hierarchy.grading and sums(hierarchy.grading.corners),
    }
