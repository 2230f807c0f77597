"""Each rule of the outlook, with a case that fails without it.

The true effects are those of layers, which conduct like the mean of A along the flow and like its
harmonic mean across it.
"""

from math import exp, inf, log

import numpy as np
import pytest
import ufl
from helpers import CUBE, SQUARE, hierarchy_of

import mifem_dolfinx as mifem
from mifem_dolfinx.estimator.bias import SAFETY
from mifem_dolfinx.inputs import cuts, outlook
from mifem_dolfinx.inputs.series import Expansion


def outlook_of(problem=SQUARE, homogenises=False, switches=False, **coefficient):
    hierarchy = hierarchy_of(problem)
    expansion = Expansion(mifem.Coefficient(**coefficient), hierarchy.mesh(0), waves=False)
    return outlook.ModeOutlook(expansion, hierarchy, 1, homogenises, switches)


def covers_a_mode(true, **coefficient):
    return true <= SAFETY * outlook_of(**coefficient).omitted(0) <= 2 * true


def covers_fine_isotropic_scales():
    # In 3D they raise the conductivity by a sixth of their variance.
    field = mifem.Covariance(kind="matern", length=1, smoothness=1.5, variance=0.1)
    found = outlook_of(CUBE, homogenises=True, covariance=field, transform="exp").omitted(0)
    return 0.1 / 6 <= found <= 2 * 0.1 / 6


def covers_modes_that_do_not_decay_yet():
    found = outlook_of(family="0.001 * j^0.01", terms=4096, law="normal", transform="exp")
    return np.sum(1e-6 * np.arange(1025, 4097) ** 0.02) / 2 <= found.omitted(1024) < 1


def is_sharp_for_strong_layers():
    # Averaged over cells, log A = 12 ξ sin(…) has no effect. Its true one is E[log I₀(12 ξ)] = 7.7.
    found = outlook_of(modes=["12 * sin(400 * x)"], law="normal", transform="exp")
    return 7.7 <= found.unresolved((0,), 1) <= 2 * 7.7


def covers_a_misplaced_switch():
    # The rule of degree 15 misses the area of x > 0.503 in the square's first cells by this much.
    problem = mifem.Problem(
        mesh=SQUARE.mesh,
        coefficient=mifem.Coefficient(mean=1),
        dirichlet={"left": 0, "right": 1},
        quantities={"area": lambda A, u, on: ufl.conditional(u > 0.503, 1, 0) * ufl.dx},
    )
    area = mifem.estimate(problem, level=0, terms=0, samples=1).quantities["area"].mean
    return abs(area / 0.497 - 1) <= outlook_of(switches=True, mean=1).unresolved((0,), 0)


def covers_a_jump_where_the_flow_crowds():
    # The jump halves a quarter of the cells, which then conduct by their arithmetic mean and not by
    # their harmonic one. Where the flow crowds, they hold 1.5 times their share of the energy.
    found = outlook_of(mean="1 + 0.1 * (x > 0.375)").cut_effect(1, 0)
    return found >= 1.5 * 0.25 * (1.05 * (1 + 1 / 1.1) / 2 - 1)


def is_finite_for_a_huge_jump():
    with np.errstate(all="ignore"):
        return outlook_of(mean="400 * (x > 0.3)", transform="exp").cut_effect(0, 0) < inf


RULES = {
    "an affine mode acts through 1/A": (
        lambda: covers_a_mode(log(3) - 1, mean=1, modes=[1]),
        (outlook, "_AFFINE_RESPONSE", 0.5),
    ),
    "a mode under exp acts with half of its variance": (
        lambda: covers_a_mode(exp(0.045) - 1, modes=[0.3], law="normal", transform="exp"),
        (outlook, "_EXPONENTIAL_RESPONSE", 1),
    ),
    "isotropic scales homogenise": (
        covers_fine_isotropic_scales,
        (outlook, "_ISOTROPIC_RESPONSE", {2: 0.5, 3: 0.5}),
    ),
    "the modes up to the horizon may show no decay": (
        covers_modes_that_do_not_decay_yet,
        (outlook, "_SLOWEST_OCTAVE_RATIO", inf),
    ),
    "a strong variation acts less than its square": (
        is_sharp_for_strong_layers,
        (outlook, "_SATURATION", inf),
    ),
    "a quadrature rule misplaces a switch": (
        covers_a_misplaced_switch,
        (outlook, "_SWITCH_DISPLACEMENT", 0),
    ),
    "the flow may crowd at a jump": (covers_a_jump_where_the_flow_crowds, (cuts, "_CROWDING", 1)),
    "a huge jump does not overflow": (is_finite_for_a_huge_jump, (cuts, "_LARGEST_LOG_JUMP", inf)),
}


@pytest.mark.parametrize("name", RULES)
def test_a_rule_of_the_outlook_has_a_case_that_fails_without_it(name, monkeypatch):
    passes, without = RULES[name]
    assert passes()
    monkeypatch.setattr(*without)
    assert not passes()
