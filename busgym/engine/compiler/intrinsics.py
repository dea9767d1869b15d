"""Things that the compiler knows and Numba has no word for."""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import config, types
from numba.extending import intrinsic

from busgym.engine.state import CACHE_LINE_BYTES

if config.DISABLE_JIT:

    def bit_length(bits: Any) -> int:
        return int(bits).bit_length()

    def rarely(condition: Any) -> Any:
        return condition

    def prefetch(record: Any, lines: int) -> None:
        pass

    def folded_product(first: Any, second: Any) -> Any:
        high, low = divmod(int(first) * int(second), 2**64)
        return np.uint64(high ^ low)

else:

    @intrinsic
    def bit_length(context: Any, bits: Any) -> Any:
        """As `int.bit_length`."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            zeros = builder.ctlz(arguments[0], ir.IntType(1)(0))
            return builder.trunc(builder.sub(zeros.type(64), zeros), ir.IntType(32))

        return types.uint32(types.int64), generate

    @intrinsic
    def rarely(context: Any, condition: Any) -> Any:
        """The condition itself, with a hint to keep its branch out of the usual path's way."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            flag = ir.IntType(1)
            expect = builder.module.declare_intrinsic(
                "llvm.expect", [flag], ir.FunctionType(flag, [flag, flag])
            )
            return builder.call(expect, [arguments[0], flag(0)])

        return types.boolean(types.boolean), generate

    @intrinsic
    def folded_product(context: Any, first: Any, second: Any) -> Any:
        """The two halves of a 128-bit product, combined by exclusive or."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            wide = ir.IntType(128)
            product = builder.mul(*(builder.zext(argument, wide) for argument in arguments))
            return builder.trunc(
                builder.xor(product, builder.lshr(product, wide(64))), ir.IntType(64)
            )

        return types.uint64(types.uint64, types.uint64), generate

    @intrinsic(prefer_literal=True)
    def prefetch(context: Any, record: Any, lines: Any) -> Any:
        """Start fetching a record's first cache lines, for use a little later."""

        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            word, pointer = ir.IntType(32), ir.IntType(8).as_pointer()
            kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
            fetch = builder.module.declare_intrinsic("llvm.prefetch", [pointer], kind)
            start = builder.bitcast(arguments[0], pointer)
            for line in range(lines.literal_value):
                address = builder.gep(start, [word(line * CACHE_LINE_BYTES)])
                builder.call(fetch, [address, word(0), word(3), word(1)])  # data, to read and keep
            return context.get_dummy_value()

        return types.void(record, lines), generate
