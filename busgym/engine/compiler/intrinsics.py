"""What Numba has no word for: a few machine instructions, and tables as bare addresses.

A Numba array is seven words, and a tuple of arrays is copied word by word through every call.
That doubles the time to compile. Here a table is two words, and a block of tables is three. A table
has `len`, and indices and slices that are never negative. `NUMBA_BOUNDSCHECK=1` checks the indices.

Each has a plain form too, which gives the same results. For tables it is arrays and tuples.
"""

import operator
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import types

from busgym.engine.compiler.decorators import compiled, compiled_in_place
from busgym.engine.compiler.internals import find

CACHE_LINE_BYTES = 64

_intrinsic = find("numba.extending", "intrinsic")
_IntType = find("llvmlite.ir", "IntType", "as_pointer")
_FunctionType, _VoidType = find("llvmlite.ir", "FunctionType"), find("llvmlite.ir", "VoidType")
_HAS_INSTRUCTIONS = all(
    (_intrinsic, _IntType, _FunctionType, _VoidType, not numba.config.DISABLE_JIT)
)
_NEEDED = ("intrinsic", "infer_getattr", "lower_builtin", "lower_getattr_generic", "models")
_extending: Any = find("numba", "extending", "register_model", "type_callable", *_NEEDED)
_AttributeTemplate: Any = find("numba.core.typing.templates", "AttributeTemplate")
_HAS_TABLES = bool(_extending and _AttributeTemplate and not numba.config.DISABLE_JIT)
_HALF, _LOW_HALF = np.uint64(32), np.uint64(2**32 - 1)

# Counts are stored unsigned, and in arithmetic with a signed number they would become floats.
signed: Callable[[Any], Any] = np.int64


def _instead(instruction: Callable[..., Any]) -> Callable[[Any], Any]:
    """Put the machine's instruction in place of the plain function, where Numba lets us."""
    if _HAS_INSTRUCTIONS:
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
        start = arguments[0]
        if not isinstance(record, types.Record):
            start = context.make_helper(builder, record, start).data
        start = builder.bitcast(start, pointer)
        for line in range(lines.literal_value):
            address = builder.gep(start, [word(line * CACHE_LINE_BYTES)])
            builder.call(fetch, [address, word(0), word(3), word(1)])  # data, to read and keep
        return context.get_dummy_value()

    return types.void(record, lines), generate


@_instead(_fetch)
def prefetch(record: Any, lines: int) -> None:
    """Start fetching the first cache lines of a record or a table, for use a little later."""


class Table(NamedTuple):
    """The declaration of one table of a block.

    Attributes:
        kind: Of its records, or of its numbers.
        is_shared: Whether it lies in `shared`, and not in `memory`.
        is_single: Whether it has one record, and stands for that.
    """

    kind: Any
    is_shared: bool = False
    is_single: bool = False


def block_opener(block: type, tables: Mapping[str, Table]) -> Callable[..., Any]:
    """Makes a compiled `open(memory, layout, shared)`, which gives these tables by name.

    The layout gives each one's `start` and `end` in bytes, and its `count`. `block` is the named
    tuple that the plain form returns.
    """
    if not _HAS_TABLES:
        return _plain_opener(block, tables)

    def open_block(context: Any, memory: Any, layout: Any, shared: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            own_data = context.make_array(memory)(context, builder, values[0]).data
            shared_data = context.make_array(shared)(context, builder, values[2]).data
            return _pack(context, builder, kind, own_data, values[1], shared_data)

        address = types.CPointer(memory.dtype)
        kind = _BlockType((address, layout, address), tables)
        return kind(memory, layout, shared), generate

    return _extending.intrinsic(open_block)


def _plain_opener(block: type, tables: Mapping[str, Table]) -> Callable[..., Any]:
    views = []
    for name, table in tables.items():
        source = "shared" if table.is_shared else "memory"
        view = f"{source}[layout.{name}.start : layout.{name}.end].view(kind_of_{name})"
        views.append(f"{view}[0]" if table.is_single else view)
    scope = {f"kind_of_{name}": np.dtype(table.kind) for name, table in tables.items()}
    body = f"return Block({', '.join(views)})"
    return compiled_in_place(_define("open", "memory, layout, shared", body, Block=block, **scope))


def record_copier(name: str, kind: Any) -> Callable[[Any, Any], None]:
    """Makes a compiled `copy(source, target)` of every field. Numba would copy byte by byte."""
    body = "; ".join(f"target.{field} = source.{field}" for field in kind.names)
    return compiled(_define(name, "source, target", body))


def _define(name: str, parameters: str, body: str, /, **scope: Any) -> Any:
    """Compiled code cannot loop over names, so a function that needs to is written out."""
    scope["__name__"] = __name__
    exec(f"def {name}({parameters}): {body}", scope)
    return scope[name]


class _TableType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"table({element})")


class _BlockType(types.Type):
    def __init__(self, arguments: tuple[Any, ...], tables: Mapping[str, Table]) -> None:
        self.arguments, self.tables, self.members = arguments, tables, {}
        for name, table in tables.items():
            element = numba.from_dtype(np.dtype(table.kind))
            self.members[name] = element if table.is_single else _TableType(element)
        super().__init__(f"block({', '.join(tables)})")

    @property
    def mangling_args(self) -> tuple[str, tuple]:
        return "block", ()


def _records_in(context: Any, array: Any, kind: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        source = context.make_array(array)(context, builder, values[0])
        size = builder.mul(source.nitems, source.itemsize)
        count = builder.udiv(size, size.type(kind.dtype.size))
        return _table(context, builder, signature.return_type, source.data, count)

    return _TableType(kind.dtype)(array, kind), generate


def records_in(array: np.ndarray, kind: np.dtype) -> np.ndarray:
    """A contiguous array, seen as a table of these records."""
    return array.view(kind)


def _pack(context: Any, builder: Any, kind: Any, *words: Any) -> Any:
    packed = context.get_value_type(kind)(None)
    for position, word in enumerate(words):
        packed = builder.insert_value(packed, word, position)
    return packed


def _table(context: Any, builder: Any, kind: _TableType, address: Any, count: Any) -> Any:
    address = builder.bitcast(address, context.get_value_type(kind).elements[0])
    return _pack(context, builder, kind, address, count)


def _table_of_block(context: Any, builder: Any, block: _BlockType, value: Any, name: str) -> Any:
    kind, layout = block.members[name], block.arguments[1]
    word = context.get_value_type(types.int64)
    words = builder.bitcast(builder.extract_value(value, 1), word.as_pointer())

    def read(field: str) -> Any:
        offset = layout.offset(name) + layout.typeof(name).offset(field)
        number = builder.load(builder.gep(words, [word(offset // 8)]))
        number.set_metadata("invariant.load", builder.module.add_metadata([]))
        return number

    source = builder.extract_value(value, 2 if block.tables[name].is_shared else 0)
    address = builder.gep(source, [read("start")])
    if isinstance(kind, _TableType):
        return _table(context, builder, kind, address, read("count"))
    return builder.bitcast(address, context.get_value_type(kind))


def _address(context: Any, builder: Any, signature: Any, values: Any) -> Any:
    index = context.cast(builder, values[1], signature.args[1], types.int64)
    if numba.config.BOUNDSCHECK:
        is_outside = builder.icmp_unsigned(">=", index, builder.extract_value(values[0], 1))
        with builder.if_then(is_outside, likely=False):
            context.call_conv.return_user_exc(builder, IndexError, ("index is out of bounds",))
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
    if isinstance(table, _TableType):
        return table if isinstance(index, types.SliceType) else table.element
    return None


def _register_models() -> None:
    class TableModel(_extending.models.StructModel):
        def __init__(self, manager: Any, table: _TableType) -> None:
            members = [("data", types.CPointer(table.element)), ("count", types.int64)]
            super().__init__(manager, table, members)

    class BlockModel(_extending.models.StructModel):
        def __init__(self, manager: Any, block: _BlockType) -> None:
            members = zip(("memory", "layout", "shared"), block.arguments, strict=True)
            super().__init__(manager, block, list(members))

    class BlockAttributes(_AttributeTemplate):
        key = _BlockType

        def generic_resolve(self, block: _BlockType, name: str) -> Any:
            return block.members.get(name)

    _extending.register_model(_TableType)(TableModel)
    _extending.register_model(_BlockType)(BlockModel)
    _extending.infer_getattr(BlockAttributes)
    _extending.lower_getattr_generic(_BlockType)(_table_of_block)


def _register_operators() -> None:
    typers = {
        operator.getitem: _item_type,
        operator.setitem: lambda table, index, value: _item_type(table, index) and types.none,
        len: lambda table: types.int64 if isinstance(table, _TableType) else None,
    }
    for function, typer in typers.items():
        _extending.type_callable(function)(lambda context, typer=typer: typer)
    lower = _extending.lower_builtin
    lower(operator.getitem, _TableType, types.Integer)(_get)
    lower(operator.getitem, _TableType, types.SliceType)(_slice)
    lower(operator.setitem, _TableType, types.Integer, types.Any)(_set)
    lower(len, _TableType)(lambda context, builder, _, values: builder.extract_value(values[0], 1))


if _HAS_TABLES:
    _register_models()
    _register_operators()
    records_in = _extending.intrinsic(_records_in)
else:
    records_in = compiled_in_place(records_in)
