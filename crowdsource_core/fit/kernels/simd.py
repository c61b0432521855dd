"""Short float32 vectors for numba kernels.

LLVM will not vectorise loops as short as the row of a stamp, so the kernels spell their vectors out.
LLVM still maps them to whatever registers the processor has. Loads and stores take a flat index into
a C-contiguous float32 array. In images the canvas's margin keeps them inside, and only with
NUMBA_BOUNDSCHECK=1 is that checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, njit, types
from numba.extending import models, register_model

from .cache import KernelCache
from .numba_internals import CPU_FEATURES, cgutils, config, reference_counting, use_cache

WIDE = 16 if "+avx512f" in CPU_FEATURES else 8
"""The lanes of a register, for kernels that need nearly all of them: longer vectors would spill to memory."""
_FLOAT, _INDEX = ir.FloatType(), ir.IntType(32)
_OPTIONS: dict[str, Any] = {"fastmath": True, "error_model": "numpy", "no_cfunc_wrapper": True}
intrinsic: Any = extending.intrinsic  # callers leave out its first argument, which would upset mypy


def kernel(function: Callable[..., Any], **options: Any) -> Any:
    """Compile a function on first use, and keep the machine code if there is anywhere to write it."""
    compiled: Any = njit(nogil=True, **_OPTIONS, **options)(function)
    use_cache(compiled, KernelCache(compiled))
    return compiled


def filling(function: Callable[..., Any]) -> Any:
    """Compile a `kernel` that makes no array, and only fills those that it is given. That is quicker."""
    return kernel(function, **reference_counting(False))


def inlined(function: Callable[..., Any]) -> Any:
    """Compile a kernel into its callers. Left apart, it may round differently when it is cached."""
    return kernel(function, forceinline=True, **reference_counting(True))


def borrowing(function: Callable[..., Any]) -> Any:
    """Compile a part of other kernels that makes no array, without the slow counting of references.

    Python cannot call it. Unlike a kernel, it is not compiled again for each constant that it is given.
    """
    function.jit_options = _OPTIONS | {"forceinline": True} | reference_counting(False)  # type: ignore[attr-defined]
    return extending.register_jitable(**function.jit_options)(function)  # type: ignore[attr-defined]


def constant(number: int) -> tuple[int, ...]:
    """A tuple of that length, which a kernel is compiled for, so that its loops unroll."""
    return (0,) * number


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


def _address(
    context: Any, builder: Any, signature: Any, args: Any, vector: Vector, *, is_touched: bool = True
) -> Any:
    array, index = context.make_array(signature.args[0])(context, builder, args[0]), args[1]
    if config.BOUNDSCHECK and is_touched:
        for lane in (0, vector.lanes - 1):
            is_outside = builder.icmp_unsigned(">=", builder.add(index, index.type(lane)), array.nitems)
            with builder.if_then(is_outside, likely=False):
                context.call_conv.return_user_exc(builder, IndexError, ("a vector is out of bounds",))
    return builder.bitcast(builder.gep(array.data, [index]), context.get_value_type(vector).as_pointer())


def _shuffle(builder: Any, value: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(value, value, ir.Constant(ir.VectorType(_INDEX, len(lanes)), lanes))


def _broadcast(context: Any, builder: Any, value: Any, kind: Any, vector: Vector) -> Any:
    if isinstance(kind, Vector):
        return value
    scalar = context.cast(builder, value, kind, types.float32)
    first = builder.insert_element(ir.Constant(ir.VectorType(_FLOAT, 1), None), scalar, _INDEX(0))
    return _shuffle(builder, first, [0] * vector.lanes)


def _emit_load(context: Any, builder: Any, signature: Any, args: Any) -> Any:
    return builder.load(_address(context, builder, signature, args, signature.return_type), align=4)


def _constructors(lanes: int) -> tuple[Any, Any]:
    vector = Vector(lanes)

    @intrinsic
    def load(_: Any, array: Any, index: Any) -> Any:
        return (vector(array, types.intp), _emit_load) if _is_float32_block(array) else None

    @intrinsic
    def zeros(_: Any) -> Any:
        return vector(), lambda context, *_: cgutils.get_null_value(context.get_value_type(vector))

    return load, zeros


load1, _ = _constructors(1)
load8, zeros8 = _constructors(8)
load16, zeros16 = _constructors(16)
load_wide, zeros_wide = _constructors(WIDE)


@intrinsic
def load(_: Any, array: Any, index: Any, lanes: Any) -> Any:
    """A vector with a `constant` number of lanes."""
    return (Vector(len(lanes))(array, types.intp, lanes), _emit_load) if _is_float32_block(array) else None


@intrinsic
def load_every(_: Any, array: Any, index: Any, step: Any) -> Any:
    """Eight values a `constant` step apart. It reads eight whole steps."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        span = builder.load(_address(context, builder, signature, args, Vector(8 * len(step))), align=4)
        return _shuffle(builder, span, list(range(0, 8 * len(step), len(step))))

    return (Vector(8)(array, types.intp, step), emit) if _is_float32_block(array) else None


@intrinsic
def element(_: Any, array: Any, index: Any) -> Any:
    """One value, at a flat index."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(
            builder.bitcast(_address(context, builder, signature, args, Vector(1)), _FLOAT.as_pointer())
        )

    return (types.float32(array, types.intp), emit) if _is_float32_block(array) else None


@intrinsic
def prefetch(_: Any, array: Any, index: Any) -> Any:
    """Start to bring a flat index into the cache. It may lie anywhere: nothing is read."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, signature, args, Vector(1), is_touched=False)
        address = builder.bitcast(address, cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INDEX, _INDEX, _INDEX])
        to_read, to_keep, of_data = _INDEX(0), _INDEX(3), _INDEX(1)
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, to_read, to_keep, of_data])

    return (types.void(array, types.intp), emit) if _is_float32_block(array) else None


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
def totals(_: Any, vectors: Any) -> Any:
    """A vector of the `total` of each of eight vectors, which share the shuffles."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        def added(a: Any, b: Any, lanes: list[int], apart: int) -> Any:
            masks = (
                ir.VectorType(_INDEX, len(lanes))([lane + more for lane in lanes]) for more in (0, apart)
            )
            return builder.fadd(*(builder.shuffle_vector(a, b, mask) for mask in masks))

        sums = cgutils.unpack_tuple(builder, args[0])
        if vectors.dtype.lanes == 16:
            sums = [added(each, each, list(range(8)), 8) for each in sums]
        for _ in range(2):
            twos = zip(sums[::2], sums[1::2], strict=True)
            sums = [added(a, b, [0, 2, 8, 10, 4, 6, 12, 14], 1) for a, b in twos]
        return added(sums[0], sums[1], [0, 1, 2, 3, 8, 9, 10, 11], 4)

    return Vector(8)(vectors), emit


@intrinsic
def positive(_: Any, vector: Any) -> Any:
    """1 in the lanes above zero, else 0."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        zeros, ones = (args[0].type([value] * vector.lanes) for value in (0.0, 1.0))
        return builder.select(builder.fcmp_ordered(">", args[0], zeros), ones, zeros)

    return vector(vector), emit


@intrinsic
def where(_: Any, test: Any, vector: Any, other: Any) -> Any:
    """The vector in the lanes in which the test is above zero, else the other vector or number."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        chosen = builder.fcmp_ordered(">", args[0], args[0].type([0.0] * test.lanes))
        return builder.select(chosen, args[1], _broadcast(context, builder, args[2], signature.args[2], test))

    return vector(test, vector, other), emit


def _of_each_lane(function: str) -> Any:
    @intrinsic
    def apply(_: Any, vector: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            kind, name = ir.FunctionType(args[0].type, [args[0].type]), f"llvm.{function}.v{vector.lanes}f32"
            return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), args)

        return vector(vector), emit

    return apply


magnitude, square_root = _of_each_lane("fabs"), _of_each_lane("sqrt")


def _transposer(side: int) -> Any:
    # Each round takes one instruction a vector: it mixes rows so far apart, by these lanes and then the rest.
    fours = range(0, side, 4)
    rounds = [
        (1, [first + lane for first in fours for lane in (0, side, 1, side + 1)], 2),
        (2, [first + lane for first in fours for lane in (0, 1, side, side + 1)], 2),
        *(
            (n, [lane + side - n if lane & n else lane for lane in range(side)], n)
            for n in (4, 8)
            if n < side
        ),
    ]

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(start: Any, number: int) -> Any:
            index = builder.add(start, builder.mul(args[3], args[3].type(number)))
            return _address(context, builder, signature, (args[0], index), Vector(side))

        rows = [builder.load(row(args[1], number), align=4) for number in range(side)]
        for apart, lanes, rest in rounds:
            masks = [ir.VectorType(_INDEX, side)([lane + more for lane in lanes]) for more in (0, rest)]
            for i in (i for i in range(side) if not i & apart):
                rows[i], rows[i + apart] = [
                    builder.shuffle_vector(rows[i], rows[i + apart], m) for m in masks
                ]
        for number, vector in zip([first + k for first in fours for k in (0, 2, 1, 3)], rows, strict=True):
            builder.store(vector, row(args[2], number), align=4)

    @intrinsic
    def transpose(_: Any, array: Any, source: Any, target: Any, stride: Any) -> Any:
        """Copy a square block, whose rows are `stride` apart, with its rows as columns."""
        return (types.void(array, *[types.intp] * 3), emit) if _is_float32_block(array) else None

    return transpose


transpose8, transpose_wide = _transposer(8), _transposer(WIDE)


def _define(operation: Callable[..., Any], in_place: Callable[..., Any], instruction: str) -> None:
    def result(left: Any, right: Any) -> Vector | None:
        return next((each for each in (left, right) if isinstance(each, Vector)), None)

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        operands = zip(args, signature.args, strict=True)
        a, b = (_broadcast(context, builder, value, kind, signature.return_type) for value, kind in operands)
        return getattr(builder, instruction)(a, b, flags=("contract",))

    for each in (operation, in_place):  # an overload would compile a function for each use
        extending.type_callable(each)(lambda _: result)
        for operands in ((Vector, Vector), (Vector, types.Number), (types.Number, Vector)):
            extending.lower_builtin(each, *operands)(emit)


_define(operator.add, operator.iadd, "fadd")
_define(operator.sub, operator.isub, "fsub")
_define(operator.mul, operator.imul, "fmul")
_define(operator.truediv, operator.itruediv, "fdiv")
