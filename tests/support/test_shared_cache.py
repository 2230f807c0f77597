"""Ranks share a cold cache whatever `flock` does, after a kill, and on two kinds of processor."""

import errno
import json
import signal
import sys
from collections import Counter
from pathlib import Path

import pytest

from benchmarks.faults import without_clocks

SCRIPT = Path(__file__).with_name("cold_cache.py")
CASES = ["ENOLCK", "ENOSYS", "ENOTSUPP", "held", "one-node", "killed"]

# Python runs this at its start. The launchers of MPICH and Open MPI name the rank differently.
TWO_PROCESSORS = """import os
if "2" in (os.getenv("PMI_RANK"), os.getenv("PMIX_RANK")):
    os.environ.update(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="")
"""
BROKEN_FLOCK = """import fcntl, os
def flock(descriptor, operation):
    if number := {number}:
        raise OSError(number, os.strerror(number))
fcntl.flock = flock
"""


def starting_with(code, folder):
    """Returns the environment in which each Python process first runs some code."""
    (folder / "sitecustomize.py").write_text(code)
    return {"PYTHONPATH": f"{folder}:{SCRIPT.parents[2]}"}


def assert_right(ranks):
    """Checks that each rank has its own processor's kernels, and that all have the same array."""
    for number, rank in enumerate(ranks):
        is_generic = number == 2
        assert rank["kernel"] == [[6, is_generic], [0.5, is_generic]]
        assert rank["length"] == pytest.approx(3)
        assert rank["array"] == ranks[0]["array"]
        assert rank["overlay"] == ranks[0]["overlay"] != "None" or sys.platform != "linux"


def test_three_ranks_build_each_entry_once_for_each_processor(python, tmp_path, subtests):
    # This process dies while it builds an array, a kernel and a form, each inside the one before.
    killed = python(SCRIPT, tmp_path, "killed", **starting_with("", tmp_path))
    assert killed.returncode == -signal.SIGKILL, killed.stderr
    assert list(tmp_path.glob("killed/**/*.c"))

    # All cases share one start of the ranks, which costs more than any of them.
    process = python(SCRIPT, tmp_path, *CASES, ranks=3, **starting_with(TWO_PROCESSORS, tmp_path))
    assert process.returncode == 0, process.stderr
    for case in CASES:
        with subtests.test(case):
            ranks = json.loads(process.stdout)[case]
            assert_right(ranks)
            built = Counter(what for rank in ranks for what in rank["built"])
            assert built == {"kernel": 4, "form": 1, "array": 1}  # two signatures, two processors
            assert not list(tmp_path.glob(f"{case}/*/*.claim"))


@pytest.mark.slow
def test_three_ranks_that_all_build_at_once_agree(python, tmp_path):
    environment = starting_with(TWO_PROCESSORS, tmp_path)
    process = python(SCRIPT, tmp_path, "unclaimed", ranks=3, **environment)
    assert process.returncode == 0, process.stderr
    ranks = json.loads(process.stdout)["unclaimed"]
    assert all({"form", "array"} <= set(rank["built"]) for rank in ranks)
    assert_right(ranks)
    assert not list(tmp_path.glob("unclaimed/*/*.partial"))


@pytest.mark.slow
@pytest.mark.parametrize("error", [errno.ENOLCK, 0], ids=["ENOLCK", "one-node"])
def test_a_whole_run_from_a_cold_cache_needs_no_flock(cli, tmp_path, error):
    code = BROKEN_FLOCK.format(number=error)
    line = "-N 3 --json"
    cold = cli(line, ranks=3, XDG_CACHE_HOME=tmp_path, **starting_with(code, tmp_path))
    assert cold.returncode == 0, cold.stderr
    warm = cli(line, ranks=3, XDG_CACHE_HOME=tmp_path, **starting_with(code, tmp_path))
    assert "compiling" in cold.stderr
    assert "compiling" not in warm.stderr
    results = [without_clocks(json.loads(process.stdout)) for process in (cold, warm, cli(line))]
    assert results[0] == results[1] == results[2]
