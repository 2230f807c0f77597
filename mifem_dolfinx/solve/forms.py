"""Compiles UFL forms safely when many ranks share one cache, and reads their structure."""

import sysconfig
from collections.abc import Collection, Sequence
from functools import reduce
from itertools import product
from pathlib import Path

from mpi4py import MPI

import ffcx.naming
import ufl
from dolfinx import default_scalar_type, fem
from ufl import classes
from ufl.algorithms.apply_algebra_lowering import apply_algebra_lowering
from ufl.checks import is_cellwise_constant
from ufl.corealg.traversal import unique_post_traversal

from mifem_dolfinx.support.cache import COMPILING, entry, host_kind

type Powers = frozenset[tuple[int, ...]]

_LINEAR = (
    classes.Sum, classes.Indexed, classes.ComponentTensor, classes.IndexSum, classes.ListTensor,
    classes.Grad, classes.Restricted, classes.Conj, classes.Real,
)  # fmt: skip
_WITHOUT_VALUE = (classes.MultiIndex, classes.Zero)
# These are DOLFINx's defaults, without warnings about generated code.
_C_OPTIONS = {"cffi_extra_compile_args": ["-O2", "-g0", "-w"], "cffi_debug": False}


def compile_form(form: ufl.Form) -> fem.Form:
    """Compiles a form on one rank while the others wait. The compiled code serves every level."""

    def load(folder: Path) -> fem.Form:
        options = _C_OPTIONS | {"cache_dir": folder}
        return fem.form(form, jit_options=options, jit_comm=MPI.COMM_SELF)

    def build(folder: Path) -> None:
        load(folder)  # FFCx compiles what it does not find.
        for path in folder.glob("*.o"):
            path.unlink()
        for path in folder.glob("*.c"):
            path.write_bytes(b"")  # FFCx only checks that the source exists.

    # Each form has a folder of its own, since in a shared one FFCx would wait for a killed process.
    # The key covers all that FFCx's module name does, so FFCx never writes to a published folder.
    python = sysconfig.get_config_vars("CFLAGS", "SOABI")
    settings = sorted(ffcx.get_options().items()), default_scalar_type, _C_OPTIONS, python
    key = ffcx.naming.compute_signature([form], f"{settings} {host_kind()}")
    return entry(f"{key}.form", build, load, COMPILING)


def powers(form: ufl.Form, unknowns: Sequence[Collection[ufl.core.expr.Expr]]) -> Powers:
    """Returns the powers of the unknowns in each term of the form, as a set of tuples.

    An unknown is any of some terminals. The power 2 stands for anything but 0 and 1. The expression
    tree is inspected because derivatives could not tell: that of (u > 1) vanishes.
    """
    constant = frozenset([(0,) * len(unknowns)])
    found: dict[ufl.core.expr.Expr, Powers] = {}

    def times(a: Powers, b: Powers) -> Powers:
        return frozenset(
            tuple(min(i + j, 2) for i, j in zip(p, q, strict=True)) for p, q in product(a, b)
        )

    def nonlinear(*operands: Powers) -> Powers:
        terms = constant.union(*operands)
        return frozenset([tuple(2 if any(column) else 0 for column in zip(*terms, strict=True))])

    integrands = [integral.integrand() for integral in apply_algebra_lowering(form).integrals()]
    for node in (node for root in integrands for node in unique_post_traversal(root)):
        parts = [found[operand] for operand in node.ufl_operands]
        if isinstance(node, _WITHOUT_VALUE):
            found[node] = frozenset()
        elif not parts:
            found[node] = frozenset([tuple(int(any(node is t for t in u)) for u in unknowns)])
        elif isinstance(node, _LINEAR):
            found[node] = frozenset().union(*parts)
        elif isinstance(node, classes.Product):
            found[node] = reduce(times, parts)
        elif isinstance(node, classes.Division):
            found[node] = times(parts[0], nonlinear(parts[1]))
        elif isinstance(node, classes.Conditional):
            found[node] = times(nonlinear(parts[0]), parts[1] | parts[2])
        else:
            found[node] = nonlinear(*parts)
    return frozenset().union(*(found[root] for root in integrands))


def has_interior_facets(form: ufl.Form) -> bool:
    """Tells whether the form has an integral over interior facets, which couples cells."""
    return bool(form.integrals_by_type("interior_facet"))


def has_conditions_on(form: ufl.Form, terminals: Collection[ufl.core.expr.Expr]) -> bool:
    """Tells whether a condition in the form depends on any of some terminals."""
    nodes = (node for part in form.integrals() for node in unique_post_traversal(part.integrand()))
    conditions = (node for node in nodes if isinstance(node, classes.Condition))
    return any(set(terminals) & set(unique_post_traversal(node)) for node in conditions)


def switches(integrals: Sequence[ufl.Integral]) -> bool:
    """Tells whether a condition in the integrals can change its value inside a cell."""
    nodes = (node for integral in integrals for node in unique_post_traversal(integral.integrand()))
    return any(
        isinstance(node, classes.Condition) and not is_cellwise_constant(node) for node in nodes
    )
