"""The reference solver: DOLFINx assembles each sample, and PETSc solves it by CG with AMG."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import dolfinx.fem.petsc
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from mifem_dolfinx.errors import InputError, SampleError
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Floats

PREFIX = "mifem_"
RTOL = 1e-12  # on the preconditioned residual, which keeps G within 1e-9
_MAX_ITERATIONS = 1000
# PETSc tests a preconditioned residual, or none. The true one, divided by the diagonal, must be
# below this share of u, unless the user's options ask for less.
_TRUE_RTOL = 1e-8
# Unsplit systems of up to this many unknowns are factorised, because GAMG's eigenvalue estimate
# reads stray memory when its own CG ends after a few steps.
_TINY = 100
# Up to this many unknowns times degree², by dimension, LU beats an AMG set-up for each sample.
_LU_LIMIT = {2: 10_000, 3: 500}
# BoomerAMG's default coarsening fills in heavily in 3D.
_SPARSE_BOOMERAMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": "4",
}


class PetscSolver:
    """A `Solver` that holds one matrix, one KSP and two vectors for all samples of a level.

    The preconditioner is set up for the mean coefficient. It serves all samples if they are `mild`
    (of low contrast), the form is symmetric and the elements are continuous. Otherwise it is
    rebuilt for each sample, which GAMG does on the mean's coarse spaces. Small systems are
    factorised instead. In every case, a sample's result does not depend on the samples that came
    before it.
    """

    lanes = 1

    def __init__(
        self, discretisation: Discretisation, symmetric: bool, mild: bool, fixed: bool = False
    ) -> None:
        """If the matrix is `fixed`, it is assembled and set up once."""
        self._discretisation, self._fixed, self._has_matrix = discretisation, fixed, False
        self._form = discretisation.matrix_form(discretisation.space)
        self._lifting = None
        if discretisation.lifted:
            self._lifting = discretisation.on.subdomains.compile(
                discretisation.lifting(ufl.TestFunction(discretisation.space))
            )
        self._boundary, typical = self._fixed_rows(), discretisation.data.typical()
        discretisation.set_sample(typical)
        discretisation.load()  # its errors come before any collective call
        self._prepare(symmetric, mild, typical)

    def _prepare(self, symmetric: bool, mild: bool, typical: Floats) -> None:
        """Creates the PETSc objects, and sets up the KSP for the `typical` data."""
        self._matrix = self._create_matrix()
        self._u, self._load = self._matrix.createVecs()
        self._work, self._loose = self._matrix.createVecs(), bool(loose_tolerances())
        self._mean, self._ksp = PETSc.Mat(), PETSc.KSP().create(self._matrix.comm)
        try:
            self._assemble(typical)
            shared = mild and symmetric and self._discretisation.penalty is None
            self._configure(symmetric, shared)
        except (PETSc.Error, InputError) as error:
            self.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"PETSc rejects the options for {PREFIX}: {_cause(error)}") from None

    def solve(self, D: Floats, u: Floats) -> None:
        failures = []
        for row, data in enumerate(D[:, :-1, 0]):
            self._assemble(data)
            self._u.zeroEntries()  # even if the options ask for a non-zero initial guess
            self._ksp.solve(self._load, self._u)
            self._read_solution(u[row, :-1, 0])
            if failure := self._failure():
                failures.append(SampleError(row, f"PETSc did not converge: {failure}"))
                u[row, :-1] = np.nan
        if failures:
            raise failures[0]

    def close(self) -> None:
        for owned in (self._ksp, self._matrix, self._mean, self._u, self._load, *self._work):
            owned.destroy()

    def _configure(self, symmetric: bool, shared: bool) -> None:
        """Chooses the Krylov method and the preconditioner, unless the user's options do.

        If `shared`, the preconditioner of the matrix at hand is meant to serve all samples.
        """
        ksp, discretisation = self._ksp, self._discretisation
        ksp.setOptionsPrefix(PREFIX)
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setTolerances(rtol=RTOL, atol=0, max_it=_MAX_ITERATIONS)
        ksp.pc.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
        split = discretisation.mesh.piece
        lu_limit = _LU_LIMIT[discretisation.mesh.dim] * discretisation.problem.degree**2
        if shared and (split or len(discretisation.free) > _TINY):
            self._matrix.copy(self._mean)
            self._mean.setOption(PETSc.Mat.Option.SPD, True)
            defaults = {"pc_use_amat": "false"}  # smooth with the mean, not the sample
        elif not split and (shared or discretisation.size <= lu_limit):
            ksp.pc.setType("lu")
            # PETSc's own bound on pivots is absolute, and would depend on the units of A.
            defaults = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": "0"}
        else:
            defaults = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        if split:  # in parallel, the square of the graph sets the peak of the memory
            defaults["pc_gamg_aggressive_square_graph"] = "false"
        if discretisation.mesh.dim == 3:
            defaults |= _SPARSE_BOOMERAMG
        ksp.setOperators(self._matrix, self._mean or self._matrix)
        with _default_options(defaults):
            ksp.setFromOptions()
            if ksp.getType() in ("preonly", "none"):  # a direct solve has to factorise the sample
                ksp.setOperators(self._matrix, self._matrix)
            ksp.setUp()

    def _assemble(self, D: Floats) -> None:
        """Assembles the matrix and the load for the data of a sample."""
        discretisation = self._discretisation
        discretisation.set_sample(D)
        if not (self._fixed and self._has_matrix):
            self._matrix.zeroEntries()
            dolfinx.fem.petsc.assemble_matrix(self._matrix, self._form, bcs=self._boundary)
            self._matrix.assemble()
            self._has_matrix = True
        load = discretisation.load().copy()
        if self._lifting:
            fem.assemble_vector(load, self._lifting)
        self._set_load(load)

    def _create_matrix(self) -> PETSc.Mat:
        return dolfinx.fem.petsc.create_matrix(self._form)

    def _fixed_rows(self) -> list[fem.DirichletBC]:
        return [fem.dirichletbc(0.0, self._discretisation.fixed, self._discretisation.space)]

    def _set_load(self, load: Floats) -> None:
        load[self._discretisation.fixed] = 0
        self._load.array[:] = load

    def _read_solution(self, u: Floats) -> None:
        """Copies the free unknowns of the last solution into u."""
        u[:] = self._u.array_r[self._discretisation.free]

    def _failure(self) -> str | None:
        """Returns why the last solve failed, or None if it converged."""
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            return f"{names.get(reason, reason)} after {self._ksp.getIterationNumber()} iterations"
        if reason != PETSc.KSP.ConvergedReason.CONVERGED_ITS and self._loose:
            return None
        residual, diagonal = self._work
        self._matrix.mult(self._u, residual)
        residual.axpy(-1, self._load)
        self._matrix.getDiagonal(diagonal)
        residual.pointwiseDivide(residual, diagonal)
        relative = residual.norm() / (self._u.norm() or 1)
        if not relative <= max(self._ksp.rtol, _TRUE_RTOL):
            return f"the relative residual is {relative:.1e}"
        return None


def has_own_options() -> bool:
    """Tells whether the user has chosen how PETSc solves, so that no other solver may step in."""
    return bool(PETSc.Options(PREFIX).getAll())


def loose_tolerances() -> list[str]:
    """Returns the user's options that may stop a solve before it is as accurate as the default."""
    options = PETSc.Options(PREFIX)
    defaults = {"ksp_rtol": RTOL, "ksp_atol": 1e-50}
    return [
        f"-{PREFIX}{name} {options.getString(name)}"
        for name, default in defaults.items()
        if options.getReal(name, default) > default
    ]


@contextmanager
def _default_options(defaults: Mapping[str, str]) -> Iterator[None]:
    """Sets the options that the user has not set, and takes them back afterwards."""
    options = PETSc.Options(PREFIX)
    ours = [name for name in defaults if name not in options]
    for name in ours:
        options[name] = defaults[name]
    try:
        yield
    finally:
        for name in ours:
            del options[name]


def _cause(error: PETSc.Error) -> str:
    """Returns the last line of PETSc's message, without its stack trace."""
    return str(error).splitlines()[-1].partition("] ")[2] or str(error)
