"""Writes the FFT's stages of small radix as straight LLVM code, so that a butterfly stays in registers.

Each value is a vector of eight coils, as (real, imaginary) pairs. The Python here runs once, while Numba compiles:
it emits instructions, and computes nothing. docs/data-step.md draws a stage.
"""

import cmath
import math
from functools import partial, reduce
from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils

from recon.backends.cpu.lanes import FLOATS, LANES, VECTOR, intrinsic, shuffle

LARGEST_RADIX = 16  # more values would not fit the vector registers
Value = Any  # of LLVM


class _Arithmetic:
    """Complex arithmetic on all coils at once."""

    def __init__(self, builder: Any) -> None:
        self.builder = builder
        self.add, self.subtract, self.multiply = (
            partial(operation, flags=["contract"]) for operation in (builder.fadd, builder.fsub, builder.fmul)
        )

    def swap(self, value: Value) -> Value:
        """Exchange the real and the imaginary parts."""
        return shuffle(self.builder, value, [i ^ 1 for i in range(FLOATS)])

    def scale(self, value: Value, real: float, imaginary: float) -> Value:
        """Multiply the real parts by one number, and the imaginary parts by another."""
        return self.multiply(value, ir.Constant(VECTOR, [real, imaginary] * LANES))

    def turn(self, value: Value, index: int, length: int) -> Value:
        """value exp(-2 pi i index / length)"""
        if index == 0:
            return value
        root = cmath.exp(2j * math.pi * index / length)
        across = self.scale(self.swap(value), root.imag, -root.imag)
        return across if 4 * index == length else self.add(self.scale(value, root.real, root.real), across)

    def dft(self, values: list[Value]) -> list[Value]:
        """Of length n = p m, by p transforms of length m and m of length p (Cooley and Tukey)."""
        n = len(values)
        if n == 2:
            return [self.add(*values), self.subtract(*values)]
        p = next((factor for factor in (4, 2, 3) if factor < n and n % factor == 0), 0)
        if not p:
            return self._prime_dft(values)
        m = n // p
        if math.gcd(p, m) == 1:  # Good and Thomas: coprime factors need no turns
            rows = [self.dft([values[(r * m + j * p) % n] for j in range(m)]) for r in range(p)]
            columns = [self.dft(list(column)) for column in zip(*rows, strict=True)]
            return [columns[k % m][k % p] for k in range(n)]
        rows = [self.dft(values[r::p]) for r in range(p)]
        columns = [self.dft([self.turn(rows[r][k], r * k, n) for r in range(p)]) for k in range(m)]
        return [columns[k % m][k // m] for k in range(n)]

    def _prime_dft(self, values: list[Value]) -> list[Value]:
        """Inputs r and n - r share their cosines and sines, and so do outputs k and n - k."""
        n = len(values)
        pairs = range(1, len(values) // 2 + 1)
        even = {r: self.add(values[r], values[-r]) for r in pairs}
        odd = {r: self.swap(self.subtract(values[r], values[-r])) for r in pairs}
        result = [reduce(self.add, even.values(), values[0])] * n
        for k in pairs:
            roots = {r: cmath.exp(2j * math.pi * (k * r % n) / n) for r in pairs}
            near = reduce(self.add, (self.scale(even[r], w.real, w.real) for r, w in roots.items()), values[0])
            far = reduce(self.add, (self.scale(odd[r], w.imag, -w.imag) for r, w in roots.items()))
            result[k] = self.add(near, far)
            result[-k] = self.subtract(near, far)
        return result


def _emit_stage(builder: Any, radix: int, rows: Value, pairs: Value, *sizes: Value) -> None:
    """Two loops of butterflies. Each reads `radix` rows, transforms them, turns them by its group's roots, and stores.

    Rows are read from `source` on, `hop` apart, and stored from `target` on, `step` apart.
    """
    source, hop, target, step, groups, done = sizes
    maths = _Arithmetic(builder)
    number = done.type

    def run_of(first: Value, gap: Value) -> list[Value]:
        """The addresses of a butterfly's rows."""
        addresses = [builder.gep(rows, [first])]
        while len(addresses) < radix:
            addresses.append(builder.gep(addresses[-1], [gap]))
        return addresses

    def repeated(address: Value) -> Value:
        """A pair of floats, for every coil."""
        empty = ir.Constant(ir.VectorType(ir.DoubleType(), 1), None)
        one = builder.insert_element(empty, builder.load(address, align=4), number(0))
        return builder.bitcast(shuffle(builder, one, [0] * LANES), VECTOR)

    with cgutils.for_range(builder, groups) as group, cgutils.for_range(builder, done) as member:
        # Adding sin(0) hides that the gaps are constant, or LLVM would keep a counter in memory for every row.
        first_sine = builder.bitcast(builder.gep(pairs, [number(1)]), ir.IntType(32).as_pointer())
        zero = builder.zext(builder.load(first_sine), number)
        base = builder.mul(group.index, done)
        first_in = builder.add(source, builder.mul(builder.add(base, member.index), hop))
        first_out = builder.add(target, builder.mul(builder.add(builder.mul(base, number(radix)), member.index), step))
        inputs = run_of(first_in, builder.add(builder.mul(builder.mul(groups, done), hop), zero))
        results = maths.dft([builder.load(address, align=4) for address in inputs])
        outputs = run_of(first_out, builder.add(builder.mul(done, step), zero))
        with builder.if_else(builder.icmp_signed("==", group.index, number(0))) as (unturned, turned):
            with unturned:
                for value, address in zip(results, outputs, strict=True):
                    builder.store(value, address, align=4)
            with turned:
                own = builder.gep(pairs, [builder.mul(group.index, number(2 * radix))])
                builder.store(results[0], outputs[0], align=4)
                for k in range(1, radix):
                    cos, sin = (repeated(builder.gep(own, [number(2 * k + part)])) for part in (0, 1))
                    value = maths.add(maths.multiply(results[k], cos), maths.multiply(maths.swap(results[k]), sin))
                    builder.store(value, outputs[k], align=4)


@intrinsic
def small_stage(
    _: Any, radix: Any, work: Any, turns: Any, source: Any, hop: Any, target: Any, step: Any, groups: Any, done: Any
) -> Any:
    """One stage of `fft.transform`, for a radix up to LARGEST_RADIX."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        def pointer(position: int, kind: Any) -> Value:
            array = context.make_array(signature.args[position])(context, builder, arguments[position])
            return builder.bitcast(array.data, kind.as_pointer())

        rows = pointer(1, VECTOR)
        pairs = pointer(2, ir.DoubleType())
        end = builder.append_basic_block()
        choice = builder.switch(arguments[0], end)
        for case in range(2, LARGEST_RADIX + 1):
            block = builder.append_basic_block()
            choice.add_case(case, block)
            builder.position_at_end(block)
            _emit_stage(builder, case, rows, pairs, *arguments[3:])
            builder.branch(end)
        builder.position_at_end(end)

    return types.void(types.intp, work, turns, *[types.intp] * 6), emit
