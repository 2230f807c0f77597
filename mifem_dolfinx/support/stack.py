"""Loads MPI, DOLFINx, PETSc and Gmsh, or says how to get them."""

import atexit
import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module

from mifem_dolfinx.support.process import handlers_kept

# The variables in which launchers give the number of processes, and each one's rank.
LAUNCHERS = {
    "Open MPI's mpirun": ("OMPI_COMM_WORLD_SIZE", "OMPI_COMM_WORLD_RANK"),
    "MVAPICH's mpirun": ("MV2_COMM_WORLD_SIZE", "MV2_COMM_WORLD_RANK"),
    "an mpirun": ("PMI_SIZE", "PMI_RANK"),
    "srun": ("SLURM_STEP_NUM_TASKS", "SLURM_PROCID"),
}
_PETSC = "petsc4py.PETSc"
_DESCRIBE_MPI = """import mpi4py
mpi4py.rc.initialize = False
from mpi4py import MPI
print(MPI.Get_library_version())"""


class MissingStackError(ImportError):
    """One of the libraries that `pip install .` leaves to the user is absent."""


def require_stack(*modules: str, whole_world: bool = True) -> None:
    """Imports the modules, by default the whole stack, or raises `MissingStackError`.

    PETSc's usual start is collective on `MPI.COMM_WORLD`. Unless the `whole_world` makes this call,
    PETSc is therefore started on each process by itself.
    """
    # MPI has to be loaded first, and PETSc before DOLFINx, whose import would start it.
    for module in modules or ("mpi4py.MPI", _PETSC, "dolfinx", "gmsh"):
        try:
            # PETSc and MPICH take signals over when they start.
            with handlers_kept(), _foreign_launcher_hidden():
                if module == _PETSC and not whole_world:
                    _start_petsc_alone()
                import_module(module)
        except (ImportError, OSError, RuntimeError) as error:
            raise MissingStackError(
                f"cannot load {module}: {error}\n"
                "DOLFINx 0.11 with MPI, PETSc and Gmsh comes in three ways:\n"
                '  pip     pip install ".[wheels]" in a clone (Linux x86-64; Gmsh needs libGLU)\n'
                "  conda   conda install -c conda-forge fenics-dolfinx=0.11 mpich python-gmsh\n"
                "  Docker  the image ghcr.io/fenics/dolfinx/dolfinx:v0.11.0"
            ) from error


def _start_petsc_alone() -> None:
    """Starts PETSc without the other ranks, unless it is running. It then also ends without them.

    Its objects can still live on any communicator. petsc4py's names for the world are set back to
    all ranks, so that the caller's own use of them keeps its meaning.
    """
    from mpi4py import MPI

    if _PETSC in sys.modules or MPI.COMM_WORLD.size == 1:
        return
    import petsc4py

    petsc4py.init(comm=MPI.COMM_SELF)
    petsc = import_module(_PETSC)

    def name_as_world(comm: object) -> None:
        vars(petsc)["COMM_WORLD"] = comm
        petsc.Sys.setDefaultComm(comm)

    # petsc4py's own exit handler, which runs after this one, is collective on what it calls world.
    atexit.register(name_as_world, petsc.COMM_WORLD)
    name_as_world(petsc.Comm(MPI.COMM_WORLD))


@contextmanager
def _foreign_launcher_hidden() -> Iterator[None]:
    """Hides a launcher's PMIx variables during the block, if the MPI library lacks PMIx.

    An MPICH without PMIx aborts under a launcher that uses it, such as Open MPI's. With the
    variables hidden it starts as a single process, and the run can be refused with an explanation.
    """
    names = [name for name in os.environ if name.startswith(("PMIX_", "PRTE_"))]
    launched = any(size in os.environ for size, _ in LAUNCHERS.values())
    foreign = names and launched and "mpi4py.MPI" not in sys.modules and _lacks_pmix()
    hidden = {name: os.environ.pop(name) for name in names} if foreign else {}
    try:
        yield
    finally:
        os.environ.update(hidden)


def _lacks_pmix() -> bool:
    """Tells whether the MPI library is an MPICH that was built without PMIx.

    A subprocess finds out, since this process would start MPI by loading the library.
    """
    answer = subprocess.run([sys.executable, "-c", _DESCRIBE_MPI], capture_output=True, check=False)
    return b"MPICH configure" in answer.stdout and b"pmix" not in answer.stdout.lower()
