"""The records of a problem's levels: made on the root, shared with all ranks, and stored."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from mifem_dolfinx.fem.adaptation import Adaptation, Record
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.adapted import Adapted
from mifem_dolfinx.mesh.hierarchy import Hierarchy
from mifem_dolfinx.sampling.model import Choices, LevelStep, MeshError, OnRoot


class Examination:
    """The levels that a run has come to so far.

    A resumed run takes each stored record only when it comes to its level. Until then it expects
    the same sizes as the first run did, and so takes the same decisions.
    """

    def __init__(self, hierarchy: Hierarchy) -> None:
        self._hierarchy = hierarchy
        self._adaptation: Adaptation | None = None
        self.records: list[Record] = []

    def reach(
        self,
        level: int,
        terms: int,
        on_root: OnRoot,
        choices: Choices,
        check: Callable[[], None],
        start: Callable[[int], Adaptation],
    ) -> None:
        """Adds the records up to a level, as `ExtendedModel.prepare` describes.

        If the root has to choose a level, it first calls `start` with the number of terms.
        """

        def chosen(number: int) -> dict[str, Any]:
            stored: list[dict[str, Any]] = choices.setdefault(f"levels with {terms} terms", [])
            if number < len(stored):
                return stored[number]
            self._adaptation = self._adaptation or start(terms)
            last = self.records[-1] if self.records else None
            found = _stored_form(self._adaptation.record(number, last, check))
            # A failure is tried again by the next run, since a signal may have caused it.
            if number == len(stored) and not found["obstacle"]:
                stored.append(found)
            return found

        for number in range(len(self.records), level + 1):
            self.records.append(record := _record_of(on_root(partial(chosen, number))))
            if record.steps and isinstance(self._hierarchy, Adapted):
                self._hierarchy.adapt(number, record.steps)


def _stored_form(record: Record) -> dict[str, Any]:
    """Returns a record as plain data and arrays. The keys are part of the checkpoint's format."""
    steps = [np.array(sx.edge_ends(ordered)) for ordered in record.steps]
    errors = record.errors and np.array([record.errors.before, record.errors.after])
    return {"steps": steps, "errors": errors, "obstacle": record.obstacle}


def _record_of(stored: dict[str, Any]) -> Record:
    steps = [sx.pair_keys(*ends.astype(np.int64)) for ends in stored["steps"]]
    if stored["errors"] is None:
        return Record(steps, None, stored["obstacle"])
    before, after = (MeshError(*rows) for rows in stored["errors"])
    return Record(steps, LevelStep(before, after, adapted=bool(steps)))
