"""The PETSc set-ups that a sample is timed against.

They take this package's table of modes, its map from A to the matrix and its coarse spaces, so
they spend nothing on assembly. Each returns a function from the factors to u.
"""

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from mifem_dolfinx.solve.batched.assembly import system_map
from mifem_dolfinx.solve.batched.coarsening import prolongations

RTOL = 1e-10
_SMOOTHER = {
    "mg_levels_ksp_type": "richardson",
    "mg_levels_pc_type": "sor",
    "mg_levels_ksp_max_it": 1,
}
_CHOLESKY = {"pc_type": "cholesky", "pc_factor_mat_ordering_type": "nd"}
PRECONDITIONERS = {
    "Cholesky": _CHOLESKY,
    "MUMPS": {"pc_type": "cholesky", "pc_factor_mat_solver_type": "mumps"},
    "ICC": {"pc_type": "icc"},
    "GAMG": {"pc_type": "gamg", "pc_gamg_reuse_interpolation": True, **_SMOOTHER},
    "geometric multigrid": {"pc_type": "mg", "pc_mg_galerkin": "both", **_SMOOTHER},
}
if PETSc.Sys.hasExternalPackage("hypre"):
    PRECONDITIONERS["BoomerAMG"] = {"pc_type": "hypre"}
    PRECONDITIONERS["BoomerAMG with HMIS"] = {
        "pc_type": "hypre",
        "pc_hypre_boomeramg_coarsen_type": "HMIS",
        "pc_hypre_boomeramg_interp_type": "ext+i",
        "pc_hypre_boomeramg_P_max": 4,
    }


class Samples:
    def __init__(self, model, level, terms):
        forms = model.levels[(level,)].discretisation
        system, self._exponential = system_map(forms), model.inputs.own.exponential
        self._table = forms.coefficient.series.table(terms)[:, : terms + 1].copy()
        self._typical = np.append(forms.coefficient.typical(), 1)
        self._pattern = system.triangle.numbered().sorted_indices()
        self._fill, self._load = system.fill[self._pattern.data - 1], system.load
        self._coarse = prolongations(
            forms, model.hierarchy.interpolations(level), system, self._typical
        )
        self.size, self._dim = system.triangle.size, forms.mesh.dim

    def setups(self):
        """By name. A preconditioner is made for each sample, or once for the mean."""
        for name, options in PRECONDITIONERS.items():
            factorises = options["pc_type"] == "cholesky"
            if factorises and self.size > {2: 100_000, 3: 10_000}[self._dim]:
                continue
            if options["pc_type"] in ("mg", "gamg") and not self._coarse:
                continue
            yield name, self._sampler(options, of_mean=False, direct=factorises)
            yield f"{name} of the mean", self._sampler(options, of_mean=True, direct=False)

    def _sampler(self, options, of_mean, direct):
        entries, A = self._fill @ self._typical, self._typical.copy()
        K = _matrix(self._pattern, entries)
        K.setOption(PETSc.Mat.Option.SPD, True)
        ksp, database = PETSc.KSP().create(MPI.COMM_SELF), PETSc.Options("tuned_")
        ksp.setOptionsPrefix("tuned_")
        ksp.setType("preonly" if direct else "cg")
        ksp.setTolerances(rtol=RTOL)
        ksp.setOperators(K, K.copy() if of_mean else K)
        if options["pc_type"] == "mg":
            ksp.pc.setType("mg")
            ksp.pc.setMGLevels(len(self._coarse) + 1)
            for number, P in enumerate(reversed(self._coarse), 1):
                P = P.sorted_indices()
                ksp.pc.setMGInterpolation(number, _matrix(P, P.data))
        options = options | {"pc_use_amat": False}
        for key, value in options.items():
            database[key] = value
        ksp.setFromOptions()
        u, f = K.createVecs()
        f.array = self._load @ A
        ksp.solve(f, u)
        for key in options:
            del database[key]
        guess = u.copy()
        ksp.setInitialGuessNonzero(not direct)

        def sample(factors):
            np.dot(self._table, np.append(1, factors), out=A[:-1])
            if self._exponential:
                np.exp(A[:-1], out=A[:-1])
                f.array = self._load @ A
            entries[:] = self._fill @ A
            K.stateIncrease()
            guess.copy(u)
            ksp.solve(f, u)
            return u.array_r

        return sample


def _matrix(pattern, entries):
    indices = pattern.indptr.astype(PETSc.IntType), pattern.indices.astype(PETSc.IntType)
    return PETSc.Mat().createAIJWithArrays(pattern.shape, (*indices, entries), comm=MPI.COMM_SELF)
