"""The work model: seconds and bytes as formulas, so that no decision depends on a clock.

The constants are fitted to one core of the machine named in docs/performance.md.
"""

from typing import Literal

type SolverName = Literal["petsc", "batched"]

_BYTES_PER_CELL = {"petsc": 320, "batched": 650}  # the peak, without the mesh and the modes
_MESH_BYTES_PER_CELL = 250


def sample_seconds(cells: float, terms: int) -> float:
    """One batched solve. A cell costs more as its mesh outgrows each cache."""
    per_cell = min(max(6 * (cells / 512) ** (1 / 3), 6), 55) + 0.06 * terms
    return 1e-9 * (cells * per_cell + 30 + 4 * terms)


def setup_seconds(cells: float, terms: int) -> float:
    """Refining, assembling, the solver's set-up, and integrating the modes."""
    # A coarse mesh needs as many points as its modes have waves, however few its cells are.
    return 0.015 + 6e-6 * cells + terms * (2e-4 + 0.5e-6 * max(cells, 10 * terms))


def level_bytes(cells: float, terms: int, solver: SolverName) -> float:
    # The table of modes exists twice while it grows.
    return cells * (_MESH_BYTES_PER_CELL + _BYTES_PER_CELL[solver] + 16 * (terms + 1))


def automatic_solver(cells: float, solves: float) -> SolverName:
    """PETSc's set-up is shorter and smaller, which pays for a solve or two on a large mesh."""
    return "petsc" if cells >= 100_000 and solves <= 2 else "batched"
