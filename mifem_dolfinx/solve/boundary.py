"""The Dirichlet parts of a mesh, and the unknowns on them."""

from collections.abc import Iterable

import basix
import numpy as np
from dolfinx import fem

from mifem_dolfinx.arrays import Ints
from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.quadrature import SHAPES
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.mesh.triangulation import Triangulation


def dirichlet_groups(mesh: Triangulation, names: Iterable[str | int]) -> dict[str | int, Group]:
    """The empty name is the whole boundary."""
    groups: dict[str | int, Group] = {}
    for name in names:
        with blame(f"dirichlet.{name}"):
            group = (
                Group(mesh.dim - 1, 0, "", mesh.boundary)
                if name == ""
                else mesh.group(name, [mesh.dim - 1])
            )
            for other, known in groups.items():
                if known[:3] == group[:3]:
                    raise InputError(f"it is the same group as {quoted(other)}.")
        groups[name] = group
    return groups


def all_facets(mesh: Triangulation, groups: Iterable[Group]) -> Ints:
    """Their points, a row each."""
    return np.concatenate([np.empty((0, mesh.dim), dtype=int), *(g.members for g in groups)])


def facet_nodes(
    mesh: TaggedMesh, space: fem.FunctionSpace, facets: Ints
) -> tuple[Ints, Ints, Ints]:
    """The cells that have these facets, and the facets' nodes in those cells and in the space."""
    _, cells, sides = mesh.sides(facets)
    degree, variant = space.element.basix_element.degree, basix.LagrangeVariant.gll_warped
    element = basix.create_element(basix.ElementFamily.P, SHAPES[mesh.dim], degree, variant)
    local = np.array(element.entity_closure_dofs[mesh.dim - 1])[sides]
    return cells, local, space.dofmap.list[cells[:, None], local]
