"""Multi-index Monte Carlo finite elements for diffusion with a random coefficient."""

from mifem_dolfinx.api import estimate, forward, load_problem
from mifem_dolfinx.errors import InputError, SolverError
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.covariance import Covariance
from mifem_dolfinx.problem.definition import Problem
from mifem_dolfinx.problem.quantities import Flux, PointValue
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.sampling.model import Model
from mifem_dolfinx.version import __version__

__all__ = [
    "Coefficient",
    "Covariance",
    "Flux",
    "InputError",
    "Model",
    "PointValue",
    "Problem",
    "Result",
    "SolverError",
    "__version__",
    "estimate",
    "forward",
    "load_problem",
]
