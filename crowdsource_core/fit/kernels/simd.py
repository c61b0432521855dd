"""Short float32 vectors for numba kernels.

LLVM will not vectorise loops as short as the row of a stamp, so the kernels spell their vectors out.
LLVM still maps them to whatever registers the processor has. Loads and stores take a flat index into
a C-contiguous float32 array and check no bounds: the margin of the canvas keeps them inside.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

from .cache import KernelCache

_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
intrinsic: Any = extending.intrinsic  # callers leave out its first argument, which would upset mypy


def kernel(function: Callable[..., Any], *, forceinline: bool = False) -> Any:
    """Compile a function on first use, and keep the machine code if there is anywhere to write it."""
    compiled: Any = njit(nogil=True, fastmath=True, error_model="numpy", forceinline=forceinline)(function)
    compiled._cache = KernelCache(compiled)
    return compiled


def inlined(function: Callable[..., Any]) -> Any:
    """For a kernel that another calls. Left apart, it may round differently once it comes from the cache."""
    return kernel(function, forceinline=True)


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(name=f"float32x{lanes}")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))


def _is_float32_block(array: Any) -> bool:
    return isinstance(array, types.Array) and array.dtype == types.float32 and array.layout == "C"


def _address(context: Any, builder: Any, signature: Any, args: Any, vector: Vector) -> Any:
    data = context.make_array(signature.args[0])(context, builder, args[0]).data
    return builder.bitcast(builder.gep(data, [args[1]]), context.get_value_type(vector).as_pointer())


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(ir.VectorType(_FLOAT, 1), None), scalar, _INDEX(0))
    return _shuffle(builder, first, [0] * vector.lanes)


def _constructors(lanes: int) -> tuple[Any, Any]:
    vector = Vector(lanes)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return builder.load(_address(context, builder, signature, args, vector), align=4)

        return (vector(array, types.intp), emit) if _is_float32_block(array) else None

    @intrinsic
    def zeros(_: Any) -> Any:
        return vector(), lambda context, *_: cgutils.get_null_value(context.get_value_type(vector))

    return load, zeros


load8, zeros8 = _constructors(8)
load16, zeros16 = _constructors(16)


@intrinsic
def store(_: Any, array: Any, index: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        builder.store(args[2], _address(context, builder, signature, args, vector), align=4)

    return (types.void(array, types.intp, vector), emit) if _is_float32_block(array) else None


@intrinsic
def total(_: Any, vector: Any) -> Any:
    """The sum of the lanes."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, half = args[0], vector.lanes // 2
        while half:
            low, high = list(range(half)), list(range(half, 2 * half))
            value = builder.fadd(_shuffle(builder, value, low), _shuffle(builder, value, high))
            half //= 2
        return builder.extract_element(value, _INDEX(0))

    return types.float32(vector), emit


@intrinsic
def positive(_: Any, vector: Any) -> Any:
    """1 in the lanes above zero, else 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        above = builder.fcmp_ordered(">", args[0], cgutils.get_null_value(args[0].type))
        return builder.uitofp(above, args[0].type)

    return vector(vector), emit


def _define(operation: Callable[..., Any], in_place: Callable[..., Any], instruction: str) -> None:
    @intrinsic
    def apply(_: Any, left: Any, right: Any) -> Any:
        vector = left if isinstance(left, Vector) else right

        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            operands = zip(args, signature.args, strict=True)
            a, b = (_broadcast(context, builder, value, kind, vector) for value, kind in operands)
            return getattr(builder, instruction)(a, b, flags=("contract",))

        return vector(left, right), emit

    def choose(left: Any, right: Any) -> Any:
        def implementation(left: Any, right: Any) -> Any:
            return apply(left, right)

        # Numba tells namesakes apart by a counter, which differs between the processes that share a cache.
        implementation.__qualname__ = f"vector_{instruction}"
        return implementation if isinstance(left, Vector) or isinstance(right, Vector) else None

    overload(operation)(choose)
    overload(in_place)(choose)


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")
