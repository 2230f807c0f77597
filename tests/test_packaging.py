import json
import zipfile
from pathlib import Path

from hatchling.builders.wheel import WheelBuilder

ROOT = Path(__file__).parents[1]


def test_an_installed_package_finds_its_meshes(python, tmp_path):
    (wheel,) = WheelBuilder(str(ROOT)).build(directory=str(tmp_path), versions=["standard"])
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    script = """
import json, mifem_dolfinx as mifem
problems = [mifem.load_problem(name) for name in ("square", "lshape")]
print(json.dumps({str(p.mesh): mifem.estimate(p, N=0).indices[0].cells for p in problems}))
"""
    process = python("-c", script, cwd=tmp_path, PYTHONPATH=tmp_path / "site")
    meshes = tmp_path / "site" / "mifem_dolfinx" / "meshes"
    assert json.loads(process.stdout) == {f"{meshes}/square.geo": 8, f"{meshes}/lshape.geo": 24}
    assert not list((ROOT / "mifem_dolfinx").rglob("*.geo"))
