"""The flux that a user's bilinear form implies, read off from how it depends on ∇v.

Any integrand that is linear in v and ∇v can be written σ(u)·∇v + s(u) v. Integration by parts then
gives the equation −div σ(u) + s(u) = f, and σ(u)·n is what flows in through a facet.
"""

import numpy as np
import ufl
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.algorithms.apply_derivatives import apply_derivatives
from ufl.classes import Argument, Grad
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.solve.domain import Domain


class Conormal:
    """The flux σ(u) of a form, and the matrix D of its leading part σ(u) = D∇u + …."""

    def __init__(self, form: ufl.Form, on: Domain) -> None:
        """Raises `InputError` if the form has second derivatives, and so no such flux."""
        v, self._u = form.arguments()
        axes = [ufl.as_vector(axis) for axis in np.eye(len(on.x)).tolist()]
        integrand = ufl.zero()
        for integral in _lowered(form).integrals_by_type("cell"):
            if _highest_derivative(integral) > 1:
                raise InputError(
                    "bilinear: it has second derivatives of u or v, so no flux can be derived from "
                    'it, as family = "dg" and a Flux need.'
                )
            integrand += on.indicator(integral) * integral.integrand()
        self._flux = ufl.as_vector([_with_gradient(integrand, v, axis) for axis in axes])
        rows = [[_with_gradient(part, self._u, axis) for axis in axes] for part in self._flux]
        self.matrix = ufl.as_matrix(rows)

    def __call__(self, u: Expr) -> Expr:
        """Returns the vector σ(u)."""
        return ufl.replace(self._flux, {self._u: u})


def has_gradients_between_cells(form: ufl.Form) -> bool:
    """Tells whether an integral over interior facets has a derivative of u or v."""
    return any(map(_highest_derivative, _lowered(form).integrals_by_type("interior_facet")))


def _lowered(form: ufl.Form) -> ufl.Form:
    """Returns the form with each derivative as the gradient of a single function."""
    return apply_derivatives(apply_algebra_lowering(form))


def _with_gradient(expression: Expr, argument: Argument, gradient: Expr) -> Expr:
    """Returns the expression where the argument is 0 and has this gradient."""
    return ufl.replace(expression, {Grad(argument): gradient, argument: ufl.zero()})


def _highest_derivative(integral: ufl.Integral) -> int:
    """Returns the highest order of a derivative of the trial or the test function."""
    highest = 0
    for node in unique_post_traversal(integral.integrand()):
        order = 0
        while isinstance(node, Grad):
            (node,), order = node.ufl_operands, order + 1
        if isinstance(node, Argument):
            highest = max(highest, order)
    return highest
