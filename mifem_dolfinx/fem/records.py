"""The records of the levels as a checkpoint stores them. The keys are part of its format."""

from typing import Any

import numpy as np

from mifem_dolfinx.fem.adaptation import Record
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.sampling.model import LevelStep, MeshError


def stored_form(record: Record) -> dict[str, Any]:
    """Returns a record as plain data and arrays. An edge becomes the numbers of its two ends."""
    steps = [np.array(sx.edge_ends(ordered)) for ordered in record.steps]
    errors = record.errors and np.array([record.errors.before, record.errors.after])
    return {"steps": steps, "errors": errors}


def record_of(stored: dict[str, Any]) -> Record:
    """Returns the record that `stored_form` has turned into this."""
    steps = [sx.pair_keys(*ends.astype(np.int64)) for ends in stored["steps"]]
    if stored["errors"] is None:
        return Record(steps, None)
    before, after = (MeshError(*rows) for rows in stored["errors"])
    return Record(steps, LevelStep(before, after, adapted=bool(steps)))
