"""Maps barycentric coordinates into straight or curved cells, where fields are evaluated."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from mifem_dolfinx.errors import coordinates
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

# In messages, a coordinate below this fraction of the mesh's diameter is rounding and prints as 0.
_PRINTS_AS_ZERO = 1e-7
# A cell is folded where its Jacobian determinant, relative to the straight cell's, is below this.
# It is not 0: two sides on one smooth boundary meet at 180°, where the sign is that of a small
# error.
_FOLDED_DETERMINANT = -0.1


@dataclass(frozen=True)
class Places:
    """The points at which a field is evaluated, equally many in each of a selection of cells."""

    x: Floats
    """The coordinates as (coordinate, cell, point), with as many coordinates as the mesh has."""
    cells: "Cells"
    known: dict[Hashable, Floats] = field(default_factory=dict, compare=False, repr=False)
    """A cache of the values at these points that the members of a family have in common."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The number of cells and the number of points in each."""
        return self.x.shape[1:]

    def part(self, chosen: slice | Ints) -> "Places":
        """Returns the points of some of the cells."""
        return Places(self.x[:, chosen], self.cells[chosen])

    def coordinate(self, axis: int) -> Floats | float:
        """Returns one coordinate as (cell, point), or the constant z of a mesh that stores none."""
        return self.x[axis] if axis < len(self.x) else self.cells.mesh.height

    def inside(self, group: str | int) -> Floats:
        """Returns the indicator function of a group of cells, 1 or 0, as (cell, 1)."""
        return self.cells.mesh.inside(group)[self.cells.numbers, None].astype(float)

    def describe(self, flat_index: int | np.integer) -> str:
        """Formats for a message the point at this index into the flattened (cell, point) axes."""
        point = self.x.reshape(len(self.x), -1)[:, flat_index]
        rounded = np.where(np.abs(point) < _PRINTS_AS_ZERO * self.cells.mesh.diameter, 0, point)
        return coordinates(rounded, 4)


type Field = Callable[[Places], Floats]
"""A function of position, which returns its values as (…, cell, point)."""


@dataclass(frozen=True)
class Cells:
    """A selection of a mesh's cells, with the map from barycentric coordinates λ into each.

    The map is x = Σ λᵢ vertexᵢ + Σ 4 λᵢ λⱼ bulgeᵢⱼ. The second sum runs over the edges, and is left
    out unless the cells are `curved`.
    """

    mesh: Triangulation
    numbers: Ints
    curved: bool

    @staticmethod
    def of(mesh: Triangulation, curved: bool = True) -> "Cells":
        """Selects all cells of a mesh. They are curved if that is asked for and the mesh is."""
        return Cells(mesh, np.arange(len(mesh.cells)), curved and mesh.bulges is not None)

    def __len__(self) -> int:
        return len(self.numbers)

    def __getitem__(self, selection: slice | Ints) -> "Cells":
        return Cells(self.mesh, self.numbers[selection], self.curved)

    @property
    def vertices(self) -> Floats:
        """The coordinates of the vertices, as (cell, vertex, coordinate)."""
        return self.mesh.points.take(self.mesh.cells.take(self.numbers, axis=0), axis=0)

    @property
    def diameters(self) -> Floats:
        """The length of the longest edge of each cell, taken as straight."""
        return self.mesh.cell_diameters[self.numbers]

    @cached_property
    def nodes(self) -> Floats:
        """The vertices, followed by the bulges of curved cells, as (coordinate, cell, node)."""
        nodes = self.vertices
        if self.curved and self.mesh.bulges is not None:
            nodes = np.concatenate([nodes, self.mesh.bulges[self.numbers]], axis=1)
        return np.ascontiguousarray(nodes.transpose(2, 0, 1))

    def at(self, barycentric: Floats) -> Places:
        """Maps barycentric coordinates into the cells.

        Their layout is (point, vertex) if all cells have the same, or else (cell, point, vertex).
        """
        weights = barycentric
        if self.curved:
            products = 4 * barycentric[..., sx.EDGES[self.mesh.dim]].prod(axis=-1)
            weights = np.concatenate([barycentric, products], axis=-1)
        if weights.ndim == 2:
            return Places(self.nodes @ weights.T, self)
        return Places((weights @ self.nodes.transpose(1, 2, 0)).transpose(2, 0, 1), self)

    def tangents(self, barycentric: Floats) -> Floats:
        """Returns the Jacobian of the map as (cell, point, direction, coordinate).

        It is computed by central differences, which are exact because the map is at most quadratic.
        """
        unit = np.eye(self.mesh.dim + 1)
        steps = [
            self.at(barycentric + step).x - self.at(barycentric - step).x
            for step in (unit[1:] - unit[0]) / 2
        ]
        return np.transpose(steps, (2, 3, 0, 1))

    def folded(self) -> bool:
        """Tells whether the Jacobian of any cell is reversed at a vertex or an edge's midpoint."""
        if not self.curved:
            return False
        bent = self[np.flatnonzero(self.nodes[..., self.mesh.dim + 1 :].any(axis=(0, 2)))]
        tangents = bent.tangents(sx.quadratic_nodes(self.mesh.dim))
        straight_inverse = np.linalg.pinv(bent.vertices[:, 1:] - bent.vertices[:, :1])
        return bool(
            np.any(np.linalg.det(tangents @ straight_inverse[:, None]) < _FOLDED_DETERMINANT)
        )
