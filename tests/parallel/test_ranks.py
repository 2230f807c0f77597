import json
from pathlib import Path

import pytest

from benchmarks.faults import without_clocks

TESTS = Path(__file__).parents[1]


def result_of(process):
    assert process.returncode == 0, process.stderr
    return json.loads(process.stdout)


@pytest.mark.parametrize("size", [2, pytest.param(3, marks=pytest.mark.slow)])
def test_any_number_of_ranks_gives_the_same_bits(python, size):
    script = """
import json
from helpers import *
import dolfinx
point = {"u": mifem.PointValue([0.3, 0.4])}
heavy_tail = mifem.Coefficient(modes=[2], law="normal", transform="exp")
conductor = mifem.Coefficient(mean="1 + 1e12 * (abs(x - 0.5) < 0.25)", modes=[1])
fine = dolfinx.mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
runs = [
    mifem.estimate(SQUARE, N=4),
    mifem.estimate(LSHAPE, N=3, sampler="plain", solver="petsc", seed=7),
    mifem.estimate(SQUARE, level=5, terms=3, samples=301),
    mifem.estimate(SQUARE, level=1, terms=2, samples=2),
    mifem.estimate(SQUARE, rtol=3e-3, seed=3),
    mifem.estimate(SQUARE, rtol=3e-3, sampler="lattice"),
    mifem.estimate(SQUARE, N=2, sampler="interlaced"),
    mifem.estimate(LSHAPE, rtol=2e-2, method="mlmc", sampler="plain"),
    mifem.estimate(mifem.load_problem("darcy"), N=1),
    mifem.estimate(mifem.load_problem("flowcell"), rtol=2e-2),
    mifem.estimate(torsion_problem(1, 1, mesh=LSHAPE.mesh, refinement="remesh"), N=2),
    mifem.estimate(torsion_problem(1, "x", quantities=point), rtol=3e-3),
    mifem.estimate(flow_problem(heavy_tail), rtol=0.1),
    mifem.estimate(flow_problem(conductor), N=2),
    mifem.estimate(torsion_problem(1, "x", mesh=fine), rtol=3e-3),
]
if MPI.COMM_WORLD.rank == 0:
    print(json.dumps([run.to_dict() for run in runs]))
"""
    found = (result_of(python("-c", script, ranks=ranks, cwd=TESTS)) for ranks in (1, size))
    for one, many in zip(*found, strict=True):
        assert (one["ranks"], many["ranks"]) == (1, size)
        assert without_clocks(one) == without_clocks(many)


@pytest.mark.slow
def test_eight_ranks_share_a_cold_cache(cli, tmp_path):
    process = cli("-N 5 --json", ranks=8, XDG_CACHE_HOME=tmp_path)
    cold = result_of(process)
    assert process.stderr.count("compiling") == 1
    assert list(tmp_path.glob("mifem_dolfinx/*.form/*.so"))
    assert list(tmp_path.glob("mifem_dolfinx/*.kernel/code"))
    assert without_clocks(cold) == without_clocks(result_of(cli("-N 5 --json")))


@pytest.mark.slow
def test_ranks_share_the_chunks_and_build_only_what_they_sample(python):
    script = """
from mpi4py import MPI
from helpers import *
from mifem_dolfinx.sampling.differences import single_solve
with Pool(MPI.COMM_WORLD) as ranks, model_of(SQUARE) as model:
    sampling = Sampling(model, SAMPLERS["plain"], 0, ranks, NoProgress())
    sampling.extend({single_solve((3,), 1): 1})
    sampling.extend({single_solve((2,), 1): 2_000_000})
    built = ranks.gather(lambda: sorted(level for level, in model.checksums()))
    if ranks.rank == 0:
        print(sorted(built))
"""
    assert result_of(python("-c", script, ranks=3, cwd=TESTS)) == [[2], [2], [2, 3]]


@pytest.mark.parametrize("failing_rank", [pytest.param(0, marks=pytest.mark.slow), 2])
def test_an_error_on_one_rank_reaches_all_and_stops_the_work(python, failing_rank):
    script = f"""
import sys
from mpi4py import MPI
from helpers import *
import mifem_dolfinx as mifem
class Unpicklable(Exception):
    def __init__(self, a, b):
        super().__init__(a)
def mode(x):
    if MPI.COMM_WORLD.rank == {failing_rank}:
        raise Unpicklable("the disk is on fire", 1)
    return x[0]
try:  # hours of work, unless it is called off
    mifem.estimate(torsion_problem(1, mode), level=3, terms=1, samples=10**10)
except Exception as error:
    sys.stdout.write(f"{{error}}\\n")
"""
    process = python("-c", script, ranks=3, cwd=TESTS)
    assert process.stdout.splitlines() == ["Unpicklable: the disk is on fire"] * 3, process.stderr


def test_a_failed_sample_gives_one_message_and_status_1(cli):
    line = "--level 3 --terms 2 --samples 4 --solver petsc"
    process = cli(line, ranks=3, PETSC_OPTIONS="-mifem_ksp_max_it 1")
    assert (process.returncode, process.stdout) == (1, "")
    assert process.stderr.count("sample 0 of index (3, 0) with seed 0: PETSc did not converge") == 1
    assert "Traceback" not in process.stderr


@pytest.mark.slow
def test_groups_of_ranks_can_run_separately(python):
    script = """
from mpi4py import MPI
import mifem_dolfinx as mifem
world = MPI.COMM_WORLD
result = mifem.estimate(mifem.load_problem("square"), N=3, comm=world.Split(world.rank // 2))
outcomes = world.gather([result.ranks, result.quantities["G"].mean])
if world.rank == 0:
    print(outcomes)
"""
    sizes, means = zip(*result_of(python("-c", script, ranks=3)), strict=True)
    assert sizes == (2, 2, 1)
    assert len(set(means)) == 1
