"""The two experiments of Dick, Feischl and Schwab."""

from pathlib import Path

import numpy as np
from ufl import avg, dx

from mifem_dolfinx.estimator.schedule import Schedule
from mifem_dolfinx.mesh.grading import Grading
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.problem.expansion import Expansion, Field, wave_numbers


def _geometry(name: str) -> Path:
    """`meshes/` lies inside an installed package, and beside it in a checkout."""
    package = Path(__file__).parents[1]
    root = package if (package / "meshes").is_dir() else package.parent
    return root / "meshes" / f"{name}.geo"


def _sine_mode(j: int) -> Field:
    k1, k2 = wave_numbers(j)
    return lambda x: np.sin(k1 * np.pi * x[0]) * np.sin(k2 * np.pi * x[1]) / (k1**2 + k2**2) ** 2


SINES = Expansion(mean=lambda x: np.full_like(x[0], 0.5), mode=_sine_mode, decay=2)

SQUARE = Problem(
    name="square",
    geometry=_geometry("square"),
    expansion=SINES,
    load=lambda v, domain: avg(domain.x[0] * v) * domain.measure("diagonal"),
    quantities={"G": lambda u, domain: u * domain.measure("probe")},
    default_N=6,
    schedules={
        "plain": Schedule(sample_rate=3, term_rate=1),
        "symmetric": Schedule(sample_rate=3, term_rate=1 / 2),
    },
)

# The paper's schedule for it is the balanced one.
LSHAPE = Problem(
    name="lshape",
    geometry=_geometry("lshape"),
    expansion=SINES,
    load=lambda v, domain: v * dx,
    quantities={"G": lambda u, domain: u * domain.measure("probe")},
    grading=Grading(corner=(0, 0), exponent=1 / 3, shrink=2 ** (-2 / 3)),
    default_N=6,
)

BUILTINS = {problem.name: problem for problem in (SQUARE, LSHAPE)}
