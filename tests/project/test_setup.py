"""The choices of `scripts/setup.sh`, in copies of the files that it reads. Nothing is installed."""

import os
import platform
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
from packaging.requirements import Requirement
from packaging.version import Version

from scripts.conda_venv import constraints
from scripts.oldest import lower_bound, lower_bounds

ROOT = Path(__file__).parents[2]
FILES = [
    "Makefile",
    "environment.yml",
    "pyproject.toml",
    "scripts/setup.sh",
    "scripts/conda_venv.py",
]
TOOLS = ["cat", "cksum", "find", "grep", "ls", "make", "mkdir", "rm", "sed", "sh", "uname"]
CONDA, WHEEL = "from conda-forge", "a third party's wheel"
IN_CONDA = Path(sys.prefix, "conda-packages").exists()

needs_the_wheels_platform = pytest.mark.skipif(
    (sys.platform, platform.machine()) != ("linux", "x86_64"), reason="there is no wheel here"
)


class Clone:
    """A copy of the set-up's files, with a PATH that has only the programs that a test names."""

    def __init__(self, folder):
        self.path, self.bin = folder / "clone", folder / "bin"
        (self.path / "scripts").mkdir(parents=True)
        self.bin.mkdir()
        for name in FILES:
            shutil.copy(ROOT / name, self.path / name)
        for name in TOOLS:
            (self.bin / name).symlink_to(shutil.which(name))
        (self.bin / "python3").symlink_to(sys.executable)
        self.add_failing("cc")

    def add_failing(self, *programs):
        """Puts programs on the PATH that print their arguments and fail."""
        for name in programs:
            (self.bin / name).write_text('#!/bin/sh\necho "$@"\nexit 1\n')
            (self.bin / name).chmod(0o755)

    def add_venv(self, kind):
        marker = self.path / ".venv" / {"conda": "conda-meta/history", "wheel": "pyvenv.cfg"}[kind]
        marker.parent.mkdir(parents=True)
        marker.touch()
        (self.path / ".venv/bin").mkdir()
        (self.path / ".venv/bin/python").write_text(f'#!/bin/sh\nexec "{sys.executable}" "$@"\n')
        (self.path / ".venv/bin/python").chmod(0o755)
        return marker

    def run(self, line="sh scripts/setup.sh --dry-run", **variables):
        """Returns the exit status of a command, and all that it has printed."""
        process = subprocess.run(
            line.split(),
            cwd=self.path,
            env={"PATH": str(self.bin), **variables},
            capture_output=True,
            encoding="utf-8",
            check=False,
        )
        return process.returncode, process.stdout + process.stderr


@pytest.fixture
def clone(tmp_path):
    return Clone(tmp_path)


@pytest.mark.parametrize(
    "programs", [["micromamba", "mamba", "conda"], ["mamba", "conda"], ["conda"]], ids=" ".join
)
def test_the_quickest_conda_program_on_the_path_is_used(clone, programs):
    clone.add_failing(*programs)
    status, printed = clone.run()
    assert status == 0
    assert f"{CONDA}, with {clone.bin / programs[0]}\n" in printed


@needs_the_wheels_platform
@pytest.mark.parametrize(
    ("programs", "variables"),
    [([], {}), (["conda"], {"DOLFINX": "wheel"}), (["conda"], {"PYTHON": sys.executable})],
)
def test_the_wheel_is_used_without_conda_or_on_request(clone, programs, variables):
    clone.add_failing(*programs)
    status, printed = clone.run(**variables)
    assert (status, WHEEL in printed, CONDA in printed) == (0, True, False)


@needs_the_wheels_platform
def test_conda_is_not_used_in_a_path_with_a_space(clone):
    clone.add_failing("conda")
    clone.path = clone.path.rename(clone.path.with_name("my clone"))
    assert WHEEL in clone.run()[1]
    status, printed = clone.run(DOLFINX="conda")
    assert (status, "a path with a space" in printed) == (1, True)


@pytest.mark.parametrize(
    ("variables", "cause"),
    [
        ("DOLFINX=pip", 'DOLFINX is "pip", and must be conda or wheel'),
        ("DOLFINX=conda", "needs micromamba, mamba or conda on the PATH"),
        ("DOLFINX=conda PYTHON=python3", "conda brings its own"),
        pytest.param("PYTHON=/no/python", "at /no/python", marks=needs_the_wheels_platform),
    ],
)
def test_a_choice_that_cannot_be_met_is_refused_before_anything_is_built(clone, variables, cause):
    status, printed = clone.run(f"make run {variables}")
    assert status != 0
    assert cause in printed
    assert not (clone.path / ".venv").exists()


@pytest.mark.parametrize(
    ("kind", "other", "source"),
    [
        ("conda", "wheel", CONDA),
        pytest.param("wheel", "conda", WHEEL, marks=needs_the_wheels_platform),
    ],
)
def test_an_existing_environment_is_kept(clone, kind, other, source):
    marker = clone.add_venv(kind)
    if other == "conda":
        clone.add_failing("conda")
    assert source in clone.run()[1]
    assert "Keeping .venv" in clone.run(PYTHON="/another/python")[1]
    status, printed = clone.run(f"make setup DOLFINX={other}")
    assert status != 0
    assert f"built with DOLFINX={kind}, and is kept" in printed
    assert marker.exists()


def test_a_folder_that_is_no_environment_is_left_alone(clone):
    clone.add_failing("conda")
    (clone.path / ".venv").mkdir()
    (notes := clone.path / ".venv/notes").touch()
    status, printed = clone.run("make setup")
    assert (status != 0, "Move it away" in printed, notes.exists()) == (True, True, True)


def test_a_failed_set_up_starts_again_but_a_failed_update_removes_nothing(clone):
    clone.add_failing("conda")
    status, printed = clone.run("make setup")
    assert status != 0
    assert "--override-channels --channel conda-forge python=3.12 pip fenics-dolfinx=" in printed
    (remains := clone.path / ".venv/.half-written").touch()
    assert "Starting again" in clone.run("make setup")[1]
    assert not remains.exists()

    shutil.rmtree(clone.path / ".venv")
    clone.add_venv("conda")
    for _ in range(2):
        assert "conda failed" in clone.run("make setup")[1]
        assert (clone.path / ".venv/bin/python").exists()


@pytest.mark.skipif(not IN_CONDA, reason="this is not a conda environment of make setup")
def test_pip_is_held_to_the_versions_that_conda_installed():
    held = set(constraints(Path(sys.prefix)))
    names = ["fenics-dolfinx", "mpi4py", "numpy", "petsc4py"]
    assert {f"{name}=={version(name)}" for name in names} <= held
    assert not [line for line in held if line.startswith("pytest")]


@pytest.mark.skipif(not IN_CONDA, reason="this is not a conda environment of make setup")
def test_condas_python_finds_its_compiler_without_activation(python):
    script = """
import shutil, site, sysconfig
print(shutil.which(sysconfig.get_config_var("CC").split()[0]), site.ENABLE_USER_SITE)"""
    compiler, user_packages = python("-c", script, PATH=os.defpath).stdout.split()
    assert (Path(compiler).parent, user_packages) == (Path(sys.prefix, "bin"), "False")


def test_every_requirement_has_a_lower_bound_for_the_tests_of_the_oldest_versions():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    project["dependencies"] += ["both>=1.10,<3", "both>=1.9"]
    assert lower_bounds(project)["both"] == Version("1.10")
    with pytest.raises(ValueError, match="has no lower bound"):
        lower_bound(Requirement("numpy<3"))
