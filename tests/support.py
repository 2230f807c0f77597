"""A closed form, and small builders that several test files share."""

from contextlib import closing, contextmanager
from dataclasses import replace

from mpi4py import MPI

import numpy as np
from ufl import dx

from mifem_dolfinx.estimator.samplers import SAMPLERS
from mifem_dolfinx.estimator.sampling import Sampling
from mifem_dolfinx.mesh.geometry import triangulate
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.problem.builtin import SQUARE
from mifem_dolfinx.problem.expansion import Expansion
from mifem_dolfinx.report.progress import Silence
from mifem_dolfinx.solve.model import FiniteElementModel

# ∫ u for −Δu = 1 on the unit square, from its double sine series.
_odd = np.arange(1, 2000, 2.0)
TORSION = 64 / np.pi**6 * np.sum(1 / (np.outer(_odd, _odd) ** 2 * np.add.outer(_odd**2, _odd**2)))


def constant(value):
    return lambda x: np.full_like(x[0], value)


def torsion_problem(mean, *modes):
    """f = 1 and G = ∫ u on the unit square, with the given fields as the expansion."""
    return replace(
        SQUARE,
        name="torsion",
        expansion=Expansion(mean, lambda j: modes[j - 1], length=len(modes)),
        load=lambda v, domain: v * dx,
        quantities={"G": lambda u, domain: u * dx},
        schedules={},
    )


def hierarchy_of(problem):
    return Hierarchy(triangulate(problem.geometry), problem.grading)


def model_of(problem, solver="batched"):
    return closing(FiniteElementModel(problem, hierarchy_of(problem), solver))


@contextmanager
def sampling_of(model, sampler):
    with Ranks(MPI.COMM_SELF) as ranks:
        yield Sampling(model, SAMPLERS[sampler], 0, ranks, Silence())


def tallies_of(model, sampler, counts):
    with sampling_of(model, sampler) as sampling:
        sampling.extend(counts)
    return sampling.tallies


def slope(x, y):
    """The fitted exponent p in y ∝ x^p."""
    return np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0]


def without_clocks(result):
    """A result's dictionary, without what may differ between two runs."""
    indices = [index | {"seconds": None} for index in result["indices"]]
    return result | {"indices": indices, "seconds": None, "ranks": None}
