"""A Numba type for sixteen floats, which LLVM keeps in vector registers on any CPU.

The data step reads them as eight complex values, one per coil.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

LANES = 8  # complex values in a cache line, and in the widest register
FLOATS = 2 * LANES
VECTOR = ir.VectorType(ir.FloatType(), FLOATS)
Lanes = Any
intrinsic: Any = extending.intrinsic  # its stubs count the typing context as an argument


class _LanesType(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


_lanes = _LanesType()
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, VECTOR))


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    return builder.gep(builder.bitcast(data, VECTOR.as_pointer()), [arguments[1]])


def shuffle(builder: Any, value: Any, order: list[int], second: Any = None) -> Any:
    indices = ir.Constant(ir.VectorType(ir.IntType(32), len(order)), order)
    return builder.shuffle_vector(value, value if second is None else second, indices)


@intrinsic
def load(_: Any, array: Any, index: Any) -> Any:
    """Row `index` of a contiguous (row, LANES) array."""
    return _lanes(array, types.intp), lambda c, b, s, values: b.load(_address(c, b, s, values), align=4)


@intrinsic
def store(_: Any, array: Any, index: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=4)

    return types.void(array, types.intp, _lanes), emit


def _partly(context: Any, builder: Any, signature: Any, arguments: Any) -> tuple[Any, Any, Any]:
    """For (array, start, count): the address, whether all lanes count, and the mask of those that do."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    start, count = arguments[1:3]
    numbers = ir.Constant(ir.VectorType(ir.IntType(32), FLOATS), list(range(FLOATS)))
    limit = builder.insert_element(numbers, builder.trunc(count, ir.IntType(32)), ir.IntType(32)(0))
    mask = builder.icmp_signed("<", numbers, shuffle(builder, limit, [0] * FLOATS))
    address = builder.bitcast(builder.gep(data, [start]), VECTOR.as_pointer())
    return address, builder.icmp_signed(">=", count, count.type(FLOATS)), mask


def _masked(builder: Any, action: str, result: Any, *values: Any) -> Any:
    kind = ir.FunctionType(result, [value.type for value in values])
    name = f"llvm.masked.{action}.v{FLOATS}f32.p0v{FLOATS}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), values)


@intrinsic
def read(_: Any, array: Any, start: Any, count: Any) -> Any:
    """array[start : start + count] of a flat float32 array, cut or padded to the lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address, whole, mask = _partly(context, builder, signature, arguments)
        result = cgutils.alloca_once(builder, VECTOR)
        with builder.if_else(whole) as (plain, masked):
            with plain:
                builder.store(builder.load(address, align=4), result)
            with masked:
                builder.store(_masked(builder, "load", VECTOR, address, ir.IntType(32)(4), mask, VECTOR(None)), result)
        return builder.load(result)

    return _lanes(array, types.intp, types.intp), emit


@intrinsic
def write(_: Any, array: Any, start: Any, count: Any, value: Any) -> Any:
    """The inverse of `read`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        address, whole, mask = _partly(context, builder, signature, arguments)
        with builder.if_else(whole) as (plain, masked):
            with plain:
                builder.store(arguments[3], address, align=4)
            with masked:
                _masked(builder, "store", ir.VoidType(), arguments[3], address, ir.IntType(32)(4), mask)

    return types.void(array, types.intp, types.intp, _lanes), emit


def _reordering(order: list[int]) -> Any:
    """A function that deals the floats of two values out to two others."""

    @intrinsic
    def reorder(_: Any, a: Any, b: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            halves = [shuffle(builder, values[0], part, values[1]) for part in (order[:FLOATS], order[FLOATS:])]
            return context.make_tuple(builder, signature.return_type, halves)

        return types.UniTuple(_lanes, 2)(a, b), emit

    return reorder


evens_and_odds = _reordering([*range(0, 2 * FLOATS, 2), *range(1, 2 * FLOATS, 2)])
interleave = _reordering([i // 2 + i % 2 * FLOATS for i in range(2 * FLOATS)])


@intrinsic
def splat(_: Any, number: Any) -> Any:
    """The number in every real and imaginary part, so that `*` scales by it."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(ir.Constant(VECTOR, None), arguments[0], ir.IntType(32)(0))
        return shuffle(builder, first, [0] * FLOATS)

    return _lanes(types.float32), emit


@intrinsic
def swap(_: Any, value: Any) -> Any:
    """Exchange the real and imaginary parts."""
    return _lanes(_lanes), lambda c, builder, s, values: shuffle(builder, values[0], [i ^ 1 for i in range(FLOATS)])


@intrinsic
def conjugate(_: Any, value: Any) -> Any:
    signs = ir.Constant(VECTOR, [1.0, -1.0] * LANES)
    return _lanes(_lanes), lambda c, builder, s, values: builder.fmul(values[0], signs, flags=["contract"])


@intrinsic
def times(_: Any, a: Any, b: Any) -> Any:
    """The complex product."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        a, b = arguments
        fused = ["contract"]
        parts = range(FLOATS)
        real = shuffle(builder, b, [i & ~1 for i in parts])
        imaginary = shuffle(builder, b, [i | 1 for i in parts])
        crossed = builder.fmul(shuffle(builder, a, [i ^ 1 for i in parts]), imaginary, flags=fused)
        crossed = builder.fmul(crossed, ir.Constant(VECTOR, [-1.0, 1.0] * LANES), flags=fused)
        return builder.fadd(builder.fmul(a, real, flags=fused), crossed, flags=fused)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Of real and imaginary parts apart."""
    return _lanes(_lanes, _lanes), lambda c, builder, s, values: builder.select(
        builder.fcmp_ordered(">", *values), *values
    )


@intrinsic
def totals(_: Any, array: Any, index: Any) -> Any:
    """The complex sum of each of LANES rows from `index` on."""
    even = [i for i in range(2 * FLOATS) if not i & 2]

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = _address(context, builder, signature, arguments)
        rows = [builder.load(builder.gep(first, [ir.IntType(32)(i)]), align=4) for i in range(LANES)]
        while len(rows) > 1:
            rows = [
                builder.fadd(shuffle(builder, a, even, b), shuffle(builder, a, [i + 2 for i in even], b))
                for a, b in zip(rows[::2], rows[1::2], strict=True)
            ]
        return rows[0]

    return _lanes(array, types.intp), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """These act on real and imaginary parts apart."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanes(a, b), lambda c, builder, s, values: getattr(builder, instruction)(*values, flags=["contract"])

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
_define(operator.truediv, "fdiv")
