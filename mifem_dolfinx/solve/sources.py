"""Point sources as densities, so that they are part of the load's form like any other load.

In the cell that holds a point, one polynomial δ has ∫ δ v = v(point) for all shape functions v.
"""

import numpy as np

from mifem_dolfinx.mesh.cells import Places
from mifem_dolfinx.mesh.locate import locate
from mifem_dolfinx.mesh.quadrature import orthonormal, rule
from mifem_dolfinx.mesh.simplices import spanned
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.support.arrays import Floats, Ints


class Deltas:
    """The densities δ of some points. A piece of a split level has only the points that it owns."""

    def __init__(self, mesh: TaggedMesh, points: Floats, degree: int, nodes: Floats) -> None:
        """`nodes` are the barycentric points at which the polynomials are wanted."""
        dim = mesh.dim
        (self.numbers,) = np.nonzero(
            mesh.piece.cut.owns(points) if mesh.piece else [1] * len(points)
        )
        """The positions among the given points of those that it has."""
        own = mesh.own(dim, np.arange(len(mesh.cells)))
        found, barycentric = locate(mesh.cells[own], points[self.numbers])
        self.holders: Ints = own[found]
        cells = mesh.cells[self.holders]
        self.places = Places(points[self.numbers].T[..., None], cells)

        inner, weights = rule(dim, 2 * degree + dim)  # a curved cell's Jacobian has degree dim
        basis, sizes = orthonormal(degree, inner), spanned(cells.tangents(inner)) * weights
        masses = np.einsum("cq,qi,qj->cij", sizes, basis, basis)
        at_points = orthonormal(degree, np.vstack([barycentric, inner[:1]]))[:-1, :, None]
        self.values = np.linalg.solve(masses, at_points)[..., 0] @ orthonormal(degree, nodes).T
        """Each density in its cell, as (point, node)."""
