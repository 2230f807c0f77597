"""A problem on one mesh: what both solvers start from."""

from typing import Protocol

import numpy as np
import ufl
from dolfinx import fem

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.problem.definition import LinearForm, Problem
from mifem_dolfinx.solve.forms import compile_form
from mifem_dolfinx.solve.quadrature import cell_means

NOT_POSITIVE = "the coefficient is not positive and finite in every cell"


class Solver(Protocol):
    def solve(self, factors: Floats) -> Floats:
        """ψ(ω) as (sample, term) → (quantity, sample). Raises `SampleError`."""

    def close(self) -> None:
        """Frees what the garbage collector would not."""


class Discretisation:
    """Piecewise linear elements. Their gradients are constant, so A enters by its cell means."""

    def __init__(self, problem: Problem, mesh: TaggedMesh) -> None:
        self.problem, self.mesh = problem, mesh
        self.space = fem.functionspace(mesh.mesh, ("Lagrange", 1))
        self.size = len(mesh.points)
        self.fixed = fem.locate_dofs_topological(self.space, mesh.dim - 1, mesh.boundary)
        self.free = np.delete(np.arange(self.size), self.fixed)
        self.load = self._vector(problem.load)
        self.quantities = np.array([self._vector(form) for form in problem.quantities.values()])
        self._coefficient = fem.Function(fem.functionspace(mesh.mesh, ("DG", 0)))
        self._cell_dofs = self._coefficient.function_space.dofmap.list.ravel()
        self._table = cell_means([problem.expansion.mean], mesh.points[mesh.cells])

    def table(self, terms: int) -> Floats:
        """The cell means of φ₀, φ₁, …, φ_terms, as (field, cell). Each is integrated once."""
        if terms >= len(self._table):
            modes = [self.problem.expansion.mode(j) for j in range(len(self._table), terms + 1)]
            means = cell_means(modes, self.mesh.points[self.mesh.cells])
            self._table = np.vstack([self._table, means])
        return self._table[: terms + 1]

    def bilinear(self, space: fem.FunctionSpace) -> fem.Form:
        """The bilinear form on `space`, for the coefficient last given to `set_coefficient`."""
        u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        return compile_form(self.problem.bilinear(self._coefficient, u, v))

    def set_coefficient(self, means: Floats | float) -> None:
        self._coefficient.x.array[self._cell_dofs] = means

    def _vector(self, form: LinearForm) -> Floats:
        compiled = compile_form(form(ufl.TestFunction(self.space), self.mesh))
        vector = fem.assemble_vector(compiled).array.copy()
        vector[self.fixed] = 0
        return vector
