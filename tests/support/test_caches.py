"""The caches survive a kill, a race, damage, another processor or user, and a missing home."""

import errno
import json
import os
import shutil
from contextlib import ExitStack, nullcontext
from itertools import count
from pathlib import Path
from tempfile import TemporaryDirectory
from time import sleep

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from llvmlite import binding

from benchmarks.faults import kill, start
from mifem_dolfinx.solve import forms
from mifem_dolfinx.support import cache
from mifem_dolfinx.support.cache import cache_directory, stored
from mifem_dolfinx.support.compiler import kernel

TESTS = Path(__file__).parents[1]
LARGE = np.zeros(200_000)  # Numba copies a global array into the code only up to a megabyte.


@pytest.fixture
def directory(tmp_path, monkeypatch):
    """The folder of an empty cache."""
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path))
    monkeypatch.setattr(cache, "_unshared", set())
    return cache_directory()


def double(x):
    return 2 * x


@pytest.mark.slow
@pytest.mark.parametrize(
    ("line", "compiling"),
    [
        ("-N 0 --solver petsc", "*.partial/*.c"),
        ("-N 2", "*.kernel.0.claim"),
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


def test_a_damaged_array_in_the_cache_is_computed_again(directory):
    arrays = [np.arange(1000.0), np.asfortranarray(np.eye(2, 3))]
    stored("a", lambda: arrays)
    data = (path := directory / "a.arrays" / "0.npy").read_bytes()
    for damage in (
        lambda: path.write_bytes(data[:4000]),
        lambda: path.write_bytes(data[:4000] + bytes([data[4000] ^ 1]) + data[4001:]),
        path.unlink,
        lambda: path.with_name("checksums.json").write_bytes(b""),
    ):
        damage()
        np.testing.assert_equal(stored("a", lambda: arrays), arrays)
        np.testing.assert_equal(found := stored("a", pytest.fail), arrays)
        assert found[1].flags.f_contiguous


def test_a_truncated_kernel_is_compiled_again(directory):
    assert kernel(double)(2) == 4
    (code,) = directory.glob("*.kernel/code")
    size = code.stat().st_size
    os.truncate(code, size // 2)
    assert kernel(double)(2) == 4
    assert code.stat().st_size > size // 2


def test_closures_that_capture_different_values_are_different_kernels(directory):
    def times(factor):
        return kernel(lambda x: factor * x)

    assert [times(factor)(1) for factor in (2, 3)] == [2, 3]


def test_a_kernel_that_holds_an_address_is_not_cached(directory):
    with pytest.raises(TypeError, match="address of a global"):
        kernel(lambda i: LARGE[i])(0)
    assert list(directory.iterdir()) == []


def test_a_form_is_compiled_again_if_truncated_and_for_another_processor(directory, monkeypatch):
    form = 1 * ufl.dx(mesh.create_interval(MPI.COMM_SELF, 2, [0, 3]))
    forms.compile_form(form)
    (library,) = directory.glob("*.form/*.so")
    data = library.read_bytes()
    library.unlink()  # This process has mapped the file, which therefore must not shrink.
    library.write_bytes(data[:1000])
    assert fem.assemble_scalar(forms.compile_form(form)) == pytest.approx(3)
    assert library.stat().st_size > 1000
    monkeypatch.setattr(binding, "get_host_cpu_name", lambda: "another")
    monkeypatch.setattr(forms, "host_kind", cache.host_kind.__wrapped__)
    forms.compile_form(form)
    assert len(list(directory.glob("*.form/*.so"))) == 2


@pytest.mark.parametrize("hidden", [0, 3], ids=["at once", "late, as on NFS"])
def test_the_loser_of_a_race_uses_the_arrays_of_the_winner(directory, monkeypatch, hidden):
    monkeypatch.setattr(cache, "claimed", lambda *_: nullcontext())
    is_sound, looks = cache._is_sound, count()

    def lose():
        stored("a", lambda: [np.array(1.0)])
        monkeypatch.setattr(cache, "_is_sound", lambda p: next(looks) >= hidden and is_sound(p))
        return [np.array(-1.0)]

    assert stored("a", lose) == stored("a", pytest.fail) == [1.0]
    assert [path.name for path in directory.iterdir()] == ["a.arrays"]


def test_the_least_recently_used_arrays_and_abandoned_work_are_removed(directory, monkeypatch):
    monkeypatch.setattr(cache, "_MOST_BYTES", 20_000)
    arrays = [np.zeros(1000)]  # There is room for two.
    for age, key in enumerate("ab"):
        stored(key, lambda: arrays)
        os.utime(directory / f"{key}.arrays", (age, age))
    for name in ("abandoned.partial", "active.partial"):
        (directory / name).mkdir()
    os.utime(directory / "abandoned.partial", (0, 0))
    stored("a", pytest.fail)
    stored("c", lambda: arrays)
    assert {path.name for path in directory.iterdir()} == {"a.arrays", "c.arrays", "active.partial"}


def test_full_disks_cost_only_the_storing(directory, monkeypatch):
    def fail(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(np, "save", fail)
    monkeypatch.setattr(Path, "write_bytes", fail)
    results = iter([[np.array(1.0)]])  # A second computation would find none.
    assert stored("a", lambda: next(results)) == [1.0]
    assert kernel(double)(2) == 4
    assert list(directory.iterdir()) == []


@pytest.mark.parametrize("mode", [0o555, 0o777], ids=["read-only", "writable"])
def test_the_cache_of_another_user_is_read_and_extended_if_possible(directory, monkeypatch, mode):
    # Permissions do not stop root, who therefore acts as another user, in a public folder.
    with TemporaryDirectory() as home, ExitStack() as undo:
        Path(home).chmod(0o755)
        monkeypatch.setenv("XDG_CACHE_HOME", home)
        monkeypatch.setattr(cache, "_temporary_directory", lambda: Path(home, "own"))
        Path(home, "own").mkdir()
        Path(home, "own").chmod(0o777)
        undo.callback(os.umask, os.umask(0o022))
        stored("old", lambda: [np.array(1.0)])
        cache_directory().chmod(mode)
        if os.geteuid() == 0:
            os.seteuid(65534)
            undo.callback(os.seteuid, 0)
        assert stored("old", pytest.fail) == [1.0]
        assert stored("new", lambda: [np.array(2.0)]) == stored("new", pytest.fail) == [2.0]
        assert (cache_directory() / "new.arrays").exists() == (mode == 0o777)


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
