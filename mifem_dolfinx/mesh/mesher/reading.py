"""Builds a triangulation from what Gmsh has read or meshed."""

import re
from dataclasses import replace
from math import inf
from pathlib import Path

import numpy as np
from numpy.polynomial.polynomial import polyvander

from mifem_dolfinx.errors import InputError
from mifem_dolfinx.mesh import simplices as sx
from mifem_dolfinx.mesh.elements import Arcs, Block, from_elements
from mifem_dolfinx.mesh.mesher import model
from mifem_dolfinx.mesh.mesher.session import Session
from mifem_dolfinx.mesh.mesher.source import read_source
from mifem_dolfinx.mesh.triangulation import Triangulation
from mifem_dolfinx.support.arrays import Floats, Ints

_PERIODIC = (
    "Gmsh's Periodic only makes the meshes of two sides alike. u is not periodic: a side without a "
    "condition has zero flux."
)


def read_finished(path: Path, scale: float, deadline: float = inf) -> Triangulation:
    """Reads a mesh through Gmsh. One file of a partitioned mesh stands for all of them."""
    source = read_source(path)
    with Session(source, deadline=deadline) as session:
        count, present = session.call(model.partitions)
        siblings = _all_partitions(path, present, None if source.is_format_2 else count)
        if not siblings and not (source.is_format_2 and count):
            return triangulation(session.call(model.extract), scale)
    source = read_source(*siblings) if siblings else source
    # In dividing format 2 among its partitions, Gmsh would renumber the groups.
    source = replace(source, options=source.options | {"Mesh.PartitionConvertMsh2": 0})
    with Session(source, deadline=deadline) as session:
        mesh = triangulation(session.call(model.extract), scale)
    if not siblings:
        return mesh
    note = f"the mesh is partitioned, so {siblings[0].name} to {siblings[-1].name} were all read."
    return replace(mesh, notes=(*mesh.notes, note))


def _all_partitions(path: Path, present: set[int], count: int | None) -> list[Path]:
    """Returns the files of a partitioned mesh, or none if `path` has all of its partitions.

    The file has the partitions `present`, out of `count`. Format 2 does not tell that count.
    """
    named = re.fullmatch(r"(.*_)(\d+)", path.stem)
    if not named or count == 1 or present != {int(named[2])}:
        if len(present) == 1 and (count or min(present)) > 1:
            raise InputError(
                f"it is only partition {min(present)} of a mesh. Save the mesh in one file, or "
                "keep all of its files together, under the names that Gmsh gives them."
            )
        return []

    def sibling(number: int) -> Path:
        return path.with_stem(f"{named[1]}{number}")

    if count is None:
        count = max(*present, 2)
        while sibling(count + 1).exists():
            count += 1
    files = [sibling(number) for number in range(1, count + 1)]
    if missing := [file for file in files if not file.exists()]:
        raise InputError(
            f"it is only partition {named[2]} of a mesh, and {missing[0].name} is not beside it. "
            "Keep all of the files together, or save the mesh in one."
        )
    return files


def triangulation(found: model.Mesh, scale: float) -> Triangulation:
    """Builds a triangulation, with Gmsh's coordinates multiplied by `scale`."""
    tags, first = np.unique(found.tags, return_index=True)
    nodes: Floats = scale * found.coordinates[first]
    blocks, arcs = [], [Arcs()]
    for dim, corners, groups, curved_entity, edges in found.elements:
        blocks.append(Block(dim, sx.positions(tags, corners), groups, curved_entity))
        if edges is not None:
            arcs.append(_arcs(sx.positions(tags, edges), nodes))
    ends, middles, orders = zip(*arcs, strict=True)
    joined = Arcs(np.vstack(ends), np.vstack(middles), max(orders))
    mesh = from_elements(nodes, blocks, found.names, joined)
    return replace(mesh, notes=(*mesh.notes, _PERIODIC)) if mesh.dim - 1 in found.periodic else mesh


def _arcs(edges: Ints, nodes: Floats) -> Arcs:
    """Returns the arcs of edges that list their two ends, and then evenly spaced inner nodes."""
    order = edges.shape[1] - 1
    places = np.array([0, order, *range(1, order)]) / order - 0.5
    weights = np.round(np.linalg.inv(polyvander(places, order))[0], 14)
    return Arcs(edges[:, :2], weights @ nodes[edges], order)
