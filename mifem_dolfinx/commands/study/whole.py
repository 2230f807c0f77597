"""Both experiments, and the files that they leave."""

import json
from operator import methodcaller
from pathlib import Path
from typing import Any

from mifem_dolfinx.commands.results import versions
from mifem_dolfinx.commands.study.design import EXPERIMENTS
from mifem_dolfinx.commands.study.measure import Measured, measure
from mifem_dolfinx.options import StudyOptions
from mifem_dolfinx.parallel.launcher import world
from mifem_dolfinx.parallel.ranks import Ranks
from mifem_dolfinx.parallel.signals import Signals
from mifem_dolfinx.problem.builtin import problem_path
from mifem_dolfinx.problem.file import read_problem
from mifem_dolfinx.report.result import FORMAT
from mifem_dolfinx.support.writing import replace_file, replace_text


def run_study(options: StudyOptions, signals: Signals) -> dict[str, Any]:
    """Runs the experiments, writes their files, and returns what `--json` prints.

    A signal raises `StoppedError`, with every sample saved.
    """
    names = [options.experiment] if options.experiment else list(EXPERIMENTS)
    found = {
        name: measure(read_problem(problem_path(name), name), options, signals) for name in names
    }
    with Ranks(world()) as ranks:
        return ranks.on_root(lambda: _write(found, options))


def _write(found: dict[str, Measured], options: StudyOptions) -> dict[str, Any]:
    folder, warnings = Path(options.output), [w for part in found.values() for w in part.warnings]
    study = {
        "format": FORMAT,
        "output": str(folder),
        "seed": options.seed,
        "experiments": {name: part.numbers for name, part in found.items()},
        "warnings": warnings,
        "versions": versions(),
    }
    try:
        replace_text(folder / "study.json", json.dumps(study, indent=2, allow_nan=False) + "\n")
        for name, data in (item for part in found.values() for item in part.pictures.items()):
            replace_file(folder / name, methodcaller("write_bytes", data))
    except OSError as error:
        warnings.append(f"{folder} could not be written: {error.strerror}.")
    return study
