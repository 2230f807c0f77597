"""Maxima and minima, against solutions that the elements represent exactly."""

import numpy as np
import pytest
from helpers import CUBE, SQUARE, values_on

import mifem_dolfinx as mifem


def paraboloid(mesh, centre, **quantities):
    """u = 1 − |x − centre|², which quadratic elements have exactly."""
    u = "1 - " + " - ".join(f"({axis} - {c})**2" for axis, c in zip("xyz", centre, strict=False))
    return mifem.Problem(
        mesh=mesh,
        degree=2,
        coefficient=mifem.Coefficient(mean=1),
        load={"value": 2 * len(centre)},
        dirichlet={"boundary": u},
        quantities=quantities,
    )


def test_an_extreme_between_the_nodes_is_found():
    problem = paraboloid(
        SQUARE.mesh,
        (0.31, 0.57),
        inside={"maximum": "u"},
        side={"maximum": "u", "over": "left"},
        corner={"minimum": "u"},
        tilted={"minimum": "0.2 * x - u"},
    )
    true = [1, 1 - 0.31**2, 1 - 0.69**2 - 0.57**2, 0.2 * 0.21 + 0.1**2 - 1]
    assert values_on(problem, [0, 1])[:, 0] == pytest.approx(np.array([true, true]), abs=1e-8)


def test_an_extreme_in_a_solid_and_on_its_face():
    quantities = {"inside": {"maximum": "u"}, "face": {"maximum": "u", "over": "left"}}
    values = values_on(paraboloid(CUBE.mesh, (0.31, 0.57, 0.43), **quantities), [0]).ravel()
    assert values == pytest.approx([1, 1 - 0.31**2], abs=1e-8)
