"""What the samples of a problem depend on, as plain data that a checkpoint can store.

Expressions count as parsed, so spaces and comments do not. The keys are named in the message that
refuses another problem's folder, and are part of the checkpoint's format.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.problem.definition import Flux, PointValue, Problem
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.integrals import Integral, Loads
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.sampling.fingerprint import CODE, erratic_numbers, measured
from mifem_dolfinx.support.cache import digest

_MODES = "the modes of coefficient.covariance"


def fingerprint(
    problem: Problem, hierarchy: Hierarchy, expansion: Expansion
) -> dict[str, dict[str, Any]]:
    """Returns the entries of the mesh and of the problem."""
    statement = dict(_statement(problem))
    if expansion.centred:  # a cut sum is then centred on another mean
        statement["--terms"] = expansion.length
    if expansion.waves:
        statement[_MODES] = "waves"
    return {"mesh": _mesh(hierarchy, problem), "problem": statement}


def has_waves(stored: Mapping[str, Any]) -> bool:
    """Tells whether a stored run expanded its covariance in waves, and not in eigenfunctions."""
    return _MODES in stored.get("problem", {})


def _statement(problem: Problem) -> Iterator[tuple[str, Any]]:
    """Yields each part of the problem under its key in a problem file."""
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
    yield "coefficient.law", measured(law.psi(erratic_numbers(64)), [law.mean, law.variance**0.5])
    yield "bilinear", _spelled(problem.bilinear)
    yield "load", _spelled(problem.load)
    yield "dirichlet", _spelled([[str(on), g] for on, g in problem.boundary_values.items()])
    for name, quantity in problem.quantities.items():
        yield f"quantities.{name}", _spelled(quantity)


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
            return _spelled([[load.value, str(load.group)] for load in thing.loads])
        case Integral():
            return ["integral", _spelled(thing.integrand), str(thing.group)]
        case PointValue():
            return ["point", *thing.point]
        case Flux():
            return ["flux", str(thing.through)]
        case list() | tuple():
            return [_spelled(item) for item in thing]
    return CODE if callable(thing) else thing


def _mesh(hierarchy: Hierarchy, problem: Problem) -> dict[str, Any]:
    """Returns checksums of level 0, and the settings that make the finer levels."""
    mesh = hierarchy.mesh(0)

    def sums(values: np.ndarray) -> Any:
        """Returns four sums with erratic weights, so that no change goes unseen."""
        weights = erratic_numbers(4 * values.size).reshape(4, -1) - 0.5
        return measured(weights @ values.ravel(), [mesh.diameter])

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
