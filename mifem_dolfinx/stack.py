"""Loads MPI, DOLFINx, PETSc and Gmsh, or says how to get them."""

from importlib import import_module

from mifem_dolfinx.process import handlers_kept


class MissingStackError(ImportError):
    """One of the libraries that `pip install .` leaves to the user is absent."""


def require_stack(*modules: str) -> None:
    # MPI has to be loaded first. PETSc's start is collective, so no rank may put it off.
    for module in modules or ("mpi4py.MPI", "dolfinx", "petsc4py.PETSc", "gmsh"):
        try:
            with handlers_kept():  # PETSc and MPICH take signals over when they start
                import_module(module)
        except (ImportError, OSError, RuntimeError) as error:
            raise MissingStackError(
                f"cannot load {module}: {error}\n"
                "DOLFINx 0.11 with MPI, PETSc and Gmsh comes in three ways:\n"
                '  pip     pip install ".[wheels]" in a clone (Linux x86-64; Gmsh needs libGLU)\n'
                "  conda   conda install -c conda-forge fenics-dolfinx=0.11 mpich python-gmsh\n"
                "  Docker  the image ghcr.io/fenics/dolfinx/dolfinx:v0.11.0"
            ) from error
