"""The loads and the integral quantities of a problem file, as functions that give UFL forms."""

from dataclasses import dataclass

import ufl
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.core.expr import Expr

from mifem_dolfinx.errors import blame
from mifem_dolfinx.problem.on import On
from mifem_dolfinx.problem.symbolic import Translator
from mifem_dolfinx.problem.syntax import Node

# The highest degree of a quadrature rule. UFL adds up the degrees of all factors, and a rule beyond
# this one only takes long to compile.
_MOST_DEGREE = 15


@dataclass(frozen=True)
class Load:
    """One `[[load]]` table: its key for messages, its expression, and the group it acts on."""

    key: str
    value: Node
    group: str | int


@dataclass(frozen=True)
class Loads:
    """The linear form f(v) = Σ ∫ value · v of all the loads of a problem file."""

    loads: tuple[Load, ...]

    def __call__(self, v: Expr, on: On) -> ufl.Form:
        form = ufl.Form([])
        for load in self.loads:
            with blame(f"{load.key}.on"):
                measures = on.measures(load.group, natural=True)
            if not measures:
                on.notes.add(f"{load.key} lies on a Dirichlet boundary, where it has no effect.")
            for measure in measures:
                translator = Translator(f"{load.key}.value", on, measure, {})
                form += _integral(translator.integrand(load.value) * v, measure)
        return form


@dataclass(frozen=True)
class Integral:
    """A quantity that integrates an expression in u, A and the position over a group."""

    key: str
    integrand: Node
    group: str | int

    def __call__(self, A: Expr, u: Expr, on: On) -> ufl.Form:
        with blame(f"{self.key}.over"):
            measures = on.measures(self.group)
        form = ufl.Form([])
        for measure in measures:
            translator = Translator(f"{self.key}.integral", on, measure, {"u": u, "A": A})
            form += _integral(translator.integrand(self.integrand), measure)
        return form


def _integral(integrand: Expr, measure: ufl.Measure) -> ufl.Form:
    """Returns the integral as a form. On interior facets it averages the two sides."""
    interior = measure.integral_type() == "interior_facet"
    if estimate_total_polynomial_degree(apply_algebra_lowering(integrand)) > _MOST_DEGREE:
        measure = measure(degree=_MOST_DEGREE)
    return (ufl.avg(integrand) if interior else integrand) * measure


def names_its_own_keys(form: object) -> bool:
    """Tells whether a form comes from a problem file, and so puts its keys into its messages."""
    return isinstance(form, Loads | Integral)
