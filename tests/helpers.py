"""A closed form, and small builders that several test files share."""

from contextlib import closing, contextmanager

from mpi4py import MPI

import gmsh
import numpy as np
from ufl import dx

import mifem_dolfinx as mifem
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.parallel.pool import Pool
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.report.progress import NoProgress
from mifem_dolfinx.sampling.samplers import SAMPLERS
from mifem_dolfinx.sampling.sampling import Sampling

SQUARE, LSHAPE, CUBE = map(mifem.load_problem, ("square", "lshape", "cube"))
UNIT = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 1, 1}; Mesh.MeshSizeMax = 0.3;\n'

# ∫ u for −Δu = 1 on the unit square, from its double sine series.
_odd = np.arange(1, 2000, 2.0)
TORSION = 64 / np.pi**6 * np.sum(1 / (np.outer(_odd, _odd) ** 2 * np.add.outer(_odd**2, _odd**2)))


def torsion_problem(mean, *modes, **changes):
    """f = 1 and G = ∫ u on the unit square, with the given fields as the expansion."""
    stated = {
        "mesh": SQUARE.mesh,
        "coefficient": mifem.Coefficient(mean=mean, modes=modes),
        "load": lambda v, on: v * dx,
        "quantities": {"G": lambda A, u, on: u * dx},
    }
    return mifem.Problem(**stated | changes)


def problem_file(folder, text, name="problem.toml"):
    (folder / name).write_text(text, encoding="utf-8")
    return mifem.load_problem(folder / name)


def saved(folder, script, version=4.1, binary=False):
    """Returns the path of the mesh that Gmsh saves for a script."""
    (folder / "source.geo").write_text(script + "\n")
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(folder / "source.geo"))
        gmsh.model.mesh.generate(3)
        gmsh.option.setNumber("Mesh.MshFileVersion", version)
        gmsh.option.setNumber("Mesh.Binary", binary)
        gmsh.write(str(folder / "saved.msh"))
    finally:
        gmsh.finalize()
    return folder / "saved.msh"


def meshed(folder, shape="Rectangle(1) = {0, 0, 0, 1, 1};", size=0.025):
    """Returns the script of a fine mesh, with the sides "left" and "right" at x = 0 and 1."""
    side = "Surface" if "Box" in shape else "Curve"
    (folder / "fine.geo").write_text(f"""SetFactory("OpenCASCADE"); {shape}
        Mesh.MeshSizeMax = {size}; e = 1e-5;
        Physical {side}("left") = {side} In BoundingBox{{-e, -9, -9, e, 9, 9}};
        Physical {side}("right") = {side} In BoundingBox{{1 - e, -9, -9, 2, 9, 9}};
    """)
    return folder / "fine.geo"


def lognormal(**covariance):
    return mifem.Coefficient(covariance=mifem.Covariance(**covariance), transform="exp")


def hierarchy_of(problem):
    with Ranks(MPI.COMM_SELF) as ranks:
        return build_hierarchy(problem, read_geometry(problem, ranks))


def values_on(problem, levels, points=((),), solver="batched"):
    """The quantities as (level, sample, quantity), by default for the mean coefficient alone."""
    with model_of(problem, solver) as model:
        return np.array([model.evaluate((level,), np.array(points)) for level in levels])


def model_of(problem, solver="batched", **keywords):
    return closing(FiniteElementModel(problem, hierarchy_of(problem), solver, **keywords))


@contextmanager
def sampling_of(model, sampler, seed=0):
    with Pool(MPI.COMM_SELF) as ranks:
        yield Sampling(model, SAMPLERS[sampler], seed, ranks, NoProgress())


def for_seeds(problem, count, **options):
    """A result for each seed, from levels that are built once."""
    with model_of(problem) as model:
        return [mifem.estimate(model, **options, seed=seed) for seed in range(count)]


def tallies_of(model, sampler, counts):
    with sampling_of(model, sampler) as sampling:
        sampling.extend(counts)
    return sampling.tallies


def slope(x, y):
    """The fitted exponent p in y ∝ x^p."""
    return np.polyfit(np.log(x), np.log(np.abs(y)), 1)[0]


@contextmanager
def adapted_model(problem, level):
    """The model of a run to a tolerance, with its levels chosen up to this one."""
    with Ranks(MPI.COMM_SELF) as ranks:
        hierarchy = build_hierarchy(problem, read_geometry(problem, ranks), adapt=True)
    with closing(FiniteElementModel(problem, hierarchy, degree=problem.degree)) as model:
        model.prepare(level, model.length, lambda work: work(), {}, lambda: None)
        yield model


def checkerboard(folder, contrast, deviation=0.3, size=0.25, **changes):
    """Four squares of two lognormal materials. By Keller's duality the outflow is √(A₁ A₂)."""
    corners = [(x, y) for y in (0, 0.5) for x in (0, 0.5)]
    squares = [
        f"Rectangle({n}) = {{{x}, {y}, 0, 0.5, 0.5}};" for n, (x, y) in enumerate(corners, 1)
    ]
    (folder / "board.geo").write_text(f"""SetFactory("OpenCASCADE"); {" ".join(squares)}
        Coherence; MeshSize{{:}} = {size}; e = 0.01;
        Physical Surface("black") = {{1, 4}}; Physical Surface("white") = {{2, 3}};
        Physical Curve("left") = Curve In BoundingBox{{-e, -e, -e, e, 2, e}};
        Physical Curve("right") = Curve In BoundingBox{{1 - e, -e, -e, 2, 2, e}};
    """)
    coefficient = mifem.Coefficient(
        mean=f"log({contrast}) * inside('black')",
        modes=[f"{deviation} * inside('{name}')" for name in ("black", "white") if deviation],
        law="normal",
        transform="exp",
    )
    return flow_problem(coefficient, mesh=folder / "board.geo", **changes)


def flow_problem(coefficient, **changes):
    """u = 1 on the left of the unit square and 0 on the right, with G the outflow."""
    stated = {
        "mesh": SQUARE.mesh,
        "coefficient": coefficient,
        "dirichlet": {"left": 1, "right": 0},
        "quantities": {"G": mifem.Flux("right")},
    }
    return mifem.Problem(**stated | changes)


def assert_holds(result, true, name="G"):
    """A bar of 95 % is missed now and then, and one with twice its sampling part next to never."""
    G = result.quantities[name]
    assert abs(G.mean - true) <= G.error + G.half_width
