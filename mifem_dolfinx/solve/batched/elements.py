"""The element matrices of a bilinear form, from the routines that FFCx has compiled for it.

DOLFINx's assembler calls the same routines, but only adds their results into a sparse matrix.
Building one with a block for each cell takes several times longer than the integration.
"""

from typing import Any

import numpy as np
from dolfinx import fem
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from mifem_dolfinx.support.arrays import Floats, Ints
from mifem_dolfinx.support.compiler import kernel


def add_element_matrices(form: fem.Form, matrices: Floats) -> None:
    """Adds to each cell's matrix its integrals, for the form's present coefficients.

    The form must not couple cells, and its elements must be scalar Lagrange ones, whose matrices
    need no transformation. Layout: matrices (cell, test node, trial node).
    """
    geometry, compiled = form.mesh.geometry, form.ufcx_form
    points, nodes = geometry.x, geometry.dofmaps[0]
    constants, work = fem.pack_constants(form), np.empty((nodes.shape[1], 3))
    for (kind, number), coefficients in fem.pack_coefficients(form).items():
        assert kind != fem.IntegralType.interior_facet
        integral = compiled.form_integrals[compiled.form_integral_offsets[kind.value] + number]
        routine = int(form.module.ffi.cast("intptr_t", integral.tabulate_tensor_float64))
        entities = form._cpp_object.domains(kind, number)
        entities = entities.reshape(-1, 1 if kind == fem.IntegralType.cell else 2)
        _integrate(routine, entities, coefficients, constants, points, nodes, work, matrices)


@kernel
def _integrate(
    routine: int,
    entities: Ints,
    coefficients: Floats,
    constants: Floats,
    points: Floats,
    nodes: Ints,
    work: Floats,
    matrices: Floats,
) -> None:
    """Calls the routine at this address for each entity, to add to the matrix of its cell.

    Layout: entities (entity, 1 or 2) has the cell, and then the local number of any facet;
    coefficients (entity, value); points (point, 3); nodes (cell, node) of the geometry, whose
    coordinates go to work (node, 3).
    """
    for entity in range(len(entities)):
        cell = entities[entity, 0]
        for node in range(len(work)):
            for axis in range(3):
                work[node, axis] = points[nodes[cell, node], axis]
        side = entities[entity, 1:]
        _tabulate_tensor(routine, (matrices[cell], coefficients[entity], constants, work, side))


@intrinsic
def _tabulate_tensor(typing: Any, routine: Any, arrays: Any) -> Any:
    """Calls a routine of the UFCx interface on five arrays, unpermuted and with no custom data."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, members = arguments
        pointer = ir.IntType(8).as_pointer()
        data = [
            context.make_array(kind)(context, builder, builder.extract_value(members, n)).data
            for n, kind in enumerate(arrays)
        ]
        function = ir.FunctionType(ir.VoidType(), [pointer] * 7).as_pointer()
        given = [builder.bitcast(start, pointer) for start in data]
        builder.call(builder.inttoptr(address, function), [*given, pointer(None), pointer(None)])

    return types.void(routine, arrays), emit
