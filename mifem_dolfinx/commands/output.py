"""Writes the files of `--output`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from mifem_dolfinx.checkpoint.folder import LATEST, PREVIOUS, Folder
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.fem.scene import scene
from mifem_dolfinx.fem.statement import statement
from mifem_dolfinx.mesh.grids import Grid, grid_of, write_vtu
from mifem_dolfinx.problem.coefficient import Coefficient
from mifem_dolfinx.problem.definition import Problem, file_details
from mifem_dolfinx.report.names import COEFFICIENT, FIELDS, MESH, PROBLEM, REPORT, RESULT
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.support.writing import replace_file, replace_text, require_not_among

_WRITTEN = (RESULT, FIELDS, REPORT, MESH, COEFFICIENT, PROBLEM, LATEST, PREVIOUS)


def protect_inputs(problem: Problem, folder: Path) -> None:
    """Raises `InputError` if the output would replace a file from which the problem is read."""
    require_not_among(problem.mesh, folder, _WRITTEN)
    require_not_among(file_details(problem).source, folder, _WRITTEN, "the problem file")
    for field in (problem.coefficient, *problem.inputs.values()):
        if isinstance(field, Coefficient):
            require_not_among(field.data, folder, _WRITTEN, "a file of measurements")


def write(
    folder: Folder, elements: FiniteElementModel | None, result: Result, fields: Grid | None
) -> Result:
    """Writes the files, and returns the result with a warning for each that failed.

    What matters most comes first, since a scheduler may be about to kill the run.
    """
    folder.save()
    warnings = [*result.warnings, *folder.warnings.values()]
    result = replace(result, warnings=warnings)

    @contextmanager
    def attempt(name: str) -> Iterator[None]:
        try:
            yield
        except Exception as error:  # no file, and least of all a picture, is worth the result
            cause = getattr(error, "strerror", None) or str(error).rstrip(".")
            warnings.append(f"{folder.path / name} could not be written: {cause}.")

    if fields:
        with attempt(FIELDS):
            replace_file(folder.path / FIELDS, partial(write_vtu, grid=fields))
    with attempt(RESULT):
        text = json.dumps(result.to_dict(), indent=2, allow_nan=False)
        replace_text(folder.path / RESULT, text + "\n")
    with attempt(REPORT):
        from mifem_dolfinx.report.page import page  # Matplotlib is slow to load

        if elements:
            _write_problem(folder.path, elements, result)
        replace_text(folder.path / REPORT, page(result.to_dict(), folder.path))
    return result


def _write_problem(folder: Path, elements: FiniteElementModel, result: Result) -> None:
    """Writes the files from which the report shows the problem."""
    finest = int(np.max([index.level for index in result.indices]))
    shown = scene(elements, finest, max(index.terms for index in result.indices), result.seed)
    if shown:
        replace_file(folder / MESH, partial(write_vtu, grid=grid_of(shown.mesh)))
        replace_file(folder / COEFFICIENT, partial(write_vtu, grid=shown.sample))
    stated = statement(elements.problem, elements.inputs, shown.mesh if shown else None)
    replace_text(folder / PROBLEM, json.dumps(stated, separators=(",", ":")) + "\n")
