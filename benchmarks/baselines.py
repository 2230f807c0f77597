"""Ways to sample `square` and `darcy` with FEniCSx alone. They share no code with the package.

Each maker returns a function from the factors ω to G(u).
"""

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc
from scipy import sparse

RTOL = 1e-10
GAMG = {"ksp_type": "cg", "pc_type": "gamg", "ksp_rtol": RTOL}
CHOLESKY = {"ksp_type": "preonly", "pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}


def wave_numbers(terms):
    k1, k2 = np.indices((terms, terms)).reshape(2, -1) + 1
    first = np.lexsort((k1, k1**2 + k2**2))[:terms]
    return list(zip(k1[first].tolist(), k2[first].tolist(), strict=True))


class Square:
    """P1 on n × n squares, with the line load and the quantity as vectors."""

    def __init__(self, n):
        domain = mesh.create_unit_square(MPI.COMM_SELF, n, n, diagonal=mesh.DiagonalType.left)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.fixed = fem.locate_dofs_geometrical(
            self.V, lambda x: np.isclose(np.abs(x[:2] - 0.5).max(axis=0), 0.5)
        )
        line = mesh.locate_entities(domain, 1, lambda x: np.isclose(x[0] + x[1], 1))
        probe = mesh.locate_entities(domain, 2, lambda x: x[:2].min(axis=0) > 0.5 - 1e-9)
        dS = ufl.dS(1, domain=domain, subdomain_data=mesh.meshtags(domain, 1, line, 1))
        dx = ufl.dx(1, domain=domain, subdomain_data=mesh.meshtags(domain, 2, probe, 1))
        self.x, v = ufl.SpatialCoordinate(domain), ufl.TestFunction(self.V)
        self.load = ufl.avg(self.x[0] * v) * dS
        self.g = fem.assemble_vector(fem.form(v * dx)).array.copy()


def plain(n, terms, options=GAMG):
    """The expansion written in UFL; assembly and a new preconditioner for every sample."""
    square = Square(n)
    V, (x, y) = square.V, square.x
    omega = fem.Constant(V.mesh, np.zeros(terms))
    A = 0.5
    for j, (k1, k2) in enumerate(wave_numbers(terms)):
        A += omega[j] * ufl.sin(k1 * ufl.pi * x) * ufl.sin(k2 * ufl.pi * y) / (k1**2 + k2**2) ** 2
    gradients = ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V)))
    problem = LinearProblem(
        A * gradients * ufl.dx(degree=2),
        square.load,
        bcs=[fem.dirichletbc(0.0, square.fixed, V)],
        petsc_options_prefix="baseline_",
        petsc_options=options,
    )

    def sample(factors):
        omega.value = factors
        return square.g @ problem.solve().x.array

    return sample


def plain_darcy(points, cells, modes, options):
    """The outflow of `darcy` on a given mesh, where `modes` (cell, term) are those of log A."""
    element = basix.ufl.element("Lagrange", "triangle", 1, shape=(2,))
    domain = mesh.create_mesh(MPI.COMM_SELF, cells, element, points)
    modes = np.ascontiguousarray(modes[domain.topology.original_cell_index])
    V, A = (
        fem.functionspace(domain, ("Lagrange", 1)),
        fem.Function(fem.functionspace(domain, ("DG", 0))),
    )
    left, right = (
        fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, 1)
    )
    u, v, w = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    w.x.array[right] = 1
    problem = LinearProblem(
        A * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        fem.Constant(domain, 0.0) * v * ufl.dx,
        bcs=[fem.dirichletbc(1.0, left, V), fem.dirichletbc(0.0, right, V)],
        petsc_options_prefix="baseline_",
        petsc_options=options,
    )
    outflow = fem.form(-A * ufl.dot(ufl.grad(problem.u), ufl.grad(w)) * ufl.dx)

    def sample(factors):
        A.x.array[:] = np.exp(modes @ factors)
        problem.solve()
        return fem.assemble_scalar(outflow)

    return sample


def careful(n, terms, method):
    """Modes tabulated once, and the matrix refilled by one sparse product.

    `method` is "cholesky" (one symbolic factorisation) or "gamg" (one set-up, for the mean).
    """
    square = Square(n)
    free = np.delete(np.arange(len(square.g)), square.fixed)
    dofs = square.V.dofmap.list
    corners = square.V.tabulate_dof_coordinates()[dofs, :2]

    # Three points integrate the modes well enough for a timing.
    x, y = np.moveaxis(corners / 2 + corners.sum(axis=1, keepdims=True) / 6, 2, 0) * np.pi
    modes = np.column_stack(
        [
            np.mean(np.sin(k1 * x) * np.sin(k2 * y), axis=1) / (k1**2 + k2**2) ** 2
            for k1, k2 in wave_numbers(terms)
        ]
    )

    # K = Bᵀ diag(A) B, where B takes a function to its gradient on each cell, times √area.
    gradients = np.linalg.inv(np.dstack([corners, np.ones(dofs.shape)]))[:, :2] / (n * 2**0.5)
    elements = np.einsum("cdi,cdj->cij", gradients, gradients)
    unknowns = np.where(np.isin(dofs, free), np.searchsorted(free, dofs), -1)
    inner = (unknowns[:, :, None] >= 0) & (unknowns[:, None, :] >= 0)
    cell, i, j = np.nonzero(inner & (np.abs(elements) > 1e-9))
    rows, columns = unknowns[cell, i], unknowns[cell, j]
    pattern = sparse.csr_array((np.ones(len(cell)), (rows, columns)))
    pattern.data = np.arange(pattern.nnz, dtype=float)
    refill = sparse.csr_array(
        (elements[cell, i, j], (pattern[rows, columns].astype(np.int32), cell.astype(np.int32))),
        shape=(pattern.nnz, len(dofs)),
    )

    entries = refill @ np.full(len(dofs), 0.5)
    structure = (pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType))
    K = PETSc.Mat().createAIJWithArrays(pattern.shape, (*structure, entries), comm=MPI.COMM_SELF)
    K.setOption(PETSc.Mat.Option.SPD, True)
    solver = PETSc.KSP().create(MPI.COMM_SELF)
    solver.pc.setType(method)
    if method == "cholesky":
        solver.setType("preonly")
        solver.setOperators(K)
        solver.pc.setFactorOrdering("nd")
    else:
        solver.setType("cg")
        solver.setOperators(K, K.copy())
        solver.setTolerances(rtol=RTOL)
    u, f = K.createVecs()
    f.array = fem.assemble_vector(fem.form(square.load)).array[free]
    g = f.copy()
    g.array = square.g[free]

    def sample(factors):
        entries[:] = refill @ (0.5 + modes @ factors)
        K.stateIncrease()
        solver.solve(f, u)
        return g.dot(u)

    return sample
