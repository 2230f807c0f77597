"""The Dirichlet parts of a mesh, and the unknowns and the values on them."""

from collections.abc import Iterable

import basix
import numpy as np
from dolfinx import fem
from scipy.sparse import csc_array
from scipy.sparse.linalg import spsolve

from mifem_dolfinx.errors import InputError, blame, quoted
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.projection import project_by_pieces
from mifem_dolfinx.mesh.quadrature import NODES, SHAPES, orthonormal
from mifem_dolfinx.mesh.simplices import facet_corners, to_barycentric, volumes
from mifem_dolfinx.mesh.tagged import TaggedMesh
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.problem.algebra import ONE, is_uniform, separated, times
from mifem_dolfinx.problem.fields import UserField
from mifem_dolfinx.problem.syntax import Node
from mifem_dolfinx.solve.domain import Domain
from mifem_dolfinx.solve.terminals import LevelData
from mifem_dolfinx.support.arrays import Floats, Ints


def dirichlet_groups(mesh: Triangulation, names: Iterable[str | int]) -> dict[str | int, Group]:
    """Returns the facet group of each Dirichlet part. The empty name is the whole boundary."""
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
    """Returns the facets of all the groups, as point numbers with the layout (facet, vertex)."""
    return np.concatenate([np.empty((0, mesh.dim), dtype=int), *(g.members for g in groups)])


def facet_nodes(
    mesh: TaggedMesh, space: fem.FunctionSpace, facets: Ints
) -> tuple[Ints, Ints, Ints]:
    """Returns the cells that have these facets, and the facets' nodes in those cells.

    The nodes come twice, with the layout (cell, node of the facet): as local numbers in the cell,
    and as unknowns of the space.
    """
    _, cells, sides = mesh.sides(facets)
    degree = space.element.basix_element.degree
    element = basix.create_element(basix.ElementFamily.P, SHAPES[mesh.dim], degree, NODES)
    local = np.array(element.entity_closure_dofs[mesh.dim - 1])[sides]
    return cells, local, space.dofmap.list[cells[:, None], local]


def boundary_values(
    mesh: TaggedMesh, space: fem.FunctionSpace, facets: Ints, field: UserField
) -> tuple[Ints, Floats]:
    """Returns the unknowns on these facets, and the field's L² projection onto them.

    Interpolation would miss what lies between the nodes, alike on all coarse levels.
    """
    cells, local, dofs = facet_nodes(mesh, space, facets)
    unknowns, numbers = np.unique(dofs, return_inverse=True)
    if field.constant is not None:
        return unknowns, np.full(len(unknowns), field.constant)
    element, sides = space.element.basix_element, mesh.sides(facets)[2]
    nodes, corners = to_barycentric(element.points), facet_corners(mesh.dim)[sides]
    moments = project_by_pieces(field, mesh.cells[cells], element.degree, corners)
    # Column i of `basis` expands the shape function of node i in orthonormal polynomials.
    on_facet = (nodes[local] @ corners.transpose(0, 2, 1)).reshape(-1, mesh.dim)
    basis = np.linalg.inv(orthonormal(element.degree, on_facet).reshape(*dofs.shape, -1))
    tests = volumes(corners @ mesh.cells[cells].vertices)[:, None, None] * basis.transpose(0, 2, 1)
    rows, columns = np.broadcast_arrays(numbers[:, :, None], numbers[:, None, :])
    mass = csc_array(((tests @ basis).ravel(), (rows.ravel(), columns.ravel())))
    return unknowns, spsolve(
        mass, np.bincount(numbers.ravel(), (tests @ moments[..., None]).ravel())
    )


def stated_values(
    mesh: TaggedMesh,
    space: fem.FunctionSpace,
    facets: Ints,
    field: UserField,
    on: Domain,
    data: LevelData,
) -> tuple[Ints, Floats, list[tuple[Ints, Ints, Floats]]]:
    """Returns the unknowns on these facets, their values that are not random, and the other parts.

    Those are as in `LevelData.on_the_boundary`. A part that is no multiple of a fixed function is
    projected facet by facet, and a node takes the mean of its facets.
    """
    if not (field.inputs and isinstance(field.entries, Node)):
        return *boundary_values(mesh, space, facets, field), []
    unknowns = np.unique(facet_nodes(mesh, space, facets)[2])
    constant, parts = np.zeros(len(unknowns)), []
    for random, weight in separated(field.entries, data.inputs.numbers):
        if is_uniform(random, data.inputs.numbers):
            values = boundary_values(mesh, space, facets, UserField(field.key, weight))[1]
            if random == ONE:
                constant += values
            else:
                place, _ = data.datum(UserField(field.key, random), None, 0)
                parts.append((unknowns, np.full(len(unknowns), place.start), values))
            continue
        whole = UserField(field.key, times(random, weight))
        place, datum = data.datum(whole, on.facet_support(facets), on.degree)
        assert datum.support is not None
        nodes = on.nodes(on.degree)
        entity, node = np.nonzero(np.isclose(nodes.T[datum.support.sides], 0))
        dofs, numbers = space.dofmap.list[datum.support.holders[entity], node], datum.shape[1]
        weights = datum.basis(nodes)[entity, node] / np.bincount(dofs)[dofs, None]
        places = place.start + numbers * entity[:, None] + np.arange(numbers)
        parts.append((dofs.repeat(numbers), places.ravel(), weights.ravel()))
    return unknowns, constant, parts
