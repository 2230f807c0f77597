"""Packs a generated level 0 into bytes, so that its folder resumes under another Gmsh.

The bytes are a compressed ZIP archive of `mesh.json` and of the `.npy` arrays that it names. They
are made once in a run, and copied into each of its checkpoints.
"""

import json
from io import BytesIO
from typing import Any
from zipfile import ZIP_DEFLATED, ZipFile

import numpy as np

from mifem_dolfinx.mesh.geometry import Generated
from mifem_dolfinx.mesh.groups import Group
from mifem_dolfinx.mesh.triangulation import Triangulation


def packed(generated: Generated) -> bytes:
    """Returns the mesh, with its groups, bulges and patches, and its origin."""
    mesh, buffer = generated.mesh, BytesIO()
    stated = {
        "origin": generated.origin,
        "height": mesh.height,
        "notes": mesh.notes,
        "arrays": [mesh.points, mesh.cells, mesh.boundary, mesh.bulges],
        "groups": mesh.groups,
        "patches": mesh.patches,
    }
    with ZipFile(buffer, "w", ZIP_DEFLATED, compresslevel=1) as archive:

        def stored(item: np.ndarray | np.integer) -> str | int:
            if not isinstance(item, np.ndarray):
                return int(item)
            name = f"{len(archive.filelist)}.npy"
            with archive.open(name, "w", force_zip64=True) as file:
                np.save(file, item.astype("<f8" if item.dtype.kind == "f" else "<i4"))
            return name

        archive.writestr("mesh.json", json.dumps(stated, default=stored))
    return buffer.getvalue()


def unpacked(data: bytes) -> Generated:
    """Returns what `packed` was given."""
    with ZipFile(BytesIO(data)) as archive:

        def array(name: str | None) -> Any:
            if name is None:
                return None
            found = np.load(BytesIO(archive.read(name)))
            return found.astype(float if found.dtype.kind == "f" else int)

        stated = json.loads(archive.read("mesh.json"))
        points, cells, boundary, bulges = map(array, stated["arrays"])
        groups, patches = (
            tuple(
                Group(dim, number, name, *map(array, arrays))
                for dim, number, name, *arrays in listed
            )
            for listed in (stated["groups"], stated["patches"])
        )
    height, notes = stated["height"], tuple(stated["notes"])
    mesh = Triangulation(points, cells, boundary, groups, height, bulges, patches, notes)
    return Generated(stated["origin"], mesh)
