"""`scripts/check_installs.sh` goes further, with pip and new environments."""

import json
import re
import tarfile
import tomllib
import zipfile
from pathlib import Path

import pytest
import yaml
from hatchling.builders.sdist import SdistBuilder
from hatchling.builders.wheel import WheelBuilder

import mifem_dolfinx as mifem
from mifem_dolfinx.problem.builtin import BUILTINS

ROOT = Path(__file__).parents[2]
PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]


@pytest.mark.slow
def test_a_wheel_from_the_sdist_has_its_meshes_and_templates(python, tmp_path):
    (sdist,) = SdistBuilder(str(ROOT)).build(directory=str(tmp_path))
    with tarfile.open(sdist) as archive:
        archive.extractall(tmp_path / "source", filter="data")
    (source,) = (tmp_path / "source").iterdir()
    (wheel,) = WheelBuilder(str(source)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    script = """
import json, mifem_dolfinx as mifem
from mifem_dolfinx.problem.builtin import BUILTINS
problems = [mifem.load_problem(name) for name in BUILTINS]
assert "expected value" in mifem.estimate(problems[0], N=0)._repr_html_()
print(json.dumps([str(p.mesh.parent) for p in problems if p.mesh.is_file()]))
"""
    process = python("-c", script, cwd=tmp_path, PYTHONPATH=tmp_path / "site")
    package = tmp_path / "site" / "mifem_dolfinx"
    assert json.loads(process.stdout) == [str(package / "meshes")] * len(BUILTINS), process.stderr
    assert (package / "py.typed").exists()
    assert not list((ROOT / "mifem_dolfinx").rglob("*.geo"))


def test_the_version_is_the_same_everywhere(mifem_command):
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert mifem_command("--version").stdout.split()[-1] == citation["version"] == mifem.__version__


def test_the_conda_environment_has_every_dependency():
    listed = yaml.safe_load((ROOT / "environment.yml").read_text("utf-8"))["dependencies"]
    extras = PROJECT["optional-dependencies"]
    needed = PROJECT["dependencies"] + extras["formats"]
    assert set(needed) <= {name.replace("matplotlib-base", "matplotlib") for name in listed}


def test_the_tests_get_the_umbridge_that_users_get():
    extras = PROJECT["optional-dependencies"]
    assert [name for name in extras["serve"] if name.startswith("umbridge")] == [
        name for name in extras["dev"] if name.startswith("umbridge")
    ]


def test_conda_docker_and_the_wheels_have_the_same_dolfinx():
    patterns = {
        "pyproject.toml": r"dolfinx-solver-real==(\d+\.\d+)",
        "environment.yml": r"fenics-dolfinx=(\d+\.\d+)",
        "docker/Dockerfile": r"dolfinx:v(\d+\.\d+)",
    }
    assert len({re.search(p, (ROOT / f).read_text("utf-8"))[1] for f, p in patterns.items()}) == 1
