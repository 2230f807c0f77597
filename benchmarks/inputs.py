"""Problems whose data are random: the time to 1e-3, and what those data add to a sample.

python -m benchmarks.inputs
"""

from contextlib import closing
from math import log
from pathlib import Path
from tempfile import TemporaryDirectory
from time import perf_counter

from mpi4py import MPI

import numpy as np

import mifem_dolfinx as mifem
from benchmarks.tools import conclude, header, row, run
from mifem_dolfinx.fem.meshes import build_hierarchy, read_geometry
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.parallel.ranks import Ranks

OCC = 'SetFactory("OpenCASCADE"); e = 1e-4;\n'
PEAK = "exp(-3.125 * ((9*a + 11)/2 * (x - a)^2 + (y - b)^2))"
FILES = {
    "wall.geo": f"""{OCC}Rectangle(1) = {{0, 0, 0, 0.5, 1}}; Rectangle(2) = {{0.5, 0, 0, 0.5, 1}};
        Coherence; Physical Surface("brick") = {{1}}; Physical Surface("plaster") = {{2}};
        Physical Curve("hot") = Curve In BoundingBox{{-e, -e, -e, e, 2, e}};
        Physical Curve("cooled") = Curve In BoundingBox{{1 - e, -e, -e, 2, 2, e}};
        Mesh.MeshSizeMax = 0.3;
    """,
    "wall.toml": """mesh.file = "wall.geo"
        random.q = { law = "normal", mean = 100, std = 10 }
        random.k1 = { law = "lognormal", mean = 2, std = 0.5 }
        random.k2 = { law = "uniform", range = [0.5, 1.5] }
        random.h = { law = "lognormal", mean = 10, std = 4 }
        random.air = { law = "normal", mean = 20, std = 3 }
        coefficient.value = { brick = "k1", plaster = "k2" }
        load = [{ value = 50 }, { value = "q", on = "hot" }]
        robin = [{ on = "cooled", transfer = "h", ambient = "air" }]
        quantities.G = { average = "u", over = "hot" }
    """,
    "plain wall.toml": """mesh.file = "wall.geo"
        coefficient = { mean = 1, modes = ["inside('brick')", "inside('plaster')"] }
        load = [{ value = 50 }, { value = 100, on = "hot" }]
        dirichlet.cooled = 20
        quantities.G = { average = "u", over = "hot" }
    """,
    "boreholes.csv": "x,y,value,error\n0.2,0.3,4,0\n0.5,0.5,0.25,0\n0.8,0.2,2,0\n"
    "0.35,0.8,0.5,0.3\n0.75,0.7,1.5,0.3\n",
    "measured.toml": """mesh.builtin = "square"
        coefficient.covariance = { kind = "matern", length = 0.3, smoothness = 1.5 }
        coefficient.transform = "exp"
        coefficient.data = "boreholes.csv"
        dirichlet = { left = 1, right = 0 }
        quantities = { G.flux = "right", probe = { integral = "u", over = "probe" } }
    """,
    "well.geo": f"{OCC}Disk(1) = {{0, 0, 0, 1}}; MeshSize{{:}} = 0.3;\n",
    "well.toml": """mesh.file = "well.geo"
        coefficient = { mean = 1, modes = [1] }
        load = [{ value = 1, at = [0, 0] }]
        quantities.G.integral = "u"
    """,
    "T4.geo": f"""{OCC}Rectangle(1) = {{0, 0, 0, 0.6, 1}}; Mesh.MeshSizeMax = 0.2;
        Physical Curve("held") = {{1}}; Physical Curve("cooled") = {{2, 3}};
    """,
    "T4.toml": """mesh.file = "T4.geo"
        coefficient.value = 52
        dirichlet.held = 100
        robin = [{ on = "cooled", transfer = 750 }]
        quantities.G.point = [0.6, 0.2]
    """,
    "peak.geo": f"{OCC}Rectangle(1) = {{-4, -4, 0, 8, 8}}; Mesh.MeshSizeMax = 1;\n",
    "peak.toml": f"""mesh.file = "peak.geo"
        random.a = {{ law = "uniform", range = [-1, 1] }}
        random.b = {{ law = "uniform", range = [-1, 1] }}
        coefficient.value = 1
        quantities.G.integral = "u^2 / 16"
        [[load]]
        value = "6.25 * ((9*a + 13)/2 - 6.25 * (((9*a + 11)/2 * (x - a))^2 + (y - b)^2)) * {PEAK}"
    """,
}
CASES = {
    "wall": ("a wall with five random data", 142.8124, 20),
    "measured": ("a field with five measurements", 1.2141, 20),
    "well": ("a point source in a disc", log(3) / 4, 20),
    "T4": ("NAFEMS T4", 18.25376, 20),
    "peak": ("a narrow load at a random place", 0.01509555, 60),
}
"""The title, the true mean of G and the most seconds of each problem."""
MOST_RATIO = 2


def write(folder):
    for name, text in FILES.items():
        (folder / name).write_text(text)


def sample_seconds(path, level):
    """Returns the least time of a sample in a few large batches, and the level's unknowns."""
    problem = mifem.load_problem(path)
    with Ranks(MPI.COMM_SELF) as ranks:
        hierarchy = build_hierarchy(problem, read_geometry(problem, ranks))
    with closing(FiniteElementModel(problem, hierarchy, "batched")) as model:
        points, times = np.random.default_rng(0).random((8192 >> 2 * level, model.length)), []
        for _ in range(12):
            start = perf_counter()
            model.evaluate((level,), points)
            times.append((perf_counter() - start) / len(points))
        return min(times), model.facts((level,)).dofs


def main():
    with TemporaryDirectory() as scratch:
        write(folder := Path(scratch))
        missed = []
        header("problem", "estimate", "`error`", "true", "seconds")
        for name, (title, true, patience) in CASES.items():
            run(f"{folder / name}.toml --rtol 0.1")  # compiles
            result, seconds = run(f"{folder / name}.toml --rtol 1e-3")
            G = result["quantities"]["G"]
            row(title, f"{G['mean']:.6g}", f"{G['error']:.1e}", f"{true:.6g}", f"{seconds:.1f}")
            if abs(G["mean"] - true) > G["error"] or seconds > patience:
                missed.append(name)
        header("unknowns", "µs with five random data", "µs with a random A alone", "ratio")
        for level in range(4):
            (ours, dofs), (plain, _) = (
                sample_seconds(folder / name, level) for name in ("wall.toml", "plain wall.toml")
            )
            row(f"{dofs:,}", f"{1e6 * ours:.3g}", f"{1e6 * plain:.3g}", f"{ours / plain:.2f}")
            if ours > MOST_RATIO * plain:
                missed.append(f"the sample on level {level}")
    conclude(missed)


if __name__ == "__main__":
    main()
