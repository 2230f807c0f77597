"""The work model: seconds and bytes as formulas, so that no decision depends on a clock.

The constants are fitted to one core of the machine named in docs/performance.md.
"""

from dataclasses import dataclass
from math import comb, factorial
from typing import Literal

type SolverName = Literal["petsc", "batched"]


@dataclass(frozen=True)
class Costs:
    dim: int
    degree: int
    values: int
    """Of A in a cell."""
    mild: bool
    """Whether A stays near its mean, so that one preconditioner serves all samples."""
    broken: bool
    batched: bool
    """Whether the batched solver can take the problem, whichever solver is asked for."""
    assembled: int
    """The quantities that are assembled for each sample."""

    def sample_seconds(self, cells: float, terms: int) -> float:
        """An entry of the matrix costs more as the mesh outgrows each cache."""
        entries = cells * self._entries
        growth = (entries / 1536) ** (1 / 3 if self.dim == 2 else 1 / 2)
        solve = entries * min(max(2 * growth, 2), 18 if self.mild and self.degree == 1 else 30)
        nanoseconds = (
            solve + 30 + 4 * terms + cells * self.values * (0.06 * terms + 0.12 * (self._local - 6))
        )
        nanoseconds += self.assembled * (15_000 + 10 * cells * self._nodes * self.values)
        if not self.batched:
            nanoseconds += 100_000 + 400 * entries
        return 1e-9 * nanoseconds

    def setup_seconds(self, cells: float, terms: int) -> float:
        """Refining, assembling, the solver's set-up, and integrating the modes."""
        per_cell = (
            2e-6 * self._entries + 0.1e-6 * self.values * (self._local - 6) + 3e-6 * (self.dim - 2)
        )
        # A coarse mesh needs as many points as its modes have waves, however few its cells are.
        per_mode = (
            0.5e-6 * max(cells, 10 * terms) if self.degree == 1 else 0.05e-6 * cells * self.values
        )
        return 0.015 + per_cell * cells + terms * (2e-4 + per_mode)

    def level_bytes(self, cells: float, terms: int, solver: SolverName) -> float:
        """At the peak of the set-up. The table of modes exists three times while it grows."""
        system = 100 * self._entries
        if solver == "batched":
            system += (60 + 120 * (not self.mild)) * self._entries + self.values * (
                64 + 45 * self._local
            )
        elif self.broken:
            system *= 4
        return cells * (200 * self.dim - 150 + system + 24 * self.values * (terms + 1))

    @property
    def _nodes(self) -> int:
        return comb(self.degree + self.dim, self.dim)

    @property
    def _local(self) -> int:
        """The entries in the lower triangle of a cell's matrix."""
        return comb(self._nodes + 1, 2)

    @property
    def _entries(self) -> float:
        """What the work per cell is in proportion to: about its share of the matrix."""
        if self.broken:
            return (self.dim + 2) * self._nodes**2 / 2
        return (
            self._local
            / 2
            * (self.degree**self.dim / factorial(self.dim) * 2 / self._nodes * 3) ** 0.5
        )


def automatic_solver(cells: float, solves: float) -> SolverName:
    """PETSc's set-up is shorter and smaller, which pays for a solve or two on a large mesh."""
    return "petsc" if cells >= 100_000 and solves <= 2 else "batched"
