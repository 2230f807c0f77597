"""Writes a mesh of Gmsh in other formats, with the programs that users have where there are any."""

from contextlib import contextmanager

from mpi4py import MPI

import gmsh
import meshio
import numpy as np
from dolfinx import io
from scipy.io import netcdf_file

from mifem_dolfinx.mesh.formats.hdf5 import required_h5py

h5py = required_h5py("a test")  # before meshio imports it beside the HDF5 of PETSc

# The corners of each side of an element, from 1 as in the manuals of the two formats.
EXODUS_SIDES = {
    "triangle": "12 23 31", "quad": "12 23 34 41", "tetra": "124 234 143 132",
    "wedge": "1254 2365 1463 132 456", "hexahedron": "1265 2376 3487 1584 1432 5678",
}  # fmt: skip
ABAQUS_SIDES = EXODUS_SIDES | {
    "tetra": "123 142 243 341", "wedge": "123 465 1452 2563 3641",
    "hexahedron": "1234 5876 1562 2673 3784 4851",
}  # fmt: skip
ABAQUS_TYPES = {
    "triangle": "DC2D3", "quad": "CPE4R", "tetra": "C3D4", "wedge": "DC3D6", "hexahedron": "C3D8R",
}  # fmt: skip


@contextmanager
def meshed(script):
    """Makes the mesh of a script Gmsh's current model."""
    gmsh.initialize(interruptible=False)
    try:
        gmsh.option.setNumber("General.Terminal", 0)
        gmsh.open(str(script))
        gmsh.model.mesh.generate(3)
        yield
    finally:
        gmsh.finalize()


def by_gmsh(script, path):
    with meshed(script):
        gmsh.option.setNumber("Mesh.SaveElementTagType", 2)  # physical numbers as references
        gmsh.option.setNumber("Mesh.SaveGroupsOfNodes", path.suffix == ".inp")
        gmsh.write(str(path))


def as_meshio(script):
    """Returns the mesh with its array gmsh:physical, and the groups' names as field data."""
    with meshed(script):
        tags, points, _ = gmsh.model.mesh.getNodes()
        cells, values, names = [], [], {}
        for dim, number in gmsh.model.getPhysicalGroups():
            names[gmsh.model.getPhysicalName(dim, number)] = np.array([number, dim])
            for entity in gmsh.model.getEntitiesForPhysicalGroup(dim, number):
                kinds, members, nodes = gmsh.model.mesh.getElements(dim, entity)
                for kind, listed, flat in zip(kinds, members, nodes, strict=True):
                    rows = flat.astype(int).reshape(len(listed), -1) - 1
                    cells.append((meshio.gmsh.gmsh_to_meshio_type[kind], rows))
                    values.append(np.full(len(rows), number))
    points = points.reshape(-1, 3)[np.argsort(tags)]
    return meshio.Mesh(points, cells, cell_data={"gmsh:physical": values}, field_data=names)


def by_meshio(script, path, **options):
    mesh = as_meshio(script)
    if path.suffix == ".meshb":  # meshio's binary writer needs each shape in one block
        values = list(mesh.cell_data_dict["gmsh:physical"].values())
        mesh = meshio.Mesh(mesh.points, mesh.cells_dict, cell_data={"medit:ref": values})
    mesh.field_data = {}
    mesh.write(path, **options)


def by_the_tutorial(script, path, facets="mt.xdmf"):
    """Writes cells and facets to two files, as the FEniCSx tutorial does with meshio."""
    mesh = as_meshio(script)
    dim = max(block.dim for block in mesh.cells)
    for target, wanted in ((path, dim), (path.with_name(facets), dim - 1)):
        kind = next(block.type for block in mesh.cells if block.dim == wanted)
        data = {"name_to_read": [mesh.get_cell_data("gmsh:physical", kind).astype(np.int32)]}
        cells = {kind: mesh.get_cells_type(kind)}
        meshio.Mesh(mesh.points[:, :dim], cells, cell_data=data).write(target)


def by_dolfinx(script, path, encoding="HDF5"):
    with meshed(script):
        data = io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gmsh.model.getDimension())
    with io.XDMFFile(MPI.COMM_SELF, path, "w", io.XDMFFile.Encoding[encoding]) as file:
        file.write_mesh(data.mesh)
        for name, tags in (("stuff", data.cell_tags), ("where it ends", data.facet_tags)):
            if tags is not None:
                tags.name = name
                data.mesh.topology.create_connectivity(tags.dim, data.mesh.topology.dim)
                file.write_meshtags(tags, data.mesh.geometry)


def _blocks_and_sides(mesh, tables):
    """Returns the cells of each region, and each side's pairs (element, side), counted from 1."""
    dim = max(block.dim for block in mesh.cells)
    names = {tuple(value): name for name, value in mesh.field_data.items()}
    blocks, facets = [], {}
    for block, values in zip(mesh.cells, mesh.cell_data["gmsh:physical"], strict=True):
        key = int(values[0]), names[values[0], block.dim]
        if block.dim == dim:
            blocks.append((*key, block.type, block.data + 1))
        else:
            facets |= {frozenset(row + 1): key for row in block.data}
    sides = {}
    cells = [(kind, row) for _, _, kind, rows in blocks for row in rows]
    for element, (kind, row) in enumerate(cells, 1):
        for side, corners in enumerate(tables[kind].split(), 1):
            if key := facets.get(frozenset(row[int(corner) - 1] for corner in corners)):
                sides.setdefault(key, []).append((element, side))
    return blocks, sides


def as_abaqus_cae(script, path):
    """Writes a part that an instance moves into place, with surfaces in the assembly."""
    mesh = as_meshio(script)
    blocks, sides = _blocks_and_sides(mesh, ABAQUS_SIDES)
    lines = ["*Heading", "** Job name: bar", "*Part, name=Bar", "*Node"]
    # The instance moves the part by (1, 0, 0), and then turns it by 90° about the z axis.
    lines += [f"{10 * n}, {y - 1}, {-x}, {z}" for n, (x, y, z) in enumerate(mesh.points, 1)]
    last = 0
    for _, name, kind, rows in blocks:
        lines.append(f"*Element, type={ABAQUS_TYPES[kind]}")
        lines += [", ".join(map(str, [n, *10 * row])) for n, row in enumerate(rows, last + 1)]
        lines += [f"*Elset, elset={name}, generate", f"{last + 1}, {last + len(rows)}, 1"]
        last += len(rows)
    lines += ["*End Part", "*Assembly, name=Assembly", "*Instance, name=Bar-1, part=Bar"]
    lines += ["1., 0., 0.", "0., 0., 0., 0., 0., 2., 90.", "*End Instance"]
    for (_, name), pairs in sides.items():
        faces = sorted({side for _, side in pairs})
        for face in faces:
            lines.append(f"*Elset, elset=_{name}_S{face}, internal, instance=Bar-1")
            lines += [f"{element}," for element, side in pairs if side == face]
        lines.append(f"*Surface, type=ELEMENT, name={name}")
        lines += [f"_{name}_S{face}, S{face}" for face in faces]
    path.write_text("\n".join([*lines, "*End Assembly", ""]))


def as_exodus(script, path, netcdf=3, first_side=1):
    mesh = as_meshio(script)
    blocks, sides = _blocks_and_sides(mesh, EXODUS_SIDES)
    variables = dict(zip(("coordx", "coordy", "coordz"), mesh.points.T, strict=True))
    kinds = {}
    for place, (_, _, kind, rows) in enumerate(blocks, 1):
        variables[f"connect{place}"], kinds[f"connect{place}"] = rows, kind.upper()
    for place, pairs in enumerate(sides.values(), 1):
        elements, numbers = np.transpose(pairs)
        variables |= {f"elem_ss{place}": elements, f"side_ss{place}": numbers + first_side - 1}
    for prefix, keys in (("eb", blocks), ("ss", list(sides))):
        variables[f"{prefix}_prop1"] = np.array([key[0] for key in keys])
        variables[f"{prefix}_names"] = np.array([key[1] for key in keys], "S33")[:, None].view("S1")
    write_netcdf(path, variables, kinds, netcdf)


def write_netcdf(path, variables, kinds, netcdf=3):
    with netcdf_file(path, "w", version=2) if netcdf == 3 else h5py.File(path, "w") as file:
        for name, values in variables.items():
            values = values.astype(np.int32) if values.dtype == int else values
            if netcdf == 4:
                file[name] = values
                file[name].attrs["elem_type"] = np.bytes_(kinds.get(name, ""))
                continue
            axes = [f"{name}_{axis}" for axis in range(values.ndim)]
            for axis, length in zip(axes, values.shape, strict=True):
                file.createDimension(axis, length)
            variable = file.createVariable(name, values.dtype, axes)
            variable[:], variable.elem_type = values, kinds.get(name, "none")
