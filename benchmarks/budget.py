"""How closely the whole command keeps `--budget`, where set-up, Gmsh or the fields take long.

python -m benchmarks.budget [--seconds 10]
"""

from argparse import ArgumentParser
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks.media import MEDIA
from benchmarks.tools import conclude, header, row, run
from mifem_dolfinx.problem.builtin import problem_path


def runs(folder):
    """Yields a title and the arguments of each run."""
    for name in ("square", "lshape", "flowcell", "cube"):
        yield f"`{name}`", name
        yield f"`{name} --fields`", f"{name} --fields --output {folder / name}"
    yield "`rough-solid`", MEDIA["rough-solid"].write(folder / "solid.toml")
    for name, title, old, new in [
        ("cookies", "remeshed", "[mesh]", '[mesh]\nrefinement = "remesh"'),
        ("flowcell", "with 3,000 terms", "transform", "terms = 3000\ntransform"),
    ]:
        path = folder / f"{name}.toml"
        path.write_text(problem_path(name).read_text("utf-8").replace(old, new), "utf-8")
        yield f"`{name}`, {title}", path


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=10)
    budget, missed = parser.parse_args().seconds, []
    for name in ("square", "flowcell", "cube"):
        run(f"{name} --budget 5")  # compiles
    header("run", "seconds")
    with TemporaryDirectory() as folder:
        for title, line in runs(Path(folder)):
            seconds = run(f"{line} --budget {budget}")[1]
            row(title, f"{seconds:.1f}")
            if abs(seconds - budget) > 0.1 * budget + 1:
                missed.append(title)
    conclude(missed)


if __name__ == "__main__":
    main()
