"""A problem: find E[G(u)] where a(A(ω); u, v) = f(v) for all v, and u = 0 on the boundary."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Protocol

from ufl import Form, Measure, dx, grad, inner
from ufl.core.expr import Expr

from mifem_dolfinx.estimator.schedule import Schedule
from mifem_dolfinx.mesh.grading import Grading
from mifem_dolfinx.problem.expansion import Expansion


class Domain(Protocol):
    """What a form may ask of the mesh it is assembled on."""

    @property
    def x(self) -> Expr:
        """The position."""

    def measure(self, group: str) -> Measure:
        """dx on a region, ds on a part of the boundary, dS on an interior line."""


type LinearForm = Callable[[Expr, Domain], Form]


def diffusion(A: Expr, u: Expr, v: Expr) -> Form:
    return inner(A * grad(u), grad(v)) * dx


@dataclass(frozen=True)
class Problem:
    name: str
    geometry: Path
    """The Gmsh script that makes level 0 and names its groups."""
    expansion: Expansion
    load: LinearForm
    quantities: Mapping[str, LinearForm]
    bilinear: Callable[[Expr, Expr, Expr], Form] = diffusion
    """Symmetric, linear in A, and made of cell integrals."""
    grading: Grading | None = None
    """None refines uniformly."""
    default_N: int | None = None
    """If set, a run that asks for nothing else is G_N. Otherwise it goes to a tolerance."""
    schedules: Mapping[str, Schedule] = field(default_factory=dict)
    """The schedules of G_N for the "plain" and the "symmetric" rule, if not the balanced ones."""
