"""A Numba type for one number of each of `LANES` samples, held in vector registers.

A *lane array* is C-contiguous with shape (rows, LANES). `load` reads a row as one value, which
has + − * / and mixes with scalars, so a kernel reads like the algorithm for a single sample.
LLVM maps the type to whatever vector instructions the CPU has. Lanes never mix, so a sample's
result does not depend on its companions.
"""

import operator
from collections.abc import Callable
from math import prod
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model
from numpy.typing import DTypeLike

from mifem_dolfinx.support.arrays import Floats

LANES = 8  # the batch width: in double precision, a row fills one cache line
_CACHE_LINE = 64  # bytes


def lane_array(*shape: int, dtype: DTypeLike = np.float64) -> Floats:
    """Returns zeros of shape (*shape, LANES), aligned so that no row straddles two cache lines."""
    size = prod(shape) * LANES * np.dtype(dtype).itemsize
    memory = np.zeros(size + _CACHE_LINE, dtype=np.uint8)
    start = -memory.ctypes.data % _CACHE_LINE
    return memory[start : start + size].view(dtype).reshape(*shape, LANES)


class _Lanes(types.Type):
    """The Numba type of one row of a lane array."""

    def __init__(self, dtype: types.Float) -> None:
        self.dtype = dtype
        super().__init__(name=f"Lanes({dtype})")


def _vector(dtype: types.Float) -> ir.VectorType:
    return ir.VectorType(ir.DoubleType() if dtype.bitwidth == 64 else ir.FloatType(), LANES)


@register_model(_Lanes)
class _LanesModel(models.PrimitiveModel):
    """The data model that represents `_Lanes` as an LLVM vector."""

    def __init__(self, manager: Any, lanes: _Lanes) -> None:
        super().__init__(manager, lanes, _vector(lanes.dtype))


def _convert(context: Any, builder: Any, value: Any, source: Any, dtype: types.Float) -> Any:
    """Emits the conversion of a scalar, or of lanes of either precision, to lanes of `dtype`."""
    if not isinstance(source, _Lanes):
        scalar, lanes = context.cast(builder, value, source, dtype), _vector(dtype)(ir.Undefined)
        for lane in range(LANES):
            lanes = builder.insert_element(lanes, scalar, ir.IntType(32)(lane))
        return lanes
    if source.dtype == dtype:
        return value
    resize = builder.fpext if source.dtype.bitwidth < dtype.bitwidth else builder.fptrunc
    return resize(value, _vector(dtype))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    """Emits the address of the row `arguments[1]` of the lane array `arguments[0]`."""
    array, row = signature.args[:2]
    data = context.make_array(array)(context, builder, arguments[0]).data
    rows = builder.bitcast(data, _vector(array.dtype).as_pointer())
    return builder.gep(rows, [context.cast(builder, arguments[1], row, types.intp)], inbounds=True)


def _is_lane_array(array: Any) -> bool:
    return isinstance(array, types.Array) and array.ndim == 2 and array.layout == "C"


@intrinsic
def load(typing: Any, array: Any, row: Any) -> Any:
    """Returns `array[row]` as lanes, without a bounds check."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=4)

    return (_Lanes(array.dtype)(array, row), emit) if _is_lane_array(array) else None


@intrinsic
def store(typing: Any, array: Any, row: Any, value: Any) -> Any:
    """Sets `array[row] = value`, rounded to the array's precision."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        lanes = _convert(context, builder, arguments[2], value, array.dtype)
        builder.store(lanes, _address(context, builder, signature, arguments), align=4)

    return (types.void(array, row, value), emit) if _is_lane_array(array) else None


@intrinsic
def item(typing: Any, array: Any, position: Any) -> Any:
    """Returns an entry of a contiguous vector, without a test for a negative position.

    An integer comes as wide as an address, so that sums of them need no further conversion.
    """
    result = types.intp if isinstance(array.dtype, types.Integer) else array.dtype

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        offset = context.cast(builder, arguments[1], position, types.intp)
        value = builder.load(builder.gep(data, [offset], inbounds=True))
        return context.cast(builder, value, array.dtype, result)

    return (result(array, position), emit) if array.ndim == 1 and array.layout == "C" else None


@intrinsic
def broadcast(typing: Any, scalar: Any, like: Any) -> Any:
    """Returns `scalar` in every lane, with the precision of the array `like`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _convert(context, builder, arguments[0], scalar, like.dtype)

    return _Lanes(like.dtype)(scalar, like), emit


@intrinsic
def sqrt(typing: Any, lanes: Any) -> Any:
    """Returns the square root of every lane."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector, name = _vector(lanes.dtype), f"llvm.sqrt.v{LANES}f{lanes.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector]), name
        )
        return builder.call(function, arguments)

    return lanes(lanes), emit


def _binary(instruction: Callable[[Any, Any, Any], Any]) -> Any:
    """Builds the intrinsic of an operation on two values, at least one of them lanes.

    The result has the precision of the wider lanes.
    """

    @intrinsic
    def operation(typing: Any, a: Any, b: Any) -> Any:
        result = max((t for t in (a, b) if isinstance(t, _Lanes)), key=lambda t: t.dtype.bitwidth)

        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            x = _convert(context, builder, arguments[0], a, result.dtype)
            y = _convert(context, builder, arguments[1], b, result.dtype)
            return instruction(builder, x, y)

        return result(a, b), emit

    return operation


def _define_operator(name: str, instruction: str) -> None:
    """Overloads a Python operator and its in-place form for lanes, by an LLVM instruction."""
    # "contract" lets LLVM fuse a product and a sum. Nothing is reordered.
    operation = _binary(
        lambda builder, x, y: getattr(builder, instruction)(x, y, flags=["contract"])
    )

    def implementation(a: Any, b: Any) -> Any:
        if isinstance(a, _Lanes) or isinstance(b, _Lanes):
            return lambda a, b: operation(a, b)
        return None

    for function in (getattr(operator, name), getattr(operator, f"i{name}")):
        overload(function, strict=False, jit_options={"forceinline": True})(implementation)


_define_operator("add", "fadd")
_define_operator("sub", "fsub")
_define_operator("mul", "fmul")
_define_operator("truediv", "fdiv")
