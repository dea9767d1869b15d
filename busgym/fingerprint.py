"""A digest of an object and of all the code and data that it reaches, the same in every process.

It tells when a cached kernel or a sweep's stored days may be out of date. `pickle` will not do,
since it stands for a function by its name.
"""

import ast
import collections
import contextlib
import dis
import functools
import hashlib
import importlib.util
import inspect
import io
import linecache
import os
import random
import sys
import sysconfig
import warnings
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import numpy as np

_OUR_PACKAGES = ("busgym", "baselines", "agents")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
# Not text or CSV, which a policy may well write to as it runs.
_DATA_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".pkl", ".zip", ".onnx", ".json", ".toml", ".yaml")
# Their state differs from run to run, although nothing was changed.
_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_HOLDERS = (
    *(tuple, list, dict, set, collections.deque, SimpleNamespace, np.ndarray, np.generic),
    *(FunctionType, MethodType, functools.partial, type, ModuleType),
)
_MOST_VALUES = 100_000  # more are weights or a buffer, which would take long to go through


def is_users_code(module_name: str, file: object) -> bool:
    """Whether a module is one that the user edits, and neither busgym nor an installed library."""
    if not isinstance(file, str) or module_name.partition(".")[0] in _OUR_PACKAGES:
        return False
    if "site-packages" in file or "dist-packages" in file or file.startswith(_STANDARD_LIBRARY):
        return False
    return not _was_installed(module_name.partition(".")[0], file)


@functools.cache
def _was_installed(package: str, file: str) -> bool:
    """As by `pip install --target`, which leaves its record beside the package."""
    homes = (folder.parent for folder in Path(file).parents if folder.name == package)
    return any(any(home.glob(f"{package}-*.dist-info")) for home in homes)


def fingerprint(thing: object, packages: Sequence[str] = ()) -> str:
    """Follows the code of the user and of these packages. Any other counts by its name alone.

    The user's code may read its weights or settings only once it runs, so such a file counts too
    where a string names it.
    """
    return _digest(thing, _Walk(packages), reads_files=not packages)


def variables_fingerprint(thing: object) -> str:
    """Covers only what the user's own code keeps, in its objects, closures, classes and modules.

    If that includes an iterator, whose position cannot be read, no two fingerprints are equal.
    """
    return _digest(thing, _VariablesWalk(()), reads_files=False)


def _digest(thing: object, walk: "_Walk", reads_files: bool) -> str:
    digest = hashlib.sha256()
    pending: list[Any] = [thing]
    while pending:
        each = walk.seen_as(pending.pop())
        if type(each) in _PLAIN:
            digest.update(each if type(each) is bytes else f"{each!a},".encode())
        else:
            parts = walk.parts_of(each)
            pending += (*parts, len(parts))
        if reads_files and isinstance(each, str | Path) and str(each).endswith(_DATA_SUFFIXES):
            pending += walk.digests_of_files(each)
    return digest.hexdigest()[:16]


class _Walk:
    def __init__(self, packages: Sequence[str]) -> None:
        self._packages = packages
        self._met: dict[int, tuple[int, object]] = {}  # holding on to each keeps its id unique
        self._files: set[str] = set()
        self._folders = {Path(): None}  # a set in a fixed order

    def seen_as(self, thing: Any) -> Any:
        return thing

    def parts_of(self, thing: Any) -> Sequence[Any]:
        """What `thing` is made of."""
        if type(thing) is tuple:
            return thing
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, CodeType):
            return thing.co_code, thing.co_consts, thing.co_names
        if isinstance(thing, np.dtype | np.generic):
            return (repr(thing),)
        if id(thing) in self._met:
            return "as before", self._met[id(thing)][0]
        self._met[id(thing)] = len(self._met), thing
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, type):
            return self._class(thing)
        if isinstance(thing, ModuleType):
            return thing.__name__, self._source(thing.__name__, vars(thing).get("__file__"))
        try:
            return type(thing), *_contents(thing)
        except Exception:  # a lock, an open file or a foreign object, which tells no more
            return type(thing), getattr(thing, "__dict__", None)

    def digests_of_files(self, name: str | Path) -> Iterator[bytes]:
        """Of those with this name, in the working folder or beside followed code."""
        for folder in self._folders:
            with contextlib.suppress(OSError, ValueError), (folder / name).open("rb") as file:
                yield hashlib.file_digest(file, "sha256").digest()

    def _is_followed(self, module_name: str) -> bool:
        module = sys.modules.get(module_name)
        if module is None or module_name.partition(".")[0] in ("__main__", *self._packages):
            return True
        return is_users_code(module_name, vars(module).get("__file__"))

    def _source(self, module_name: str, file: str | None) -> bytes:
        """Covers what a module reaches other than by name. A script holds too much else."""
        if file and file not in self._files and module_name != "__main__":
            self._files.add(file)
            if self._is_followed(module_name):
                self._folders[Path(file).parent] = None
                with contextlib.suppress(OSError):
                    return Path(file).read_bytes()
        return b""

    def _function(self, function: FunctionType) -> Sequence[Any]:
        parts: list[Any] = [function.__module__, function.__name__]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                parts.append(cell.cell_contents)
        scope, code = function.__globals__, function.__code__
        if self._is_followed(module_name := str(scope.get("__name__"))):
            parts += [code, function.__defaults__, function.__kwdefaults__]
            parts.append(self._source(module_name, scope.get("__file__")))
            names = sorted({name for own in _nested(code) for name in own.co_names})
            parts += [*self._named(scope, names, set()), *_imported_within(code)]
        return parts

    def _named(self, scope: dict, names: Sequence[str], entered: set[str]) -> Iterator[Any]:
        """The globals that code reads by these names, also as attributes of its modules."""
        for name in names:
            if name in scope and not name.startswith("__"):
                yield (value := scope[name])
                if isinstance(value, ModuleType) and value.__name__ not in entered:
                    entered.add(value.__name__)
                    if self._is_followed(value.__name__):
                        yield from self._named(vars(value), names, entered)

    def _class(self, kind: type) -> Sequence[Any]:
        if not self._is_followed(kind.__module__):
            return kind.__module__, kind.__qualname__
        members = [
            (name, member)
            for name, member in vars(kind).items()
            if callable(member) or not name.startswith("__")
        ]
        return kind.__qualname__, kind.__bases__, *members


class _VariablesWalk(_Walk):
    """Libraries' objects change in many ways that are no memory, so they count as nothing."""

    def seen_as(self, thing: Any) -> Any:
        kind = type(thing)
        if isinstance(thing, Iterator) and not isinstance(thing, io.IOBase):
            return os.urandom(16)
        if isinstance(thing, np.ndarray | list | dict) and _size(thing) > _MOST_VALUES:
            return _size(thing)
        is_open = kind in _PLAIN or isinstance(thing, _HOLDERS) or hasattr(kind, "data_ptr")
        is_own = kind.__module__.startswith("busgym.policies") or self._is_followed(kind.__module__)
        return thing if is_open or is_own else None

    def _function(self, function: FunctionType) -> Sequence[Any]:
        return [*super()._function(function), vars(function)]


def _size(values: np.ndarray | list | dict) -> int:
    return values.size if isinstance(values, np.ndarray) else len(values)


def _contents(thing: Any) -> Sequence[Any]:
    if type(thing) in (list, dict):
        return list(thing.items() if type(thing) is dict else thing)
    if isinstance(thing, _GENERATORS):
        return ()
    if isinstance(thing, np.ndarray) and not thing.dtype.hasobject:
        return thing.dtype, thing.shape, thing.tobytes()
    if isinstance(thing, property):
        return (thing.fget,)
    if hasattr(type(thing), "data_ptr"):  # a PyTorch tensor, whose pickle holds its address
        return (thing.detach().cpu().numpy(),)
    if inspect.getattr_static(thing, "__wrapped__", None) is not None:  # compiled or cached
        return (thing.__wrapped__,)
    recipe = thing.__reduce_ex__(4)
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _imported_within(code: CodeType) -> Iterator[bytes]:
    """The source of the user's modules that a function imports only once it runs."""
    for own in _nested(code):
        if dis.opmap["IMPORT_NAME"] not in own.co_code[::2]:
            continue
        steps = dis.get_instructions(own)
        for name in [step.argval for step in steps if step.opname == "IMPORT_NAME"]:
            with contextlib.suppress(ValueError, OSError):
                spec = importlib.util.find_spec(name.partition(".")[0])
                if spec and spec.has_location and is_users_code(spec.name, spec.origin):
                    file = Path(str(spec.origin))
                    is_package = spec.submodule_search_locations is not None
                    files = sorted(file.parent.rglob("*.py")) if is_package else [file]
                    yield from map(Path.read_bytes, files)


def syntax_of(code: CodeType) -> list[ast.AST]:
    """Every node of a function's source text. Empty if it has none, as after `exec`."""
    linecache.checkcache(code.co_filename)
    functions = _functions_by_line("".join(linecache.getlines(code.co_filename)))
    return [node for each in functions.get(code.co_firstlineno, ()) for node in ast.walk(each)]


@functools.lru_cache(16)
def _functions_by_line(source: str) -> dict[int, list[ast.AST]]:
    """A whole file is parsed, since the lines of a method or a lambda do not parse alone."""
    functions: dict[int, list[ast.AST]] = {}
    with contextlib.suppress(SyntaxError), warnings.catch_warnings(action="ignore"):
        for node in ast.walk(ast.parse(source)):
            if isinstance(node, ast.FunctionDef | ast.Lambda):
                first, *_ = *getattr(node, "decorator_list", ()), node
                functions.setdefault(first.lineno, []).append(node)
    return functions
