"""Runs on some of the ranks, while the others never load the package or PETSc."""

import json

import pytest

import mifem_dolfinx as mifem

# A rank that waits for one that never comes is killed by the alarm.
PRELUDE = """
import json, signal, sys, time
from mpi4py import MPI
signal.alarm(200)
world = MPI.COMM_WORLD
def mean(comm, **keywords):
    import mifem_dolfinx as mifem
    result = mifem.estimate(mifem.load_problem("square"), comm=comm, **keywords)
    assert result.ranks == comm.size
    return result.quantities["G"].mean
def report(value):
    arrival = world.Ibarrier()
    while not arrival.Test():
        time.sleep(0.01)
    values = world.gather(value)
    if world.rank == 0:
        print(json.dumps(values))
"""
OWN_USE_OF_PETSC = """
import dolfinx.fem.petsc
from petsc4py import PETSc
for comm in (world, PETSc.COMM_WORLD, None):
    vector = PETSc.Vec().createMPI((1, None), comm=comm)
    vector.set(1)
    assert vector.sum() == world.size
    vector.destroy()
space = dolfinx.fem.functionspace(dolfinx.mesh.create_unit_square(world, 4, 4), ("P", 1))
function = dolfinx.fem.Function(space)
assert function.x.petsc_vec.getSize() == 25
"""


@pytest.fixture
def reports(python):
    def run(script, ranks):
        process = python("-m", "mpi4py", "-c", PRELUDE + script, ranks=ranks)
        assert process.returncode == 0, process.stderr
        return json.loads(process.stdout)

    return run


def alone(**keywords):
    return mifem.estimate(mifem.load_problem("square"), **keywords).quantities["G"].mean


def test_a_run_needs_no_rank_outside_its_communicator(reports):
    script = """
comm = world.Split(0 if world.rank else MPI.UNDEFINED)
if comm:
    report([mean(comm, N=2, solver="petsc"), mean(comm, N=2)])
else:
    report([name for name in ("mifem_dolfinx", "petsc4py") if name in sys.modules])
"""
    expected = [alone(N=2, solver="petsc"), alone(N=2)]
    assert reports(script, 3) == [[], expected, expected]


@pytest.mark.slow
def test_a_communicator_can_split_a_level_and_write_a_folder(reports, tmp_path):
    plan = {"level": 7, "terms": 2, "samples": 2}
    script = f"""
comm = world.Split(0 if world.rank else MPI.UNDEFINED)
report(mean(comm, ranks_per_solve=2, output={str(tmp_path)!r}, **{plan}) if comm else None)
"""
    outsider, *means = reports(script, 3)
    assert outsider is None
    assert means == [pytest.approx(alone(**plan), rel=1e-8)] * 2
    assert json.loads((tmp_path / "result.json").read_text())["ranks"] == 2


@pytest.mark.slow
def test_disjoint_communicators_run_at_once_and_others_later(reports):
    script = """
first = mean(world.Split(world.rank // 2), N=2, solver="petsc", seed=world.rank // 2)
second = mean(world.Split(min(world.rank, 1)), N=2, solver="petsc")
report([first, second, mean(world, N=2, solver="petsc")])
"""
    zero, one = (alone(N=2, solver="petsc", seed=seed) for seed in (0, 1))
    assert reports(script + OWN_USE_OF_PETSC, 3) == [[zero] * 3, [zero] * 3, [one, zero, zero]]


@pytest.mark.slow
def test_one_rank_can_load_a_problem_and_solve_it_alone(reports):
    script = """
values = None
if world.rank == 1:
    import mifem_dolfinx as mifem
    problem = mifem.load_problem("lshape")
    values = [mifem.forward(problem, 1, 2, solver=s)([0.3, 0.6])[0] for s in ("batched", "petsc")]
report(values)
"""
    expected = mifem.forward(mifem.load_problem("lshape"), 1, 2)([0.3, 0.6])[0]
    assert reports(script, 2) == [None, [pytest.approx(expected, rel=1e-8)] * 2]


@pytest.mark.slow
def test_one_rank_can_work_alone_before_all_do(reports):
    script = """
import mifem_dolfinx as mifem
problem = mifem.load_problem("square")
if world.rank == 0:
    mean(MPI.COMM_SELF, N=1)
"""
    script += OWN_USE_OF_PETSC + 'report(mean(world, N=2, solver="petsc"))'
    assert reports(script, 2) == [alone(N=2, solver="petsc")] * 2


@pytest.mark.slow
def test_the_command_starts_petsc_on_all_ranks(cli):
    process = cli("-N 1 --solver petsc", ranks=2, PETSC_OPTIONS="-log_view")
    assert process.returncode == 0, process.stderr
    assert process.stderr.count("with 2 process") == 1  # the heading of PETSc's one log
