"""Applies the formulas of `costs.py` to the levels of one problem, with its fields and solvers."""

from dataclasses import dataclass, replace

import numpy as np

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.fem.costs import Costs
from mifem_dolfinx.fem.levels import Levels, Splits
from mifem_dolfinx.inputs.joint import Inputs
from mifem_dolfinx.inputs.mixture import Mixture
from mifem_dolfinx.inputs.series import Expansion
from mifem_dolfinx.mesh.ancestors import GENERATIONS
from mifem_dolfinx.mesh.hierarchy import DEEPEST, Hierarchy
from mifem_dolfinx.sampling.model import Level

_OVERLAP = 1.15  # of the pieces of a level, with PETSc's parallel structures
_ADAPTING_ROUNDS = 2  # An adapted level takes about so many indicators of its own size.


@dataclass(frozen=True)
class Effort:
    """The modelled seconds and bytes of each level, for a given number of terms."""

    costs: Costs
    hierarchy: Hierarchy
    levels: Levels
    splits: Splits
    inputs: Inputs
    mixture: Mixture
    points_per_cell: int
    """The number of points in a cell at which the elements need A."""
    judges_level_0: bool
    """Whether the error indicator examines level 0, however large that is."""

    def cells(self, level: Level) -> float:
        """Returns the number of cells that a level has, or is expected to have."""
        if level < (0,):
            return self.levels.below[level[0]].sizes[0]
        return self.hierarchy.expected_cells(*level)

    def sample_seconds(self, level: Level, terms: int) -> float:
        """Returns the time of one solve by the batched solver, if that can take the problem."""
        conditioning = sum(f.kriging.seconds(n) for f, n in self._fields(terms) if f.kriging)
        costs = self._costs_on(level)
        if level < (0,):
            return conditioning + costs.seconds_below(self.levels.below[level[0]].work, terms)
        return conditioning + costs.sample_seconds(self.cells(level), terms)

    def slowdown(self, level: Level, terms: int) -> float:
        """Returns how many times longer than that the level's own solver takes."""
        if self.levels.solver_of(level) == "batched":
            return 1.0
        costs, cells = self._costs_on(level), self.cells(level)
        by_petsc = replace(costs, batched=False).sample_seconds(cells, terms)
        return by_petsc / costs.sample_seconds(cells, terms)

    def setup_seconds(self, level: Level, terms: int) -> float:
        """Returns the time to choose and build a level, and to evaluate the modes on it."""
        cells, fields = self.cells(level), self._fields(terms)
        if level < (0,):  # it is built already
            return sum(field.seconds(count, cells, 1) for field, count in fields)
        evaluated = self._costs_on(level).cells_with_modes(cells, terms)
        table = sum(f.seconds(count, evaluated, self.points_per_cell) for f, count in fields)
        once = 0 if any(level) else sum(f.setup_effort(count).seconds for f, count in fields)
        adapting = (
            _ADAPTING_ROUNDS * self._examined_cells(level) * self.costs.indicator_seconds(1, 0)
        )
        return self.costs.setup_seconds(cells) + table + once + adapting

    def memory(self, level: Level, terms: int) -> float:
        """Returns the bytes that a level takes on one rank, at the peak of its set-up."""
        tabled = max(terms, self.inputs.own.centred)
        if level < (0,):
            return self.costs.bytes_below(self.levels.below[level[0]].work, tabled)
        batched = self.levels.solver_of(level) == "batched"
        held = self._costs_on(level).level_bytes(self.cells(level), tabled, batched)
        if self.splits.group and self.splits.is_split(*level):
            held *= _OVERLAP / self.splits.group.size
        alone = level == (0,) and self.judges_level_0
        examined = self.cells(level) if alone else self._examined_cells(level)
        held += self.costs.indicator_bytes(examined)
        return held + sum(field.setup_effort(count).bytes for field, count in self._fields(terms))

    def require_room_for_waves(self, spare_bytes: float, refinable: bool) -> None:
        """Refuses a field of waves whose correlation length no level that fits can resolve."""
        for name, resolution in self.mixture.waves.items():
            field = self.inputs.fields[name]
            level = resolution.first_resolving_level(DEEPEST if refinable else 0)
            needed = self.memory((level,), 0)
            if field.covariance and level > 0 and needed > spare_bytes:
                least = "at least " if level == DEEPEST else ""
                raise InputError(
                    f"{field.key}.covariance.length: {np.min(field.covariance.length):.3g} is too "
                    f"short for any mesh that fits. In a domain of size "
                    f"{self.inputs.mesh.diameter:.3g} it needs {least}"
                    f"{self.cells((level,)):.2g} cells and {needed / 1e9:.2g} GB of "
                    f"memory a rank, and {spare_bytes / 1e9:.3g} GB is free. Is it in the unit of "
                    "the mesh?"
                )

    def _costs_on(self, level: Level) -> Costs:
        """Returns the formulas for a level, which has ancestors only after regular refinements."""
        regular = self.hierarchy.regular and not self.hierarchy.is_adapted(*level)
        has_ancestors = regular and level[0] >= min(GENERATIONS[self.costs.dim])
        return self.costs if has_ancestors else replace(self.costs, polynomial=False)

    def _fields(self, terms: int) -> list[tuple[Expansion, int]]:
        """Returns each field that is used, with its share of so many terms."""
        return [
            (self.inputs.fields[name], self.inputs.count(name, terms))
            for name in self.mixture.modes
        ]

    def _examined_cells(self, level: Level) -> float:
        """Returns the cells on which a level needs the indicator, as far as that is known."""
        return self.cells(level) if self.hierarchy.is_adapted(*level) else 0
