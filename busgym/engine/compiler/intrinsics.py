"""Things that the compiler knows and Numba has no word for. Each has a plain form too."""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numba import types

from busgym.engine.compiler.decorators import compiled
from busgym.engine.compiler.internals import find
from busgym.engine.state import CACHE_LINE_BYTES

_intrinsic = find("numba.extending", "intrinsic")
_IntType = find("llvmlite.ir", "IntType", "as_pointer")
_FunctionType, _VoidType = find("llvmlite.ir", "FunctionType"), find("llvmlite.ir", "VoidType")
_IS_AT_HAND = all((_intrinsic, _IntType, _FunctionType, _VoidType, not numba.config.DISABLE_JIT))
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)

# Counts are stored unsigned, and in arithmetic with a signed number they would become floats.
signed: Callable[[Any], Any] = np.int64


def _instead(instruction: Callable[..., Any]) -> Callable[[Any], Any]:
    """Put the machine's instruction in place of the plain function, where Numba lets us."""
    if _IS_AT_HAND:
        return lambda plain: _intrinsic(prefer_literal=True)(instruction)
    return compiled


def _count_bits(context: Any, bits: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        zeros = builder.ctlz(arguments[0], _IntType(1)(0))
        return builder.trunc(builder.sub(zeros.type(64), zeros), _IntType(32))

    return types.uint32(types.int64), generate


@_instead(_count_bits)
def bit_length(bits: Any) -> Any:
    """As `int.bit_length`."""
    rest, length = np.uint64(bits), 0
    while rest:
        rest, length = rest >> np.uint64(1), length + 1
    return length


def _expect_false(context: Any, condition: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        flag = _IntType(1)
        kind = _FunctionType(flag, [flag, flag])
        expect = builder.module.declare_intrinsic("llvm.expect", [flag], kind)
        return builder.call(expect, [arguments[0], flag(0)])

    return types.boolean(types.boolean), generate


@_instead(_expect_false)
def rarely(condition: Any) -> Any:
    """The condition itself, with a hint to keep its branch out of the usual path's way."""
    return condition


def _multiply_wide(context: Any, first: Any, second: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = _IntType(128)
        product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
        return builder.trunc(builder.xor(product, builder.lshr(product, wide(64))), _IntType(64))

    return types.uint64(types.uint64, types.uint64), generate


@_instead(_multiply_wide)
def folded_product(first: Any, second: Any) -> Any:
    """The two halves of a 128-bit product, combined by exclusive or."""
    first, second = np.uint64(first), np.uint64(second)
    first_high, first_low = first >> _HALF, first & _LOW_HALF
    second_high, second_low = second >> _HALF, second & _LOW_HALF
    middle = first_high * second_low + (first_low * second_low >> _HALF)
    carry = first_low * second_high + (middle & _LOW_HALF)
    return (first_high * second_high + (middle >> _HALF) + (carry >> _HALF)) ^ (first * second)


def _fetch(context: Any, record: Any, lines: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        word, pointer = _IntType(32), _IntType(8).as_pointer()
        kind = _FunctionType(_VoidType(), [pointer, word, word, word])
        fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
        start = builder.bitcast(arguments[0], pointer)
        for line in range(lines.literal_value):
            address = builder.gep(start, [word(line * CACHE_LINE_BYTES)])
            builder.call(fetch, [address, word(0), word(3), word(1)])  # data, to read and keep
        return context.get_dummy_value()

    return types.void(record, lines), generate


@_instead(_fetch)
def prefetch(record: Any, lines: int) -> None:
    """Start fetching a record's first cache lines, for use a little later."""
