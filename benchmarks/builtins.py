"""Each built-in against its reference value, with the wall time of the whole command.

python -m benchmarks.builtins [--ranks 2]
"""

from argparse import ArgumentParser

from benchmarks.references import REFERENCES
from benchmarks.tools import conclude, header, row, run

RUNS = [
    *(f"{name} --rtol 1e-3" for name in ("square", "lshape", "eigel", "cookies", "darcy")),
    "flowcell --rtol 1e-3",
    "cube --rtol 3e-3",
    "cube --rtol 3e-3 --degree 1",
    "square --rtol 1e-5",
    "square --rtol 1e-7 --degree 3",
]
PATIENCE = 60  # seconds


def main():
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("--ranks", type=int, default=2)
    ranks, missed = parser.parse_args().ranks, []
    titles = "estimate", "`error`", "off the reference by", "finest cells", "seconds"
    header("run", "quantity", *titles, words=2)
    for line in RUNS:
        result, seconds = run(line, ranks)
        cells = max(index["cells"] for index in result["indices"])
        for name, reference in REFERENCES[result["problem"]].items():
            mean, error = (result["quantities"][name][key] for key in ("mean", "error"))
            off = abs(mean - reference.mean)
            figures = f"{mean:.9g}", f"{error:.1e}", f"{off:.1e}", f"{cells:,}", f"{seconds:.1f}"
            row(f"`{line}`", name, *figures)
            if off > error + reference.uncertainty or seconds > PATIENCE:
                missed.append(line)
    conclude(missed)


if __name__ == "__main__":
    main()
