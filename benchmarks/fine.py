"""Meshes that are fine already, beside the same problem on a coarse one, and Gmsh's 3D tutorials.

python -m benchmarks.fine [--folder DIR]

All times are of whole commands. The meshes take two minutes to make, and a folder keeps them.
"""

import sys
from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

import gmsh

from benchmarks.fields import ours
from benchmarks.media import MEDIA, Medium
from benchmarks.references import REFERENCES
from benchmarks.tools import conclude, header, row, run

_DARCY = REFERENCES["darcy"]["outflow"]
FLOWS = {
    "Matérn 3/2": Medium(2, 1, 1.5, 0.3, _DARCY.mean, _DARCY.uncertainty),
    "exponential": MEDIA["flowcell"],
    "3D, Matérn 3/2": MEDIA["solid"],
    "3D, exponential": MEDIA["rough-solid"],
}
SIZES = {2: 0.004, 3: 0.03}  # of the cells, for 145,000 triangles and 179,000 tetrahedra
MOST_SECONDS, MOST_BYTES = {2: 20, 3: 40}, 3e9
MORE_CELLS, MOST_GROWTH = 10, 12
TUTORIALS, PATIENCE = (5, 16, 19, 20), 60
TORSION = """mesh.file = '{}'
    coefficient = {{ mean = 1, modes = [0.5, "0.3 * sin(3*x)"] }}
    load = [{{ value = 1 }}]
    quantities.G.integral = "u"
"""


def fine_mesh(folder, dim, times):
    """Returns the unit square or cube with so many times the usual cells, which it makes once."""
    path = folder / f"{dim}d-{times}.msh"
    if not path.exists():
        gmsh.initialize()
        gmsh.option.setNumber("General.Terminal", 0)
        occ = gmsh.model.occ
        occ.addRectangle(0, 0, 0, 1, 1) if dim == 2 else occ.addBox(0, 0, 0, 1, 1, 1)
        occ.synchronize()
        gmsh.model.addPhysicalGroup(dim, [1])
        gmsh.model.addPhysicalGroup(dim - 1, [4 if dim == 2 else 1], name="left")
        gmsh.model.addPhysicalGroup(dim - 1, [2], name="right")
        gmsh.option.setNumber("Mesh.MeshSizeMax", SIZES[dim] / times ** (1 / dim))
        gmsh.model.mesh.generate(dim)
        gmsh.write(str(path))
        gmsh.finalize()
    return path


def flows(folder, name):
    """Prints the rows of one medium, and yields its misses."""
    medium = FLOWS[name]
    path = medium.write(folder / "flow.toml")
    most_seconds, most_bytes = MOST_SECONDS[medium.dim], MOST_BYTES
    line, text = f"{path} --rtol 1e-2", path.read_text()
    run(line)  # compiles
    coarse = ours(line)[1]
    for times in (1, MORE_CELLS) if medium.smoothness > 1 else (1,):
        mesh = f"mesh.file = '{fine_mesh(folder, medium.dim, times)}'"
        path.write_text("\n".join(mesh if "builtin" in part else part for part in text.split("\n")))
        if times == 1:
            run(line)  # compiles
        G, seconds, memory = ours(line)
        cells = f"{times * (145 if medium.dim == 2 else 179) * 1000:,}"
        figures = f"{memory / 1e9:.1f}", f"{seconds:.1f}", f"{seconds / coarse:.1f}"
        row(name, cells, f"{G['mean']:.4f} ± {G['error']:.4f}", f"{medium.outflow:.4f}", *figures)
        if seconds > most_seconds or memory > most_bytes:
            yield f"the speed or the memory of {name} on {cells} cells"
        most_seconds, most_bytes = MOST_GROWTH * seconds, MOST_GROWTH * memory
        if abs(G["mean"] - medium.outflow) > 2 * G["error"] + medium.bound:
            yield f"the value of {name} on {cells} cells"


def tutorials(folder):
    """Prints a row for each tutorial, and yields the misses."""
    for number in TUTORIALS:
        script = Path(sys.prefix, "share", "doc", "gmsh", "tutorials", f"t{number}.geo")
        if not script.exists():
            yield f"{script.name}, which this Gmsh does not come with"
            continue
        (path := folder / "tutorial.toml").write_text(TORSION.format(script))
        run(f"{path} --rtol 0.5", ranks=2)  # compiles
        result, seconds = run(f"{path} --rtol 1e-2", ranks=2)
        G, by_level = result["quantities"]["G"], {i["level"]: i for i in result["indices"]}
        sizes = f"{by_level[0]['cells']:,}", f"{min(by_level)} to {max(by_level)}"
        row(script.stem, *sizes, f"{G['error'] / G['mean']:.1e}", f"{seconds:.1f}")
        if seconds > PATIENCE:
            yield script.stem


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path)
    with TemporaryDirectory() as scratch:
        folder, missed = parser.parse_args().folder or Path(scratch), []
        header("log A", "cells", "outflow", "reference", "GB", "seconds", "× coarse")
        for name in FLOWS:
            missed += flows(folder, name)
        header("tutorial", "cells", "levels", "relative error", "seconds")
        missed += tutorials(folder)
    conclude(missed)


if __name__ == "__main__":
    main()
