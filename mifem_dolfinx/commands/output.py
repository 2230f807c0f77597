"""Writes the files of `--output`."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial

import numpy as np

from mifem_dolfinx.checkpoint.folder import Folder
from mifem_dolfinx.fem.model import FiniteElementModel
from mifem_dolfinx.fem.scene import scene
from mifem_dolfinx.mesh.grids import Grid, write_vtu
from mifem_dolfinx.report.names import COEFFICIENT, FIELDS, MESH, REPORT, RESULT
from mifem_dolfinx.report.result import Result
from mifem_dolfinx.support.writing import replace_file, replace_text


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

        for name, grid in _pictured(elements, result).items():
            replace_file(folder.path / name, partial(write_vtu, grid=grid))
        replace_text(folder.path / REPORT, page(result.to_dict(), folder.path))
    return result


def _pictured(elements: FiniteElementModel | None, result: Result) -> dict[str, Grid]:
    """Returns the grids that the report draws, by the names of their files."""
    if elements is None:
        return {}
    finest = int(np.max([index.level for index in result.indices]))
    grids = scene(elements, finest, max(index.terms for index in result.indices), result.seed)
    return dict(zip((MESH, COEFFICIENT), grids, strict=True)) if grids else {}
