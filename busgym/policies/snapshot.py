"""Copies of a user's objects that go deeper than `deepcopy`, which shares a closure's variables."""

import contextlib
import io
import pickle
import types
from collections.abc import Callable
from typing import Any

_MOST_BYTES = 2**26
_SHARED = (type, types.ModuleType, types.CodeType)


class UncopyableError(Exception):
    """The object holds something like an open file, or is too large to copy often."""


class Snapshot:
    """An object as it was at one moment. Classes, modules and their globals are no part of it.

    Args:
        value: The object.
        stand_in: Is shown each part, and gives what copies should hold in its place.
    """

    def __init__(self, value: Any, stand_in: Callable[[Any], Any] = lambda part: part) -> None:
        file = _SmallFile()
        writer = _Writer(file, stand_in)
        try:
            writer.dump(value)
        except Exception as error:  # an object may refuse to be pickled in any way that it likes
            raise UncopyableError(str(error)) from error
        self.data, self._shared = file.getvalue(), writer.shared

    def copy(self) -> Any:
        try:
            return _Reader(io.BytesIO(self.data), self._shared).load()
        except Exception as error:
            raise UncopyableError(str(error)) from error


class _SmallFile(io.BytesIO):
    def write(self, data: Any) -> int:
        if self.tell() + memoryview(data).nbytes > _MOST_BYTES:
            raise OverflowError(f"it takes more than {_MOST_BYTES:,} bytes")
        return super().write(data)


class _Writer(pickle.Pickler):
    def __init__(self, file: io.BytesIO, stand_in: Callable[[Any], Any]) -> None:
        super().__init__(file, pickle.HIGHEST_PROTOCOL)
        self.shared: list[Any] = []
        self._stand_in, self._globals = stand_in, set[int]()

    def persistent_id(self, part: Any) -> int | None:
        other = self._stand_in(part)
        if other is part and not isinstance(part, _SHARED) and id(part) not in self._globals:
            return None
        self.shared.append(other)
        return len(self.shared) - 1

    def reducer_override(self, part: Any) -> Any:
        """Variables are filled in last, because one of them may be the function itself."""
        if isinstance(part, types.CellType):
            with contextlib.suppress(ValueError):  # the variable has no value yet
                return _new_cell, (), (None, {"cell_contents": part.cell_contents})
            return _new_cell, ()
        if isinstance(part, types.FunctionType) and part.__globals__ is not globals():
            self._globals.add(id(part.__globals__))
            arguments = (part.__code__, part.__globals__, part.__name__, part.__closure__)
            defaults = {name: getattr(part, name) for name in ("__defaults__", "__kwdefaults__")}
            return _new_function, arguments, (vars(part), defaults)
        return NotImplemented


class _Reader(pickle.Unpickler):
    def __init__(self, file: io.BytesIO, shared: list[Any]) -> None:
        super().__init__(file)
        self._shared = shared

    def persistent_load(self, index: int) -> Any:
        return self._shared[index]


def _new_cell() -> types.CellType:
    return types.CellType()


def _new_function(code: types.CodeType, names: dict, name: str, closure: Any) -> Any:
    return types.FunctionType(code, names, name, None, closure)
