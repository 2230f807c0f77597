"""The discretisation of a problem on one mesh in UFL, from which both solvers start."""

from collections.abc import Callable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from scipy.sparse import coo_array, csr_array
from ufl import dx, grad, inner
from ufl.algorithms import extract_coefficients
from ufl.core.expr import Expr

from mifem_dolfinx.errors import InputError, blame, calling, quoted
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.conditions import Loads
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.problem.quantities import Integral
from mifem_dolfinx.solve.boundary import dirichlet_groups, stated_values
from mifem_dolfinx.solve.coefficient import LevelCoefficient
from mifem_dolfinx.solve.conormal import Conormal, has_gradients_between_cells
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.solve.penalty import Penalty
from mifem_dolfinx.solve.separation import with_data
from mifem_dolfinx.solve.terminals import LevelData
from mifem_dolfinx.support.arrays import Floats, Ints

_ARGUMENTS = {1: "v, on", 2: "A, u, on", 3: "A, u, v, on"}
_ANOTHER_MESH = "it refers to another mesh. Each level has its own: use on.x, on.normal or on.mesh."


def diffusion(A: Expr, u: Expr, v: Expr, on: Domain) -> ufl.Form:
    """Returns the default bilinear form, that of −∇·(A∇u)."""
    return inner(A * grad(u), grad(v)) * dx


class Discretisation:
    """The finite element space, the forms and the Dirichlet values of a problem on one mesh.

    The solution is u = g + (the free unknowns), where g has the Dirichlet values. With DG, all
    unknowns are free and g is imposed weakly. `lifted` tells whether g can be non-zero.

    The quantities may add further `data`, so they have to be built before the first sample.
    """

    def __init__(
        self, problem: Problem, inputs: Inputs, mesh: Triangulation, reference: bool = False
    ) -> None:
        """With `reference`, random data get far finer rules than every sample could afford."""
        self.problem, self.inputs, degree = problem, inputs, problem.degree
        self.mesh = TaggedMesh(mesh, curved=degree > 1)
        groups = dirichlet_groups(mesh, problem.boundary_values)
        parts = {name: self.mesh.entities(group) for name, group in groups.items()}
        self.dirichlet = np.unique(np.concatenate([np.empty(0, dtype=np.int32), *parts.values()]))
        self.on = Domain(self.mesh, degree, self.dirichlet, inputs)
        self.coefficient = LevelCoefficient(inputs, self.on, self.mesh.cells, degree)

        if problem.family == "dg":
            self.space = self.on.broken_space(degree)
        else:
            self.space = fem.functionspace(self.mesh.mesh, ("Lagrange", degree))
        self.data = data = LevelData(self.coefficient, self.on, self.space.dofmap.list, reference)
        self.penalty = None
        if problem.family == "dg":
            conormal = self._own_conormal if problem.bilinear else None
            self.penalty = Penalty(self.on, self.coefficient, self.mesh.cells, degree, conormal)
            if not np.isin(self.dirichlet, self.mesh.boundary).all():
                raise InputError('dirichlet: with family = "dg", it must lie on the boundary.')
        self.u, self.g = fem.Function(self.space), fem.Function(self.space)
        self.size = len(self.u.x.array)
        fixed = np.zeros(self.size, dtype=bool)
        for name, facets in parts.items():  # where two parts meet, the later one holds
            stated = problem.boundary_values[name]
            dofs, values, random = stated_values(
                self.mesh, self.space, facets, stated, self.on, data
            )
            for earlier, _, weights in data.on_the_boundary:
                weights[np.isin(earlier, dofs)] = 0
            data.on_the_boundary += random
            self.g.x.array[dofs] = values
            fixed[dofs] = self.penalty is None
        self.fixed, self.free = np.flatnonzero(fixed).astype(np.int32), np.flatnonzero(~fixed)
        self.g0 = self.g.x.array.copy() if data.on_the_boundary else self.g.x.array
        """The part of g that is not random."""
        self.lifted = bool(self.g0.any() or data.on_the_boundary)
        self.present: Floats = np.empty(0)
        """The data of the sample that the forms were last given."""
        if inputs.names:  # building the forms adds their data
            v = ufl.TestFunction(self.space)
            self.stated_bilinear(ufl.TrialFunction(self.space), v)
            self.load_form(v)

    @cached_property
    def random_values(self) -> csr_array:
        """The matrix that takes D to the random part of g."""
        empty = np.empty(0, dtype=int), np.empty(0, dtype=int), np.empty(0)
        dofs, places, weights = map(
            np.concatenate, zip(empty, *self.data.on_the_boundary, strict=True)
        )
        matrix = csr_array((weights, (dofs, places)), (self.size, self.data.size + 1))
        matrix.eliminate_zeros()
        return matrix

    @cached_property
    def varying(self) -> Ints:
        """The fixed unknowns whose values are random."""
        return self.fixed[np.diff(self.random_values.indptr)[self.fixed] > 0]

    def unknowns_at(self, dofs: Ints) -> csr_array:
        """Returns the map from the free unknowns and a constant to these, but for random parts."""
        column, scale = np.full(self.size, len(self.free)), self.g0.copy()
        column[self.free], scale[self.free] = np.arange(len(self.free)), 1
        rows = scale[dofs], column[dofs], np.arange(len(dofs) + 1)
        return csr_array(rows, (len(dofs), len(self.free) + 1))

    def times_random_values(
        self, places: Ints, dofs: Ints, weights: Floats
    ) -> tuple[Ints, Ints, Floats]:
        """Turns the terms weight · D[place] · (the random part of g)[dof] into terms linear in D.

        Returns for each new term the position of the old one, its place and its weight.
        """
        parts = coo_array(self.random_values[dofs])
        products = self.data.product_places(places[parts.row], parts.col)
        return parts.row, products, weights[parts.row] * parts.data

    def stated_bilinear(self, u: Expr, v: Expr) -> ufl.Form:
        """Returns the problem's own bilinear form, without the facet terms of DG."""
        problem, on = self.problem, self.on
        form = self.user_form("bilinear", problem.bilinear or diffusion, self.coefficient.A, u, v)
        further = [part for robin in problem.robin_conditions for part in robin.bilinear(u, v, on)]
        if reaction := problem.reaction_field:  # with a degree, it does not get A's rule
            further.append(on.weight(reaction) * u * v * dx(on.mesh, degree=3 * problem.degree))
        return form + self._with_data(sum(further, ufl.Form([]))) if further else form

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
        """Assembles the present sample's matrix on all unknowns. The next call overwrites it."""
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
        problem, empty = self.problem, ufl.Form([])
        form = self.user_form("load", problem.load_form, v) if problem.load_form else empty
        further = [part for robin in problem.robin_conditions for part in robin.load(v, self.on)]
        return form + self._with_data(sum(further, empty)) if further else form

    def load(self) -> Floats:
        """Returns the load vector of the present sample on all unknowns, without the lifting."""
        if not self.data.occur_in(self._load_form):
            return self._fixed_load
        return np.array(fem.assemble_vector(self._compiled_load).array)

    def load_map(self) -> csr_array:
        """Returns the matrix that takes D to that vector."""
        self.data.set_further(np.zeros(one := self.data.size))
        fixed = self.vector("load", self._load_form) if self.data.holders else self._fixed_load
        rows = np.arange(self.size + 1)
        found = csr_array((fixed.copy(), np.full(self.size, one), rows), (self.size, one + 1))
        if self.data.occur_in(self._load_form):
            found += self.data.derivative(self._load_form, self.size)
        return found

    @cached_property
    def _load_form(self) -> ufl.Form:
        form = self.load_form(ufl.TestFunction(self.space))
        return self.on.off_dirichlet(form) if self.penalty else form

    @cached_property
    def _fixed_load(self) -> Floats:
        return self.vector("load", self._load_form)

    @cached_property
    def _compiled_load(self) -> fem.Form:
        with blame("load"):
            return self.on.subdomains.compile(self._load_form)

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
        own_keys = isinstance(function, Loads | Integral)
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
            return self._with_data(form)

    def _with_data(self, form: ufl.Form) -> ufl.Form:
        return with_data(form, self.on, self.data, self._with_fixed_coefficient)

    def _with_fixed_coefficient(self, expression: Expr) -> Expr:
        """Puts a copy in place of an A that is not random, so that a datum may multiply it."""
        A = self.coefficient.function
        if self.inputs.has_random_coefficient or A not in extract_coefficients(expression):
            return expression
        return ufl.replace(expression, {A: self._copy_of_the_coefficient.function})

    @cached_property
    def _copy_of_the_coefficient(self) -> LevelCoefficient:
        copy = LevelCoefficient(self.inputs, self.on, self.mesh.cells, self.problem.degree)
        copy.set(copy.typical())
        return copy

    def set_sample(self, D: Floats) -> None:
        """Gives all forms and g the data of a sample, and adapts the DG penalty to them."""
        self.present = D
        self.data.set(D)
        if self.data.on_the_boundary:
            self.g.x.array[:] = self.boundary_values(D)
        if self.penalty:
            self.penalty.update(D[: self.coefficient.size])

    def boundary_values(self, D: Floats) -> Floats:
        """Returns g for the data of a sample."""
        return (
            self.g0 + self.random_values @ np.append(D, 1) if self.data.on_the_boundary else self.g0
        )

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
