import json
import os
import pty
import re
import subprocess
import sys
from contextlib import suppress

import pytest

import mifem_dolfinx as mifem
from benchmarks.faults import without_clocks
from benchmarks.references import REFERENCES


def test_the_default_run_prints_a_table_and_the_estimate(cli, tmp_path):
    process = cli("", cwd=tmp_path)
    assert process.returncode == 0, process.stderr
    mean, error = map(float, re.search(r"E\[G\] = (\S+) ± (\S+)", process.stdout).groups())
    assert abs(mean - REFERENCES["square"]["G"].mean) <= error < 1e-3 * mean
    assert re.search(r"^0 +0 +1 +8 +1 +262144 +batched", process.stdout, re.MULTILINE)
    assert re.match(r"square: \d+ %", process.stderr)
    assert "\x1b" not in process.stdout + process.stderr
    assert list(tmp_path.iterdir()) == []


def test_json_is_the_python_result_and_nothing_else(cli):
    process = cli("lshape -N 3 --solver petsc --json", PETSC_OPTIONS="-mifem_ksp_view -log_view")
    printed = json.loads(process.stdout)
    result = mifem.estimate(mifem.load_problem("lshape"), N=3, solver="petsc")
    assert without_clocks(printed) == without_clocks(result.to_dict())
    assert (printed["format"], printed["problem"], printed["converged"]) == (1, "lshape", True)
    assert "type: cg" in process.stderr
    assert re.search("type: (gamg|hypre)", process.stderr)


@pytest.mark.slow
def test_every_petsc_object_is_destroyed(cli):
    process = cli("-N 3 --solver petsc", PETSC_OPTIONS="-log_view -log_view_memory")
    rows = re.findall(
        r"^ *(Krylov Solver|Matrix|Vector) +(\d+) +(\d+)", process.stderr, re.MULTILINE
    )
    assert len(rows) == 3
    assert all(created == destroyed for _, created, destroyed in rows)
    assert {kind: int(n) for kind, n, _ in rows}["Krylov Solver"] < 50  # for over 1,000 solves


@pytest.mark.parametrize(
    ("line", "ranks", "cause"),
    [
        ("--frobnicate", 1, "--frobnicate"),
        ("-N six", 3, "invalid int value: 'six'"),
        ("--solver lu", 1, "invalid choice"),
        ("--level 1", 1, "add --terms and --samples"),
        ("sqare", 2, "square, lshape"),
        ("-N 40", 3, "GB of memory"),
    ],
)
def test_bad_input_gets_status_2_and_one_message(cli, line, ranks, cause):
    process = cli(line, ranks=ranks)
    assert (process.returncode, process.stdout) == (2, "")
    (message,) = process.stderr.splitlines()
    assert cause in message


@pytest.mark.parametrize(
    ("flag", "limit"),
    [("--budget 1", "budget"), pytest.param("--max-memory 0.5", "memory", marks=pytest.mark.slow)],
)
def test_a_limit_gives_the_estimate_and_status_3(cli, flag, limit):
    process = cli(f"--rtol 1e-8 {flag} --json")
    result = json.loads(process.stdout)
    G = result["quantities"]["G"]
    assert (process.returncode, result["converged"], result["limit"]) == (3, False, limit)
    assert limit in process.stderr
    assert abs(G["mean"] - REFERENCES["square"]["G"].mean) <= G["error"]


def test_help_is_printed_once(cli):
    process = cli("--help", ranks=2)
    assert (process.returncode, process.stdout.count("usage:")) == (0, 1)


@pytest.mark.slow
def test_a_terminal_gets_a_progress_bar():
    ours, theirs = pty.openpty()
    command = [sys.executable, "-m", "mifem_dolfinx.run", "-N", "3", "--json"]
    environment = os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=theirs, env=environment
    ) as process:
        os.close(theirs)
        shown = b""
        with suppress(OSError):  # how a terminal says that its other end has closed
            while data := os.read(ours, 4096):
                shown += data
        os.close(ours)
        assert json.load(process.stdout)["converged"]
    assert "━" in shown.decode()


@pytest.mark.slow
def test_an_ascii_stream_still_gets_the_result(cli):
    process = cli("-N 2", PYTHONIOENCODING="ascii")
    assert re.search(r"E\[G\] = [\d.]+ \+/- [\d.]+", process.stdout), process.stderr


def test_the_help_waits_for_no_large_library(python):
    process = python("-X", "importtime", "-m", "mifem_dolfinx.run", "--help")
    imported = set(re.findall(r"\| +(\w+)$", process.stderr, re.MULTILINE))
    assert "mifem_dolfinx" in imported
    assert not imported & {"scipy", "numba", "dolfinx", "mpi4py", "matplotlib"}


def test_without_dolfinx_the_three_ways_to_get_it_are_named(python):
    script = """
import sys
sys.modules["dolfinx"] = None
from mifem_dolfinx.cli.main import main
sys.exit(main(["run"]))
"""
    process = python("-c", script)
    assert process.returncode == 1
    assert re.search("pip.*\n.*conda.*\n.*Docker", process.stderr)
    assert "Traceback" not in process.stderr
