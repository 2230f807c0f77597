"""The flux of a user's form, in the facet terms of DG and in the quantity `Flux`."""

from dataclasses import replace
from math import exp, log

import numpy as np
import pytest
import ufl
from helpers import flow_problem, values_on
from ufl import avg, dot, dS, ds, dx, grad, jump

import mifem_dolfinx as mifem

ONE = mifem.Coefficient(mean=1)


def turned(A, u, v, on):
    return dot(A * ufl.as_matrix([[30, 0], [0, 0.5]]) * grad(u), grad(v)) * dx


def by_region(A, u, v, on):
    """Twice A in the right half, whose upper quarter is the probe and has it from two terms."""
    half = on.field("(x > 0.5) * (y < 0.5)")
    return (1 + half) * A * dot(grad(u), grad(v)) * dx + A * dot(grad(u), grad(v)) * on.measure(
        "probe"
    )


# Each has the outflow −σ(u)·n of the solution that depends on x alone.
FORMS = {
    "twice A": (lambda A, u, v, on: 2 * A * dot(grad(u), grad(v)) * dx, 2),
    "a matrix": (turned, 30),
    "by region": (by_region, 4 / 3),
    "a radius": (lambda A, u, v, on: (1 + on.x[0]) * A * dot(grad(u), grad(v)) * dx, 1 / log(2)),
    "a conservative drift": (
        lambda A, u, v, on: (A * dot(grad(u), grad(v)) - 2 * u * v.dx(0)) * dx,
        2 / (1 - exp(-2)),
    ),
    "a drift outside the divergence": (
        lambda A, u, v, on: (A * dot(grad(u), grad(v)) + 2 * u.dx(0) * v) * dx,
        2 / (1 - exp(-2)),
    ),
}


@pytest.mark.parametrize("family", ["lagrange", "dg"])
@pytest.mark.parametrize("name", FORMS)
def test_both_families_give_the_outflow_of_the_form(name, family):
    form, true = FORMS[name]
    (found,) = values_on(flow_problem(ONE, bilinear=form, family=family), [4]).ravel()
    assert found == pytest.approx(true, rel=1e-3)


@pytest.mark.parametrize("family", ["lagrange", "dg"])
def test_a_flux_beside_other_dirichlet_parts_is_that_of_the_form(family):
    # u = eˣ sin y is harmonic, and −2 ∂u/∂x adds up to −2e (1 − cos 1) on the right.
    sides = dict.fromkeys(["left", "right", "bottom", "top"], "exp(x) * sin(y)")
    problem = flow_problem(ONE, bilinear=FORMS["twice A"][0], dirichlet=sides, family=family)
    found = values_on(problem, [4]).item()
    assert found == pytest.approx(-2 * exp(1) * (1 - np.cos(1)), rel=1e-3)
    assert found == pytest.approx(2 * values_on(replace(problem, bilinear=None), [4]).item())


@pytest.mark.parametrize("family", ["lagrange", "dg"])
def test_boundary_terms_do_not_act_on_dirichlet_facets(family):
    # u = 1 − x also meets the Robin condition on the top and the bottom. On the ends it would not.
    problem = flow_problem(
        ONE,
        bilinear=lambda A, u, v, on: A * dot(grad(u), grad(v)) * dx + 5 * u * v * ds,
        load=lambda v, on: (5 * (1 - on.x[0]) + 7 * on.normal[0] ** 2) * v * ds,
        family=family,
    )
    assert values_on(problem, [0]).item() == pytest.approx(1, abs=1e-9)


@pytest.mark.parametrize(
    ("extra", "cause"),
    [
        (lambda u, v, n: ufl.div(grad(u)) * ufl.div(grad(v)) * dx, "second derivatives"),
        (lambda u, v, n: -dot(avg(grad(u)), jump(v, n)) * dS, "gradients on interior facets"),
    ],
)
def test_a_form_whose_facet_terms_cannot_be_derived_is_refused(extra, cause):
    def form(A, u, v, on):
        return A * dot(grad(u), grad(v)) * dx + extra(u, v, on.normal)

    with pytest.raises(mifem.InputError, match=f"bilinear: it has {cause}"):
        mifem.estimate(flow_problem(ONE, bilinear=form, family="dg", degree=2), N=0)
