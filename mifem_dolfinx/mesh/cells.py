"""Maps barycentric coordinates into straight or curved cells, where fields are evaluated."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mifem_dolfinx.errors import coordinates
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints


@dataclass(frozen=True)
class Places:
    """Some points in each of some cells."""

    x: Floats
    """(coordinate, cell, point), with the coordinates that the mesh has."""
    cells: "Cells"
    known: dict[Hashable, Floats] = field(default_factory=dict, compare=False, repr=False)
    """Values here that the members of a family have in common."""

    @property
    def shape(self) -> tuple[int, ...]:
        return self.x.shape[1:]

    def coordinate(self, axis: int) -> Floats | float:
        return self.x[axis] if axis < len(self.x) else self.cells.mesh.height

    def inside(self, group: str | int) -> Floats:
        """1 or 0, as (cell, 1)."""
        return self.cells.mesh.inside(group)[self.cells.numbers, None].astype(float)

    def describe(self, flat_index: int | np.integer) -> str:
        point = self.x.reshape(len(self.x), -1)[:, flat_index]
        rounded = np.where(np.abs(point) < 1e-7 * self.cells.mesh.diameter, 0, point)
        return coordinates(rounded, 4)


type Field = Callable[[Places], Floats]
"""Gives (…, cell, point)."""


@dataclass(frozen=True)
class Cells:
    """x = Σ λᵢ vertexᵢ + Σ 4 λᵢ λⱼ bulgeᵢⱼ, for a selection of a mesh's cells."""

    mesh: Triangulation
    numbers: Ints
    curved: bool

    @staticmethod
    def of(mesh: Triangulation, curved: bool = True) -> "Cells":
        return Cells(mesh, np.arange(len(mesh.cells)), curved and mesh.bulges is not None)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, selection: slice | Ints) -> "Cells":
        return Cells(self.mesh, self.numbers[selection], self.curved)

    @property
    def vertices(self) -> Floats:
        return self.mesh.points.take(self.mesh.cells.take(self.numbers, axis=0), axis=0)

    @property
    def diameters(self) -> Floats:
        return self.mesh.cell_diameters[self.numbers]

    @cached_property
    def nodes(self) -> Floats:
        """(coordinate, cell, node): the vertices, and then the bulges if the cells are curved."""
        nodes = self.vertices
        if self.curved and self.mesh.bulges is not None:
            nodes = np.concatenate([nodes, self.mesh.bulges[self.numbers]], axis=1)
        return np.ascontiguousarray(nodes.transpose(2, 0, 1))

    def at(self, barycentric: Floats) -> Places:
        """Layout: (point, vertex) for all cells alike, or (cell, point, vertex)."""
        weights = barycentric
        if self.curved:
            products = 4 * barycentric[..., sx.EDGES[self.mesh.dim]].prod(axis=-1)
            weights = np.concatenate([barycentric, products], axis=-1)
        if weights.ndim == 2:
            return Places(self.nodes @ weights.T, self)
        return Places((weights @ self.nodes.transpose(1, 2, 0)).transpose(2, 0, 1), self)

    def tangents(self, barycentric: Floats) -> Floats:
        """The Jacobian as (cell, point, direction, coordinate), by exact central differences."""
        unit = np.eye(self.mesh.dim + 1)
        steps = [
            self.at(barycentric + step).x - self.at(barycentric - step).x
            for step in (unit[1:] - unit[0]) / 2
        ]
        return np.transpose(steps, (2, 3, 0, 1))

    def folded(self) -> bool:
        """Whether the Jacobian changes its sign at a vertex or on an edge of any cell."""
        if not self.curved:
            return False
        bent = self[np.flatnonzero(self.nodes[..., self.mesh.dim + 1 :].any(axis=(0, 2)))]
        tangents = bent.tangents(sx.quadratic_nodes(self.mesh.dim))
        sides = np.linalg.pinv(bent.vertices[:, 1:] - bent.vertices[:, :1])
        # Two sides on one smooth boundary meet at 180°, where the sign is that of a small error.
        return bool(np.any(np.linalg.det(tangents @ sides[:, None]) < -0.1))
