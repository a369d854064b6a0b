"""Vectors of `LANES` floats for numba code.

numba's auto-vectoriser cannot keep a tile of accumulators in registers, and has no vector ``exp``
without Intel's SVML. These few operations map to portable LLVM vector instructions, which LLVM
splits into whatever the processor has: AVX-512, AVX2, SSE or NEON.

numba's cache does not notice edits to this file. Delete ``__pycache__`` after changing it.
"""

import operator
from typing import Any

from llvmlite import binding, ir
from numba import config, types
from numba.core import cgutils
from numba.extending import intrinsic, models, overload, register_model

LANES = 16
#: Whether this processor adds 512-bit vectors in pipes of their own, while others multiply.
ADDS_APART = (config.CPU_NAME or binding.get_host_cpu_name()) in ("znver4", "znver5")

#: Minimax polynomial for 2**x on [-1/2, 1/2], highest power first; relative error under 3e-6.
_EXP2 = (9.5701019e-3, 5.5917860e-2, 2.4024745e-1, 6.9312181e-1, 9.9999926e-1)
#: Adding this to a float32 rounds it to an integer, which then sits in the low bits with the bias
#: of a float32 exponent.
_ROUNDER = 1.5 * 2**23 + 127
_MANTISSA_BITS = 23
#: Lower exponents count as this one. Much less would give subnormal numbers, which are slow.
FLOOR = -100


class _Vector(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Vector({dtype})")


@register_model(_Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: _Vector) -> None:
        element = manager.lookup(vector.dtype).get_value_type()
        super().__init__(manager, vector, ir.VectorType(element, LANES))


def _address(context: Any, builder: Any, array_type: Any, array: Any, offset: Any) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(_Vector(array_type.dtype))
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _constant(like: Any, value: float) -> Any:
    return ir.Constant(like.type, [value] * LANES)


def _fma(builder: Any, a: Any, b: Any, c: Any) -> Any:
    bits = 32 if isinstance(a.type.element, ir.FloatType) else 64
    function = cgutils.get_or_insert_function(
        builder.module, ir.FunctionType(a.type, [a.type] * 3), f"llvm.fmuladd.v{LANES}f{bits}"
    )
    return builder.call(function, [a, b, c])


def _maximum(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def load(_: Any, array: Any, offset: Any) -> Any:
    """Return `LANES` values of a C-contiguous array, from a flat offset. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.load(_address(context, builder, array, *args), align=4)

    return _Vector(array.dtype)(array, types.intp), build


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector into a C-contiguous array, at a flat offset. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        builder.store(args[2], _address(context, builder, array, *args[:2]), align=4)

    return types.void(array, types.intp, _Vector(array.dtype)), build


def _broadcast(builder: Any, value: Any) -> Any:
    empty = ir.Constant(ir.VectorType(value.type, LANES), ir.Undefined)
    first = builder.insert_element(empty, value, ir.IntType(32)(0))
    lanes = ir.Constant(ir.VectorType(ir.IntType(32), LANES), [0] * LANES)
    return builder.shuffle_vector(first, empty, lanes)


@intrinsic
def spread(_: Any, array: Any, offset: Any) -> Any:
    """Return one value of a C-contiguous array in every lane. Bounds are not checked."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return _broadcast(builder, builder.load(builder.gep(data, [args[1]])))

    return _Vector(array.dtype)(array, types.intp), build


@intrinsic
def splat(_: Any, array: Any, value: Any) -> Any:
    """Return `value` in every lane, with the precision of `array`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return _broadcast(builder, args[1])

    return _Vector(array.dtype)(array, array.dtype), build


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return ``a * b + c``."""
    return a(a, a, a), lambda context, builder, signature, args: _fma(builder, *args)


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    """Return the larger value in each lane, and `b` where either is NaN."""
    return a(a, a), lambda context, builder, signature, args: _maximum(builder, *args)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    """Return the smaller value in each lane, and `b` where either is NaN."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", *args), *args)

    return a(a, a), build


@intrinsic
def where_positive(_: Any, test: Any, a: Any, b: Any) -> Any:
    """Return `a` in the lanes where `test` is above zero, and `b` in the others."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", args[0], _constant(args[0], 0)), *args[1:])

    return a(test, a, a), build


def _add_exp2(builder: Any, total: Any, x: Any, rounder: Any) -> Any:
    """Split `x` into a whole number, which makes a float's exponent, and a fraction."""
    rounded = builder.fadd(x, rounder)
    fraction = builder.fsub(x, builder.fsub(rounded, rounder))
    power = _constant(x, _EXP2[0])
    for coefficient in _EXP2[1:]:
        power = _fma(builder, power, fraction, _constant(x, coefficient))
    whole = builder.bitcast(rounded, ir.VectorType(ir.IntType(32), LANES))
    factor = builder.bitcast(builder.shl(whole, _constant(whole, _MANTISSA_BITS)), x.type)
    return _fma(builder, power, factor, total)


def _single(builder: Any, x: Any) -> Any:
    if isinstance(x.type.element, ir.FloatType):
        return x
    return builder.fptrunc(x, ir.VectorType(ir.FloatType(), LANES))


@intrinsic
def add_exp2(_: Any, total: Any, x: Any) -> Any:
    """Return ``total + 2**x`` in float32 for ``x <= 0``. NaN counts as `FLOOR`."""

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value = _single(builder, args[1])
        value = _maximum(builder, value, _constant(value, FLOOR))
        return _add_exp2(builder, args[0], value, _constant(value, _ROUNDER))

    return total(total, x), build


@intrinsic
def add_exp2_over(_: Any, total: Any, x: Any, whole: Any) -> Any:
    """Return ``total + 2**(x - whole)`` in float32. `whole` holds whole numbers.

    In a loop over `x` the subtraction is free, since it goes into a constant. Nothing is clipped:
    the caller must keep ``x - whole`` between -126 and 127.
    """

    def build(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        value, shift = (_single(builder, arg) for arg in args[1:])
        rounder = builder.fsub(_constant(value, _ROUNDER), shift)
        return _add_exp2(builder, args[0], value, rounder)

    return total(total, x, whole), build


def _define(operation: Any, instruction: str) -> None:
    @intrinsic
    def lanewise(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), lambda context, builder, signature, args: getattr(builder, instruction)(
            *args
        )

    @overload(operation)
    def implement(a, b):  # type: ignore[no-untyped-def]  # noqa: ANN001, ANN202 (numba compares signatures)
        if isinstance(a, _Vector) and a == b:
            return lambda a, b: lanewise(a, b)
        return None


_define(operator.add, "fadd")
_define(operator.sub, "fsub")
_define(operator.mul, "fmul")
