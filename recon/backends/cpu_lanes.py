"""A Numba type for sixteen floats, which LLVM keeps in vector registers on any CPU.

The data step reads them as eight complex values, one per coil.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.extending import models, overload, register_model

LANES = 8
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
        (a, b), fused, parts = arguments, ["contract"], range(FLOATS)
        real, imaginary = shuffle(builder, b, [i & ~1 for i in parts]), shuffle(builder, b, [i | 1 for i in parts])
        crossed = builder.fmul(shuffle(builder, a, [i ^ 1 for i in parts]), imaginary, flags=fused)
        crossed = builder.fmul(crossed, ir.Constant(VECTOR, [-1.0, 1.0] * LANES), flags=fused)
        return builder.fadd(builder.fmul(a, real, flags=fused), crossed, flags=fused)

    return _lanes(_lanes, _lanes), emit


@intrinsic
def total(_: Any, value: Any) -> Any:
    """The sum of the lanes, as its real and imaginary part."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        value = arguments[0]
        while (half := value.type.count // 2) > 1:
            value = builder.fadd(*(shuffle(builder, value, list(range(i, i + half))) for i in (0, half)))
        parts = [builder.extract_element(value, ir.IntType(32)(i)) for i in (0, 1)]
        return context.make_tuple(builder, signature.return_type, parts)

    return types.UniTuple(types.float32, 2)(_lanes), emit


def _define(symbol: Callable[..., Any], instruction: str) -> None:
    """These act on real and imaginary parts apart."""

    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return _lanes(a, b), lambda c, builder, s, values: getattr(builder, instruction)(*values, flags=["contract"])

    overload(symbol)(lambda a, b: (lambda a, b: apply(a, b)) if a == b == _lanes else None)


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
