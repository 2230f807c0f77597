"""The reference solver: DOLFINx assembles each sample, and PETSc solves it by CG with AMG."""

from collections.abc import Iterator
from contextlib import contextmanager

from mpi4py import MPI

import dolfinx.fem.petsc
import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from mifem_dolfinx.arrays import Floats
from mifem_dolfinx.errors import InputError, SampleError
from mifem_dolfinx.solve.discretisation import NOT_POSITIVE, Discretisation

PREFIX = "mifem_"
RTOL = 1e-11  # on the preconditioned residual, which keeps G within 1e-9
_MAX_ITERATIONS = 1000


class PetscSolver:
    """Holds one matrix, one KSP and two vectors for all samples of a level.

    The preconditioner is set up once, for the mean coefficient. That is faster than a set-up per
    sample, and a sample's result does not depend on the samples that came before it.
    """

    def __init__(self, level: Discretisation) -> None:
        self._level = level
        self._form = level.bilinear(level.space)
        self._boundary = [fem.dirichletbc(0.0, level.fixed, level.space)]
        self._matrix = dolfinx.fem.petsc.create_matrix(self._form)
        self._assemble(level.table(0)[0])
        self._mean = self._matrix.copy()
        self._mean.setOption(PETSc.Mat.Option.SPD, True)
        self._u, self._load = self._matrix.createVecs()
        self._load.array[:] = level.load
        self._ksp = PETSc.KSP().create(MPI.COMM_SELF)
        try:
            self._configure()
        except PETSc.Error as error:
            self.close()
            raise InputError(f"PETSc rejects the options for {PREFIX}: {_cause(error)}") from None

    def solve(self, factors: Floats) -> Floats:
        table = self._level.table(factors.shape[1])
        values = np.empty((len(self._level.quantities), len(factors)))
        for row, sample in enumerate(factors):
            coefficient = table[0] + sample @ table[1:]
            if not 0 < coefficient.min() <= coefficient.max() < np.inf:
                raise SampleError(row, NOT_POSITIVE)
            self._assemble(coefficient)
            self._u.zeroEntries()  # even if the options ask for a non-zero initial guess
            self._ksp.solve(self._load, self._u)
            if failure := self._failure():
                raise SampleError(row, f"PETSc did not converge: {failure}")
            values[:, row] = self._level.quantities @ self._u.array_r
        return values

    def close(self) -> None:
        for owned in (self._ksp, self._matrix, self._mean, self._u, self._load):
            owned.destroy()

    def _configure(self) -> None:
        ksp = self._ksp
        ksp.setOptionsPrefix(PREFIX)
        ksp.setType("cg")
        ksp.setTolerances(rtol=RTOL, atol=0, max_it=_MAX_ITERATIONS)
        ksp.pc.setType("hypre" if PETSc.Sys.hasExternalPackage("hypre") else "gamg")
        ksp.setOperators(self._matrix, self._mean)
        with _default_option("pc_use_amat", "false"):  # smooth with the mean, not the sample
            ksp.setFromOptions()
        if ksp.getType() in ("preonly", "none"):  # a direct solve has to factorise the sample
            ksp.setOperators(self._matrix, self._matrix)
        ksp.setUp()

    def _assemble(self, coefficient: Floats) -> None:
        self._level.set_coefficient(coefficient)
        self._matrix.zeroEntries()
        dolfinx.fem.petsc.assemble_matrix(self._matrix, self._form, bcs=self._boundary)
        self._matrix.assemble()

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
def _default_option(name: str, value: str) -> Iterator[None]:
    """Sets an option that the user has not set, and takes it back afterwards."""
    options = PETSc.Options(PREFIX)
    if name in options:
        yield
        return
    options[name] = value
    try:
        yield
    finally:
        del options[name]


def _cause(error: PETSc.Error) -> str:
    """The end of PETSc's message, without its stack."""
    return str(error).splitlines()[-1].partition("] ")[2] or str(error)
