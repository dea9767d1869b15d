"""Telling whether a user's policy has changed, by a digest of all that it reaches.

Two promises force this look inside the user's objects. A sweep never goes on from the days of a
policy that has been edited since, and a policy without `reset()` is told when its variables last
from day to day. `pickle` will not do, since it stands for a function by its name. Nor will source
text alone, which lacks a closure's values and may be newer than the code that is running.

A digest gives only cause for doubt: a sweep then plays its stored days again, to see. It cannot
tell of an installed library's code, of a file that no string names, or of a module that a function
without source text imports as it runs. To leave nothing to it, give a policy `reset()`, and an
edited policy's sweep a new folder.

Journals store the digest, and a policy that acts by chance can resume only while its own stays
the same. So whatever is fed to it is a stored format, down to the modules and attributes of
`FunctionPolicy` and its parts.
"""

import ast
import collections
import contextlib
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

# Their state differs from process to process, although nothing was changed.
GENERATORS = (np.random.Generator, np.random.RandomState, random.Random)
_OUR_PACKAGES = ("busgym", "baselines", "agents")
_STANDARD_LIBRARY = sysconfig.get_path("stdlib")
_PLAIN = (type(None), bool, int, float, complex, str, bytes)
# Not text or CSV, which a policy may well write to as it runs.
_DATA_SUFFIXES = (".npy", ".npz", ".pt", ".pth", ".pkl", ".zip", ".onnx", ".json", ".toml", ".yaml")
_HOLDERS = (
    *(tuple, list, dict, set, collections.deque, SimpleNamespace, np.ndarray, np.generic),
    *(FunctionType, MethodType, functools.partial, type, ModuleType),
)
_MOST_VALUES = 100_000  # more are weights or a buffer, which would take long to go through


def fingerprint(thing: object) -> str:
    """Covers the user's code and data, and is the same in every process.

    Any other code counts by its name alone. The user's code may read its weights or settings only
    once it runs, so such a file counts too where a string names it.
    """
    return _Walk().digest(thing)


def variables_fingerprint(thing: object) -> str:
    """Covers only what the user's own code keeps, in its objects, closures, classes and modules.

    If that includes an iterator, whose position cannot be read, no two fingerprints are equal.
    """
    return _VariablesWalk().digest(thing)


class _Walk:
    """Takes an object apart, down to plain values."""

    reads_files = True

    def __init__(self) -> None:
        self._met: dict[int, tuple[int, object]] = {}  # holding on to each keeps its id unique
        self._files: set[str] = set()
        self._folders = {Path(): None}  # a set in a fixed order

    def digest(self, thing: object) -> str:
        digest = hashlib.sha256()
        pending: list[Any] = [thing]
        while pending:
            each = self._seen_as(pending.pop())
            if type(each) in _PLAIN:
                digest.update(each if type(each) is bytes else f"{each!a},".encode())
            else:
                parts = self._parts_of(each)
                pending += (*parts, len(parts))
            if self.reads_files and isinstance(each, str | Path):
                pending += self._data_files(each)
        return digest.hexdigest()[:16]

    def _seen_as(self, thing: Any) -> Any:
        return thing

    def _parts_of(self, thing: Any) -> Sequence[Any]:
        if type(thing) is tuple:
            return thing
        if isinstance(thing, set | frozenset):
            return sorted(thing, key=repr)
        if isinstance(thing, CodeType):  # as it is loaded, but not where it stands in its file
            return thing.co_code, thing.co_consts, thing.co_names
        if isinstance(thing, np.dtype | np.generic):
            return (repr(thing),)
        if id(thing) in self._met:
            return "as before", self._met[id(thing)][0]
        self._met[id(thing)] = len(self._met), thing
        if isinstance(thing, FunctionType):
            return self._function(thing)
        if isinstance(thing, type):
            return _members(thing)
        if isinstance(thing, ModuleType):
            return thing.__name__, self._source(thing.__name__, vars(thing).get("__file__"))
        try:
            return type(thing), *_contents(thing)
        except Exception:  # a lock, an open file or a foreign object, which tells no more
            return type(thing), getattr(thing, "__dict__", None)

    def _function(self, function: FunctionType) -> Sequence[Any]:
        parts: list[Any] = [function.__module__, function.__name__]
        for cell in function.__closure__ or ():
            with contextlib.suppress(ValueError):  # an empty cell
                parts.append(cell.cell_contents)
        scope, code = function.__globals__, function.__code__
        if _is_followed(module_name := str(scope.get("__name__"))):
            parts += [code, function.__defaults__, function.__kwdefaults__]
            parts.append(self._source(module_name, scope.get("__file__")))
            parts += _globals_named(scope, sorted(_names_in(code)), set())
            if self.reads_files:
                parts += _imported_within(code)
        return parts

    def _source(self, module_name: str, file: str | None) -> bytes:
        """Covers what a module reaches other than by name. A script holds too much else."""
        if self.reads_files and file and file not in self._files and module_name != "__main__":
            self._files.add(file)
            if _is_followed(module_name):
                self._folders[Path(file).parent] = None
                with contextlib.suppress(OSError):
                    return Path(file).read_bytes()
        return b""

    def _data_files(self, name: str | Path) -> Iterator[bytes]:
        """Digests of those with this name, in the working folder or beside the user's code."""
        if str(name).endswith(_DATA_SUFFIXES):
            for folder in self._folders:
                with contextlib.suppress(OSError, ValueError), (folder / name).open("rb") as file:
                    yield hashlib.file_digest(file, "sha256").digest()


class _VariablesWalk(_Walk):
    """Libraries' objects change in many ways that are no policy's state, so they count as None."""

    reads_files = False

    def _seen_as(self, thing: Any) -> Any:
        kind = type(thing)
        if isinstance(thing, Iterator) and not isinstance(thing, io.IOBase):
            return os.urandom(16)
        if isinstance(thing, np.ndarray | list | dict):
            size = thing.size if isinstance(thing, np.ndarray) else len(thing)
            return size if size > _MOST_VALUES else thing
        is_open = kind in _PLAIN or isinstance(thing, _HOLDERS) or hasattr(kind, "data_ptr")
        is_own = kind.__module__.startswith("busgym.policies") or _is_followed(kind.__module__)
        return thing if is_open or is_own else None

    def _function(self, function: FunctionType) -> Sequence[Any]:
        return [*super()._function(function), vars(function)]


def _members(kind: type) -> Sequence[Any]:
    if not _is_followed(kind.__module__):
        return kind.__module__, kind.__qualname__
    members = [
        (name, member)
        for name, member in vars(kind).items()
        if callable(member) or not name.startswith("__")
    ]
    return kind.__qualname__, kind.__bases__, *members


def _contents(thing: Any) -> Sequence[Any]:
    if type(thing) in (list, dict):
        return list(thing.items() if type(thing) is dict else thing)
    if isinstance(thing, GENERATORS):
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


def _names_in(code: CodeType) -> set[str]:
    """The globals and attributes that it names, also in the functions that it defines."""
    inner = (_names_in(each) for each in code.co_consts if isinstance(each, CodeType))
    return set(code.co_names).union(*inner)


def _globals_named(scope: dict, names: Sequence[str], entered: set[str]) -> Iterator[Any]:
    """The globals of these names, and such attributes of the user's modules among them."""
    for name in names:
        if name in scope and not name.startswith("__"):
            yield (value := scope[name])
            if isinstance(value, ModuleType) and value.__name__ not in entered:
                entered.add(value.__name__)
                if _is_followed(value.__name__):
                    yield from _globals_named(vars(value), names, entered)


def _imported_within(code: CodeType) -> Iterator[bytes]:
    """The source of the user's modules that a function imports only once it runs."""
    imports = [node for node in syntax_of(code) if isinstance(node, ast.Import | ast.ImportFrom)]
    for node in sorted(imports, key=lambda node: node.lineno):
        names = [node.module] if isinstance(node, ast.ImportFrom) else [x.name for x in node.names]
        for name in filter(None, names):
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
                decorators = getattr(node, "decorator_list", None)
                first = decorators[0] if decorators else node
                functions.setdefault(first.lineno, []).append(node)
    return functions


def _is_followed(module_name: str) -> bool:
    module = sys.modules.get(module_name)
    if module is None or module_name.partition(".")[0] == "__main__":
        return True
    return is_users_code(module_name, vars(module).get("__file__"))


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
