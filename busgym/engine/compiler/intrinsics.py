"""Things that the compiler knows and Numba has no word for. Each has a plain form too."""

import operator
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
from numba import types

from busgym.engine.compiler.decorators import compiled, compiled_in_place
from busgym.engine.compiler.internals import find

CACHE_LINE_BYTES = 64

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


# MERGED busgym.engine.compiler.intrinsics: Tables of records, and blocks of such tables, as bare addre
# MERGED busgym.engine.compiler.intrinsics: A Numba array is seven words, and a tuple of arrays is copi
# MERGED busgym.engine.compiler.intrinsics: That doubles the time to compile. Here a table is two words
# MERGED busgym.engine.compiler.intrinsics: `len`, and indices and slices that are never negative. The


_NEEDED = ("intrinsic", "infer_getattr", "lower_builtin", "lower_getattr_generic", "models")
_extending: Any = find("numba", "extending", "register_model", "type_callable", *_NEEDED)
_AttributeTemplate: Any = find("numba.core.typing.templates", "AttributeTemplate")
_HAS_TABLES = bool(_extending and _AttributeTemplate and not numba.config.DISABLE_JIT)


class _Table(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"table({element})")


class _Block(types.Type):
    def __init__(self, arguments: tuple[Any, ...], parts: Mapping[str, tuple[int, Any]]) -> None:
        self.arguments, self.parts = arguments, parts
        super().__init__(f"block({', '.join(parts)})")

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        return "block", ()


def block_opener(
    own: Mapping[str, np.dtype], shared: Mapping[str, np.dtype], single: str
) -> Callable[[Any], Any]:
    """Replaces a plain `open(memory, layout, numbers)` that returns a named tuple of tables.

    Args:
        own: The records of each table that lies in `memory`.
        shared: Those of each table in `numbers`. The layout gives every `start` and `count`.
        single: The table of one record, which stands for that record.
    """
    if not _HAS_TABLES:
        return compiled_in_place
    parts = {name: (0, _Table(numba.from_dtype(kind))) for name, kind in own.items()}
    parts |= {name: (2, _Table(numba.from_dtype(kind))) for name, kind in shared.items()}
    parts[single] = (0, parts[single][1].element)

    def open_block(context: Any, memory: Any, layout: Any, numbers: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            own_data = context.make_array(memory)(context, builder, values[0]).data
            shared_data = context.make_array(numbers)(context, builder, values[2]).data
            return _pack(context, builder, block, own_data, values[1], shared_data)

        block = _Block((types.CPointer(memory.dtype), layout, types.CPointer(numbers.dtype)), parts)
        return block(memory, layout, numbers), generate

    return lambda plain: _extending.intrinsic(open_block)


def _records_in(context: Any, array: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        size = builder.mul(source.nitems, source.itemsize)
        count = builder.udiv(size, size.type(kind.dtype.size))
        return _table(context, builder, signature.return_type, source.data, count)

    return _Table(kind.dtype)(array, kind), generate


def records_in(array: np.ndarray, kind: np.dtype) -> np.ndarray:
    """A contiguous array, seen as a table of these records."""
    return array.view(kind)


def _pack(context: Any, builder: Any, kind: Any, *words: Any) -> Any:
    packed = context.get_value_type(kind)(None)
    for position, word in enumerate(words):
        packed = builder.insert_value(packed, word, position)
    return packed


def _table(context: Any, builder: Any, kind: _Table, address: Any, count: Any) -> Any:
    address = builder.bitcast(address, context.get_value_type(kind).elements[0])
    return _pack(context, builder, kind, address, count)


def _part(context: Any, builder: Any, block: _Block, value: Any, name: str) -> Any:
    (source, kind), layout = block.parts[name], block.arguments[1]
    word = context.get_value_type(types.int64)
    words = builder.bitcast(builder.extract_value(value, 1), word.as_pointer())

    def read(field: str) -> Any:
        offset = layout.offset(name) + layout.typeof(name).offset(field)
        number = builder.load(builder.gep(words, [word(offset // 8)]))
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number

    address = builder.gep(builder.extract_value(value, source), [read("start")])
    if isinstance(kind, _Table):
        return _table(context, builder, kind, address, read("count"))
    return builder.bitcast(address, context.get_value_type(kind))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    return builder.gep(builder.extract_value(values[0], 0), [index], inbounds=True)


def _get(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    address = _address(context, builder, signature, values)
    return address if isinstance(signature.return_type, types.Record) else builder.load(address)


def _set(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    value = context.cast(builder, values[2], signature.args[2], signature.args[0].element)
    builder.store(value, _address(context, builder, signature, values))
    return context.get_dummy_value()


def _slice(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    span = context.make_helper(builder, signature.args[1], values[1])
    address, count = (builder.extract_value(values[0], position) for position in range(2))
    end = builder.select(builder.icmp_signed("<", span.stop, count), span.stop, count)
    start = builder.gep(address, [span.start])
    return _pack(context, builder, signature.args[0], start, builder.sub(end, span.start))


def _item_type(table: Any, index: Any) -> Any:
    if isinstance(table, _Table):
        return table if isinstance(index, types.SliceType) else table.element
    return None


def _register_models() -> None:
    class TableModel(_extending.models.StructModel):
        def __init__(self, manager: Any, table: _Table) -> None:
            members = [("address", types.CPointer(table.element)), ("count", types.int64)]
            super().__init__(manager, table, members)

    class BlockModel(_extending.models.StructModel):
        def __init__(self, manager: Any, block: _Block) -> None:
            members = zip(("memory", "layout", "numbers"), block.arguments, strict=True)
            super().__init__(manager, block, list(members))

    class BlockAttributes(_AttributeTemplate):
        key = _Block

        def generic_resolve(self, block: _Block, name: str) -> Any:
            return block.parts[name][1] if name in block.parts else None

    _extending.register_model(_Table)(TableModel)
    _extending.register_model(_Block)(BlockModel)
    _extending.infer_getattr(BlockAttributes)
    _extending.lower_getattr_generic(_Block)(_part)


def _register_operators() -> None:
    typers = {
        operator.getitem: _item_type,
        operator.setitem: lambda table, index, value: _item_type(table, index) and types.none,
        len: lambda table: types.int64 if isinstance(table, _Table) else None,
    }
    for function, typer in typers.items():
        _extending.type_callable(function)(lambda context, typer=typer: typer)
    lower = _extending.lower_builtin
    lower(operator.getitem, _Table, types.Integer)(_get)
    lower(operator.getitem, _Table, types.SliceType)(_slice)
    lower(operator.setitem, _Table, types.Integer, types.Any)(_set)
    lower(len, _Table)(lambda context, builder, _, values: builder.extract_value(values[0], 1))


if _HAS_TABLES:
    _register_models()
    _register_operators()
    records_in = _extending.intrinsic(_records_in)
else:
    records_in = compiled_in_place(records_in)
