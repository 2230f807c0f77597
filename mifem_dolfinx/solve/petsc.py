"""The reference solver: DOLFINx assembles each sample, and PETSc solves it by CG with AMG."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager

import dolfinx.fem.petsc
import ufl
from dolfinx import fem
from petsc4py import PETSc

from mifem_dolfinx.errors import InputError, SampleError
from mifem_dolfinx.solve.discretisation import Discretisation
from mifem_dolfinx.support.arrays import Floats

PREFIX = "mifem_"
RTOL = 1e-12  # on the preconditioned residual, which keeps G within 1e-9
_MAX_ITERATIONS = 1000
# Unknowns. GAMG's eigenvalue estimate reads stray memory when its own CG ends after a few steps.
_TINY = 100
_FACTORISED = {2: 10_000, 3: 500}  # linear unknowns: up to here, LU beats an AMG set-up per sample
# Its own coarsening fills in heavily in 3D.
_SPARSE_BOOMERAMG = {
    "pc_hypre_boomeramg_coarsen_type": "HMIS",
    "pc_hypre_boomeramg_interp_type": "ext+i",
    "pc_hypre_boomeramg_P_max": "4",
}


class PetscSolver:
    """Holds one matrix, one KSP and two vectors for all samples of a level.

    The preconditioner is set up for the mean coefficient. If the samples are `mild` it serves them
    all, and else each gets its own operators on the mean's coarse spaces. Either way a sample's
    result does not depend on the samples that came before it.
    """

    lanes = 1

    def __init__(self, level: Discretisation, symmetric: bool, mild: bool) -> None:
        self._level, self._form = level, level.matrix_form(level.space)
        self._lifting = None
        if level.lifted:
            self._lifting = level.on.subdomains.compile(
                level.lifting(ufl.TestFunction(level.space))
            )
        self._boundary, self._steady_load = self._fixed_rows(), level.load
        self._prepare(symmetric, mild, level.coefficient.typical())

    def _prepare(self, symmetric: bool, mild: bool, typical: Floats) -> None:
        self._matrix = self._create_matrix()
        self._u, self._load = self._matrix.createVecs()
        self._mean, self._ksp = PETSc.Mat(), PETSc.KSP().create(self._matrix.comm)
        try:
            self._assemble(typical)
            self._configure(symmetric, shared=mild and symmetric and self._level.penalty is None)
        except (PETSc.Error, InputError) as error:
            self.close()
            if isinstance(error, InputError):
                raise
            raise InputError(f"PETSc rejects the options for {PREFIX}: {_cause(error)}") from None

    def solve(self, A: Floats, u: Floats) -> None:
        for row, coefficient in enumerate(A[:, :-1, 0]):
            self._assemble(coefficient)
            self._u.zeroEntries()  # even if the options ask for a non-zero initial guess
            self._ksp.solve(self._load, self._u)
            if failure := self._failure():
                raise SampleError(row, f"PETSc did not converge: {failure}")
            self._read(u[row, :-1, 0])

    def close(self) -> None:
        for owned in (self._ksp, self._matrix, self._mean, self._u, self._load):
            owned.destroy()

    def _configure(self, symmetric: bool, shared: bool) -> None:
        ksp, level = self._ksp, self._level
        ksp.setOptionsPrefix(PREFIX)
        ksp.setType("cg" if symmetric else "gmres")
        ksp.setTolerances(rtol=RTOL, atol=0, max_it=_MAX_ITERATIONS)
        ksp.pc.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
        split, small = level.mesh.piece, _FACTORISED[level.mesh.dim] * level.problem.degree**2
        if shared and (split or len(level.free) > _TINY):
            self._matrix.copy(self._mean)
            self._mean.setOption(PETSc.Mat.Option.SPD, True)
            defaults = {"pc_use_amat": "false"}  # smooth with the mean, not the sample
        elif not split and (shared or level.size <= small):
            ksp.pc.setType("lu")
            # PETSc's own bound on pivots is absolute, and would depend on the units of A.
            defaults = {"pc_factor_mat_ordering_type": "nd", "pc_factor_zeropivot": "0"}
        else:
            defaults = {"mg_levels_ksp_type": "richardson", "mg_levels_pc_type": "sor"}
        if split:  # in parallel, the square of the graph sets the peak of the memory
            defaults["pc_gamg_aggressive_square_graph"] = "false"
        if level.mesh.dim == 3:
            defaults |= _SPARSE_BOOMERAMG
        ksp.setOperators(self._matrix, self._mean or self._matrix)
        with _default_options(defaults):
            ksp.setFromOptions()
            if ksp.getType() in ("preonly", "none"):  # a direct solve has to factorise the sample
                ksp.setOperators(self._matrix, self._matrix)
            ksp.setUp()

    def _assemble(self, coefficient: Floats) -> None:
        level = self._level
        level.set_coefficient(coefficient)
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._form, bcs=self._boundary)
        self._matrix.assemble()
        load = self._steady_load.copy()
        if self._lifting:
            fem.assemble_vector(load, self._lifting)
        self._set_load(load)

    def _create_matrix(self) -> PETSc.Mat:
        return dolfinx.fem.petsc.create_matrix(self._form)

    def _fixed_rows(self) -> list[fem.DirichletBC]:
        return [fem.dirichletbc(0.0, self._level.fixed, self._level.space)]

    def _set_load(self, load: Floats) -> None:
        load[self._level.fixed] = 0
        self._load.array[:] = load

    def _read(self, u: Floats) -> None:
        u[:] = self._u.array_r[self._level.free]

    def _failure(self) -> str | None:
        reason = self._ksp.getConvergedReason()
        if reason < 0:
            names = {code: name for name, code in vars(PETSc.KSP.ConvergedReason).items()}
            return f"{names.get(reason, reason)} after {self._ksp.getIterationNumber()} iterations"
        if reason == PETSc.KSP.ConvergedReason.CONVERGED_ITS:  # PETSc has tested nothing
            residual = self._ksp.buildResidual()
            relative = residual.norm() / (self._load.norm() or 1)
            residual.destroy()
            if not relative <= max(self._ksp.rtol, 1e-8):
                return f"the relative residual is {relative:.1e}"
        return None


def loose_tolerances() -> list[str]:
    """The user's options that may stop a solve before it is as accurate as the default."""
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
    """The end of PETSc's message, without its stack."""
    return str(error).splitlines()[-1].partition("] ")[2] or str(error)
