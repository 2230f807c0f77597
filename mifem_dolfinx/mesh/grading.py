"""How large the cells near a re-entrant corner may be."""

from dataclasses import dataclass

import numpy as np

from mifem_dolfinx.arrays import Floats


@dataclass(frozen=True)
class Grading:
    """Level ℓ has diam T ≤ h_ℓ · dist(corner, T)^exponent, where h_ℓ = h₀ · shrink^ℓ."""

    corner: tuple[float, ...]
    exponent: float
    shrink: float

    def widths(self, triangles: Floats) -> Floats:
        """The least h that each triangle satisfies. Layout: (cell, vertex, coordinate)."""
        # Measured to the farthest vertex, so that the cells at the corner stop refining.
        distance = np.linalg.norm(triangles - self.corner, axis=2).max(axis=1)
        return edge_lengths(triangles).max(axis=1) / distance**self.exponent


def edge_lengths(triangles: Floats) -> Floats:
    """Edge i lies opposite vertex i, as in DOLFINx."""
    return np.linalg.norm(triangles[:, [1, 0, 0]] - triangles[:, [2, 2, 1]], axis=2)
