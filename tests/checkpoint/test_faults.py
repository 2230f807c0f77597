"""Real processes that are killed or signalled."""

import json
import signal
from time import monotonic, sleep

from mpi4py import MPI

import psutil
import pytest

import mifem_dolfinx as mifem
from benchmarks.faults import kill, start, without_clocks
from benchmarks.references import REFERENCES
from mifem_dolfinx.checkpoint import archive
from mifem_dolfinx.commands import context

ENDLESS = "--level 2 --terms 4 --samples 10000000000"


def wait_for_samples(process, folder, more_than=0):
    """Until a checkpoint has so many. Gives their number."""
    deadline = monotonic() + 200
    while process.poll() is None and monotonic() < deadline:
        try:
            contents = archive.read(folder / "checkpoint.zip")
            accounts = [*contents.plain.tallies.values(), *contents.tailored.tallies.values()]
        except archive.DamagedError:  # not there yet
            accounts = []
        if (stored := sum(max([0, *a.reached, *a.begun]) for a in accounts)) > more_than:
            return stored
        sleep(0.02)
    kill(process)
    pytest.fail("the run ended or hung before it had stored samples")


@pytest.mark.slow
def test_a_run_that_is_killed_twice_ends_with_the_same_bits_on_other_ranks(cli, tmp_path):
    line, stored = "--rtol 5e-5 --sampler plain --json", 0
    for ranks in (2, 1):
        process = start(f"{line} --output {tmp_path}", ranks)
        stored = wait_for_samples(process, tmp_path, stored)
        assert kill(process)
    resumed = json.loads(cli(f"{line} --output {tmp_path}", ranks=3).stdout)
    assert resumed["reused"] >= stored
    assert without_clocks(resumed) == without_clocks(json.loads(cli(line, ranks=2).stdout))


@pytest.mark.parametrize(
    ("name", "ranks", "line"),
    [
        ("SIGTERM", 2, "-N 8"),
        pytest.param("SIGUSR1", 1, "--rtol 1e-6 --sampler plain", marks=pytest.mark.slow),
        pytest.param("SIGINT", 2, ENDLESS, marks=pytest.mark.slow),
    ],
)
def test_a_signal_saves_and_gives_the_estimate_so_far(tmp_path, name, ranks, line):
    if ranks > 1 and MPI.get_vendor()[0] == "Open MPI":
        name = "SIGUSR1"  # its mpirun answers the others by ending the job
    process = start(f"{line} --json --output {tmp_path}", ranks)
    stored = wait_for_samples(process, tmp_path)
    process.send_signal(getattr(signal, name))
    stdout, stderr = process.communicate(timeout=100)
    result = json.loads(stdout[stdout.index("{") :])  # mpirun tells of a Ctrl-C there
    assert (result["converged"], result["limit"]) == (False, "signal"), stderr
    assert process.returncode == 3
    assert result == json.loads((tmp_path / "result.json").read_text())
    assert sum(index["samples"] for index in result["indices"]) > stored / 2
    G = result["quantities"]["G"]
    assert abs(G["mean"] - REFERENCES["square"]["G"].mean) <= 2 * (G["error"] or 2e-4)


@pytest.fixture
def endless_meshing(tmp_path):
    square = 'SetFactory("OpenCASCADE"); Rectangle(1) = {0, 0, 0, 500, 500};'
    (tmp_path / "mm.geo").write_text(square + "Mesh.MeshSizeMax = 0.3;")
    (tmp_path / "mm.toml").write_text(
        'mesh.file = "mm.geo"\ncoefficient.mean = 1\nquantities.G.integral = "u"'
    )
    return tmp_path / "mm.toml"


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "ranks", "status"),
    [
        ("SIGINT", 1, 1),
        ("SIGKILL", 1, -signal.SIGKILL),
        ("SIGUSR1", 2, 1),
    ],
)
def test_a_signal_ends_a_long_meshing_and_leaves_no_process(endless_meshing, name, ranks, status):
    process = start(str(endless_meshing), ranks)
    try:
        assert any("MeshSizeMax in the right unit" in line for line in process.stderr)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(getattr(signal, name))
        if name == "SIGINT":  # A second one cuts the grace period short.
            sleep(1.2)
            process.send_signal(signal.SIGINT)
        assert process.wait(timeout=15) == status
        assert status < 0 or f"{name} stopped the run" in process.stderr.read()
        deadline = monotonic() + 5
        while any(map(is_running, children)) and monotonic() < deadline:
            sleep(0.02)
        assert children
        assert not any(map(is_running, children))
    finally:
        kill(process)


def is_running(process):
    try:
        return process.status() != psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return False


def test_a_budget_ends_a_long_meshing(endless_meshing, monkeypatch):
    monkeypatch.setattr(context, "_LEAST_MESHING_SECONDS", 0)
    problem, begun = mifem.load_problem(endless_meshing), monotonic()
    with pytest.raises(mifem.InputError, match="the budget ran out while Gmsh was"):
        mifem.estimate(problem, budget=0.5)
    assert monotonic() - begun < 5


@pytest.mark.slow
def test_a_folder_is_refused_while_its_run_lives_and_no_longer(cli, tmp_path):
    process = start(f"{ENDLESS} --output {tmp_path}", 1)
    wait_for_samples(process, tmp_path)
    short = f"--level 2 --terms 4 --samples 8 --output {tmp_path}"
    refused = cli(short)
    assert kill(process)
    assert (refused.returncode, "in use by another run" in refused.stderr) == (2, True)
    assert cli(short).returncode == 0


@pytest.mark.slow
def test_a_signal_on_one_rank_ends_a_long_solve_and_reaches_the_callers_handlers(python, tmp_path):
    script = f"""
import os, signal, sys, threading, time
from mpi4py import MPI
import mifem_dolfinx as mifem
class Stuck(mifem.Model):
    def cost(self, level, terms):
        return 1.0
    def evaluate(self, level, points):
        self.calls += 1
        if self.calls > 6 and MPI.COMM_WORLD.rank == 1:
            threading.Timer(0.1, os.kill, (os.getpid(), signal.SIGTERM)).start()
            time.sleep(1000)
        time.sleep(0.01)
        return points[:, 0]
Stuck.calls, seen = 0, []
signal.signal(signal.SIGTERM, lambda number, frame: seen.append(number))
result = mifem.estimate(Stuck(), level=0, terms=1, samples=10**6, output={str(tmp_path)!r})
sys.stdout.write(f"{{result.limit}} {{seen}}\\n")
"""
    process = python("-c", script, ranks=2)
    assert process.stdout.splitlines() == ["signal [15]"] * 2, process.stderr


@pytest.mark.slow
def test_the_root_saves_what_others_draw_while_it_is_in_a_long_solve(python, tmp_path):
    script = f"""
import pathlib, time
from mpi4py import MPI
import mifem_dolfinx as mifem
from mifem_dolfinx.checkpoint import archive
class Uneven(mifem.Model):
    def cost(self, level, terms):
        return 1.0
    def evaluate(self, level, points):
        self.calls += 1
        while self.calls == 2 and MPI.COMM_WORLD.rank == 0:  # the first call recognises the model
            time.sleep(0.1)
            accounts = archive.read(pathlib.Path({str(tmp_path)!r}, "checkpoint.zip")).plain.tallies
            self.calls += any(sum(a.begun) + len(a.early) == 49 for a in accounts.values())
        return points[:, 0]
Uneven.calls = 0
assert mifem.estimate(Uneven(), level=0, terms=1, samples=50, output={str(tmp_path)!r}).converged
"""
    process = python("-c", script, ranks=2)
    assert process.returncode == 0, process.stderr
