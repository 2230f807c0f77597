"""The caches survive a kill, damage, another processor and a missing home."""

import json
import shutil
from pathlib import Path
from time import sleep
from uuid import uuid4

import numpy as np
import pytest

from benchmarks.faults import kill, start
from mifem_dolfinx.support.cache import cache_directory, stored

TESTS = Path(__file__).parents[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "compiling"),
    [
        ("-N 0 --solver petsc", "forms/*/*.c"),
        ("-N 2", "kernels-*/*/*.nbc"),
    ],
)
def test_a_compile_that_is_killed_does_not_block_the_next_run(
    cli, tmp_path, monkeypatch, line, compiling
):
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    process = start(line, 1)
    while process.poll() is None and not list(tmp_path.glob(f"mifem_dolfinx/{compiling}")):
        sleep(0.005)
    assert kill(process)
    again = cli(line)
    assert again.returncode == 0, again.stderr


def test_a_damaged_array_in_the_cache_is_computed_again():
    key, arrays = f"test-{uuid4()}", [np.arange(1000.0)]
    stored(key, lambda: arrays)
    assert np.array_equal(stored(key, list), arrays)
    data = (path := cache_directory() / "arrays" / f"{key}.npz").read_bytes()
    for damaged in (data[:4000], data[:4000] + bytes([data[4000] ^ 1]) + data[4001:]):
        path.write_bytes(damaged)
        assert np.array_equal(stored(key, lambda: arrays), arrays)
    path.unlink()


@pytest.mark.slow
def test_the_kernels_run_on_a_processor_without_vector_extensions(cli, tmp_path):
    line = "darcy --level 5 --terms 8 --samples 8 --json"
    plain = cli(line, NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES="", XDG_CACHE_HOME=tmp_path)
    found, expected = (json.loads(p.stdout)["indices"][0] for p in (plain, cli(line)))
    assert found["solver"] == "batched"
    assert found["mean"] == pytest.approx(expected["mean"], rel=1e-9)


@pytest.mark.slow
def test_a_run_needs_no_home_and_writes_nothing_where_it_is_installed(cli, tmp_path):
    # A file in the way stops even root, whom permissions do not.
    (home := tmp_path / "home").touch()
    package = tmp_path / "site" / "mifem_dolfinx"
    shutil.copytree(TESTS.parent / "mifem_dolfinx", package)
    shutil.copytree(TESTS.parent / "meshes", package / "meshes")
    before = set(package.rglob("*"))
    process = cli(
        f"-N 0 --solver petsc --output {tmp_path / 'out'}",
        cwd=package.parent,
        HOME=home,
        XDG_CACHE_HOME="",
        XDG_CONFIG_HOME="",
        PYTHONDONTWRITEBYTECODE=1,
    )
    assert process.returncode == 0, process.stderr
    assert all(line.startswith("square: ") for line in process.stderr.splitlines())
    assert set(package.rglob("*")) == before
