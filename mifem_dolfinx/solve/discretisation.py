"""The discretisation of a problem on one mesh in UFL, from which both solvers start."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import csr_array
from ufl import dx, grad, inner
from ufl.core.expr import Expr

from mifem_dolfinx.errors import InputError, blame, calling, quoted
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.problem.integrals import names_its_own_keys
from mifem_dolfinx.solve.boundary import boundary_values, dirichlet_groups
from mifem_dolfinx.solve.coefficient import LevelCoefficient
from mifem_dolfinx.solve.conormal import Conormal, has_gradients_between_cells
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.solve.penalty import Penalty
from mifem_dolfinx.support.arrays import Floats, Ints

_ARGUMENTS = {1: "v, on", 2: "A, u, on", 3: "A, u, v, on"}
_ANOTHER_MESH = "it refers to another mesh. Each level has its own: use on.x, on.normal or on.mesh."


def diffusion(A: Expr, u: Expr, v: Expr, on: Domain) -> ufl.Form:
    """Returns the default bilinear form, that of −∇·(A∇u)."""
    return inner(A * grad(u), grad(v)) * dx


class Discretisation:
    """The finite element space, the forms and the Dirichlet values of a problem on one mesh.

    The solution is u = g + (the free unknowns), where g has the Dirichlet values. With DG, all
    unknowns are free and g is imposed weakly. `lifted` tells whether g is non-zero.
    """

    def __init__(self, problem: Problem, expansion: Expansion, mesh: Triangulation) -> None:
        self.problem, degree = problem, problem.degree
        self.mesh = TaggedMesh(mesh, curved=degree > 1)
        groups = dirichlet_groups(mesh, problem.boundary_values)
        parts = {name: self.mesh.entities(group) for name, group in groups.items()}
        self.dirichlet = np.unique(np.concatenate([np.empty(0, dtype=np.int32), *parts.values()]))
        self.on = Domain(self.mesh, degree, self.dirichlet)
        self.coefficient = LevelCoefficient(expansion, self.on, self.mesh.cells, degree)

        self.penalty = None
        if problem.family == "dg":
            self.space = self.on.broken_space(degree)
            conormal = self._own_conormal if problem.bilinear else None
            self.penalty = Penalty(self.on, self.coefficient, self.mesh.cells, degree, conormal)
            if not np.isin(self.dirichlet, self.mesh.boundary).all():
                raise InputError('dirichlet: with family = "dg", it must lie on the boundary.')
        else:
            self.space = fem.functionspace(self.mesh.mesh, ("Lagrange", degree))
        self.u, self.g = fem.Function(self.space), fem.Function(self.space)
        self.size = len(self.u.x.array)
        fixed = np.zeros(self.size, dtype=bool)
        for name, facets in parts.items():  # where two parts meet, the later one holds
            stated = problem.boundary_values[name]
            dofs, values = boundary_values(self.mesh, self.space, facets, stated)
            self.g.x.array[dofs] = values
            fixed[dofs] = self.penalty is None
        self.fixed, self.free = np.flatnonzero(fixed).astype(np.int32), np.flatnonzero(~fixed)
        self.lifted = bool(self.g.x.array.any())

    def stated_bilinear(self, u: Expr, v: Expr) -> ufl.Form:
        """Returns the problem's own bilinear form, without the facet terms of DG."""
        function = self.problem.bilinear or diffusion
        return self.user_form("bilinear", function, self.coefficient.A, u, v)

    def bilinear(self, u: Expr, v: Expr) -> ufl.Form:
        """Returns the bilinear form of the method, which for DG includes the facet terms."""
        form = self.stated_bilinear(u, v)
        if self.penalty:
            form = self.on.off_dirichlet(form)
            form += self.penalty.interior(u, v) + self._weakly_imposed(self.penalty.boundary(u, v))
        return form

    def matrix_form(self, space: fem.FunctionSpace) -> fem.Form:
        """Compiles the bilinear form for trial and test functions of `space`."""
        form = self.bilinear(ufl.TrialFunction(space), ufl.TestFunction(space))
        with blame("bilinear"):
            return self.on.subdomains.compile(form)

    def flux(self, u: Expr) -> Expr:
        """Returns the vector whose divergence is the leading term of the equation, such as A∇u."""
        return self._own_conormal(u) if self.problem.bilinear else self.coefficient.A * grad(u)

    @property
    def leading_matrix(self) -> Expr | None:
        """The matrix that multiplies ∇u in the flux of the user's form, if it has a flux."""
        with suppress(InputError):
            return self._own_conormal.matrix
        return None

    @cached_property
    def _own_conormal(self) -> Conormal:
        form = self.stated_bilinear(ufl.TrialFunction(self.space), ufl.TestFunction(self.space))
        if self.problem.family == "dg" and has_gradients_between_cells(form):
            raise InputError(
                'bilinear: it has gradients on interior facets. With family = "dg" those terms are '
                "derived from the integrals over cells, so leave them out."
            )
        return Conormal(form, self.on)

    def assembled_matrix(self) -> csr_array:
        """Assembles the matrix on all unknowns for the present A. The next call overwrites it."""
        form, matrix = self._form_and_matrix
        matrix.data[:] = 0
        fem.assemble_matrix(matrix, form)
        return csr_array((matrix.data, matrix.indices, matrix.indptr), (self.size, self.size))

    @cached_property
    def _form_and_matrix(self) -> tuple[fem.Form, la.MatrixCSR]:
        form = self.matrix_form(self.space)
        return form, fem.create_matrix(form)

    def lifting(self, v: Expr) -> ufl.Form:
        """Returns the linear form that the Dirichlet values add to the load."""
        if self.penalty:
            return self._weakly_imposed(self.penalty.on_values(v) * self.g)
        return -self.bilinear(self.g, v)

    def load_form(self, v: Expr) -> ufl.Form:
        """Returns the problem's linear form, which is empty if it has no load."""
        return self.user_form("load", self.problem.load, v) if self.problem.load else ufl.Form([])

    @cached_property
    def load(self) -> Floats:
        """The assembled load vector on all unknowns, without the lifting."""
        form = self.load_form(ufl.TestFunction(self.space))
        return self.vector("load", self.on.off_dirichlet(form) if self.penalty else form)

    def vector(self, key: str, form: ufl.Form) -> Floats:
        """Assembles a linear form on `space`. Errors are attributed to the problem's `key`."""
        if form.empty():
            return np.zeros(self.size)
        with blame(key):
            vector = fem.assemble_vector(self.on.subdomains.compile(form)).array.copy()
            if not np.isfinite(vector).all():
                raise InputError("its integral is not finite.")
        return vector

    def user_form(self, key: str, function: Callable[..., Any], *arguments: Expr) -> ufl.Form:
        """Calls a user's function, and checks that it gives a form in `arguments` on this mesh."""
        own_keys = names_its_own_keys(function)
        with blame("" if own_keys else key), calling(_ARGUMENTS[len(arguments)]):
            try:
                form = function(*arguments, self.on)
            except ValueError as error:
                if str(error).startswith("Multiple domains"):
                    raise InputError(_ANOTHER_MESH) from None
                raise
        with blame(key):
            if not isinstance(form, ufl.Form):
                raise InputError(f"it must give a UFL form, such as … * dx, not {quoted(form)}.")
            own = self.on.mesh.ufl_domain()
            if any(domain != own for domain in ufl.domain.extract_domains(form)):
                raise InputError(_ANOTHER_MESH)
            wanted = {argument for argument in arguments if isinstance(argument, ufl.Argument)}
            if not form.empty() and set(form.arguments()) != wanted:
                raise InputError(
                    "the form must have the trial and test functions given, and no other."
                )
        return form

    def set_coefficient(self, values: Floats) -> None:
        """Sets the values of A in all forms, and adapts the DG penalty to them."""
        self.coefficient.set(values)
        if self.penalty:
            self.penalty.update(values)

    def probes(self) -> Iterator[tuple[Ints, float]]:
        """Sets A to a unit at one value of every cell, and to 0 at the others, for each in turn.

        Yields the number of that value in each cell, and the unit. On a broken space no two cells
        share an unknown, so assembling then shows how a form depends on each value of A.
        """
        coefficient = self.coefficient
        numbers = np.arange(coefficient.size).reshape(coefficient.shape)
        # A power of two, so that dividing by it is exact.
        unit = 2.0 ** np.round(np.log2(np.abs(coefficient.typical()).max()))
        for slot in numbers.transpose(0, 2, 1).reshape(-1, coefficient.shape[1]):
            values = np.zeros(coefficient.size)
            values[slot] = unit
            coefficient.set(values)
            yield slot, unit

    @cached_property
    def broken(self) -> tuple[fem.FunctionSpace, Ints, Ints]:
        """The broken space, and for each of its unknowns the cell and the unknown of `space`."""
        space = self.on.broken_space(self.problem.degree)
        cell, unknown = np.empty((2, space.dofmap.list.size), dtype=np.int32)
        cell[space.dofmap.list] = np.arange(len(self.mesh.cells))[:, None]
        unknown[space.dofmap.list] = self.space.dofmap.list
        return space, cell, unknown

    def evaluation(self, points: Floats, near_enough: float = 0.0) -> csr_array:
        """Returns the matrix that takes u to its values at the points.

        On a split level, each piece fills the rows of the points that it owns, so the values of all
        pieces add up to those of the whole mesh. `near_enough` is passed to `locate`.
        """
        piece = self.mesh.piece
        own = piece.cut.owns(points) if piece else np.ones(len(points), dtype=bool)
        if not own.any():
            return csr_array((len(points), self.size))
        located = locate(self.mesh.cells, points[own], near_enough)
        reference = np.ascontiguousarray(located.barycentric[:, 1:])
        values = self.space.element.basix_element.tabulate(0, reference)[0, :, :, 0]
        starts = np.append(0, np.cumsum(own)) * values.shape[1]
        dofs = self.space.dofmap.list[located.cells]
        return csr_array((values.ravel(), dofs.ravel(), starts), (len(points), self.size))

    def _weakly_imposed(self, integrand: Expr) -> ufl.Form:
        """Returns the integral over the Dirichlet facets, or an empty form if there are none."""
        if len(self.dirichlet) == 0:
            return ufl.Form([])
        return integrand * self.on.subdomains.measure("exterior_facet", self.dirichlet)
