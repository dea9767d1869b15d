"""How functions are compiled and cached. With `NUMBA_DISABLE_JIT=1` they run as Python."""

import contextlib
import functools
import gc
import hashlib
import os
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

from busgym.engine.compiler.linking import STEP_COMPILER

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code allocates nothing, so it does without reference counts, its largest overhead.
_OPTIONS = {"_nrt": False, "error_model": "numpy", "no_cfunc_wrapper": True}
_SHAPING_FILES = ("decorators.py", "linking.py", "intrinsics.py", "state.py")
_STEP_OPTIONS = _OPTIONS | {"no_cpython_wrapper": True, "pipeline_class": STEP_COMPILER}


def compiled(function: Function) -> Function:
    """A small step that is compiled into its caller."""
    return numba.njit(forceinline=True, **_STEP_OPTIONS)(function)


def compiled_apart(function: Function) -> Function:
    """A large or rare step that is compiled once and called."""
    return numba.njit(**_STEP_OPTIONS)(function)


def compiled_in_place(function: Function) -> Function:
    """A step pasted into its caller, since Numba cannot return a tuple that holds a record."""
    return numba.njit(inline="always", **_OPTIONS)(function)


class Kernel:
    """A function that Python calls, always with the same types. It releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._entry: Callable[..., Any] | None = None
        self._lock = threading.Lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def bind(self, *example_arguments: Any) -> Callable[..., Any]:
        """The machine code for these types. Calling it skips Numba's costly type dispatch."""
        with self._lock:
            if self._entry is None:
                self._entry = self._compile(example_arguments)
        return self._entry

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:
            return np.errstate(over="ignore")(self._function)  # the generator wraps on purpose
        # Numba's cache watches only the kernel's own file; this name covers its callees too.
        self._function.__qualname__ = f"{self._function.__name__}_{_source_digest()}"
        dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
        with contextlib.suppress(RuntimeError):  # raised when no cache folder is writable
            dispatcher.enable_caching()
        signature = tuple(map(numba.typeof, arguments))
        with numba.core.event.install_listener("numba:compile", _Announcement()), _gc_paused():
            try:
                return dispatcher.compile(signature)
            except OSError:  # the code is compiled, but the cache could not take it
                return dispatcher.get_overload(signature)


@contextlib.contextmanager
def _gc_paused() -> Iterator[None]:
    """Numba makes millions of objects that live on, and would have them scanned time and again."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()


class _Announcement(numba.core.event.Listener):
    made = False

    def on_start(self, event: Any) -> None:
        if not _Announcement.made:
            _Announcement.made = True
            print("busgym: compiling the simulator; later runs reuse it.", file=sys.stderr)

    def on_end(self, event: Any) -> None:
        pass


@functools.cache
def _source_digest() -> str:
    """Covers every file of the package that holds compiled code, in whatever folder."""
    digest = hashlib.sha256()
    for path in sorted(Path(__file__).parents[2].rglob("*.py")):
        source = path.read_bytes()
        if b"busgym.engine.compiler" in source or path.name in _SHAPING_FILES:
            digest.update(source)
    return digest.hexdigest()[:12]
