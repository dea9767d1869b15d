"""How functions are compiled and cached. With `NUMBA_DISABLE_JIT=1` they run as Python."""

import contextlib
import functools
import gc
import hashlib
import os
import pickle
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np

from busgym.engine.compiler import internals
from busgym.interrupts import interruptible

Function = TypeVar("Function", bound=Callable[..., Any])

# Compiled code allocates nothing, so it does without reference counts, its largest overhead.
_OPTIONS = {"error_model": "numpy", **internals.known_options(_nrt=False, no_cfunc_wrapper=True)}
_STEP_OPTIONS = _OPTIONS | internals.known_options(no_cpython_wrapper=True)
_STEP_OPTIONS |= internals.late_linking()
_PACKAGES_WITH_STEPS = [Path(__file__).parents[2] / name for name in ("engine", "control")]


def compiled(function: Function) -> Function:
    """A small step that is compiled into its caller."""
    return numba.njit(forceinline=True, **_STEP_OPTIONS)(function)


def compiled_apart(function: Function) -> Function:
    """A large or rare step that is compiled once and called."""
    return numba.njit(forceinline=False, **_STEP_OPTIONS)(function)  # else it is inherited


def compiled_in_place(function: Function) -> Function:
    """A step pasted into its caller, since Numba cannot return a tuple that holds a record."""
    return numba.njit(inline="always", **_OPTIONS)(function)


class Kernel:
    """A function that Python calls, always with the same types. It releases the GIL."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._name = cache_name(function)  # now, while the files hold the code that was imported
        self._machine_code: Callable[..., Any] | None = None
        self._lock = threading.Lock()
        if hasattr(os, "register_at_fork"):
            os.register_at_fork(after_in_child=self._renew_lock)

    def __call__(self, *arguments: Any) -> Any:
        return self.bind(*arguments)(*arguments)

    def bind(self, *example_arguments: Any) -> Callable[..., Any]:
        """The machine code for these types. Calling it skips Numba's costly type dispatch."""
        with self._lock:
            if self._machine_code is None:
                self._machine_code = self._compile(example_arguments)
        return self._machine_code

    def _renew_lock(self) -> None:
        self._lock = threading.Lock()

    def _compile(self, arguments: tuple[Any, ...]) -> Callable[..., Any]:
        if numba.config.DISABLE_JIT:
            return np.errstate(all="ignore")(self._function)  # as machine code does
        signature = tuple(map(numba.typeof, arguments))
        try:
            # LLVM's callbacks drop Ctrl-C, and Numba then fails or goes on.
            with interruptible(), internals.on_compiling(_announce), _gc_paused():
                return self._load_or_compile(signature)
        except Exception as error:
            error.add_note(f"If Numba was upgraded, try with {internals.PLAIN_SWITCH}=1.")
            raise

    def _load_or_compile(self, signature: tuple[Any, ...]) -> Callable[..., Any]:
        self._function.__qualname__ = self._name
        try:
            dispatcher = numba.njit(nogil=True, cache=True, **_OPTIONS)(self._function)
        except RuntimeError:  # no cache folder is writable
            dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
        with _checked(internals.cache_folder(dispatcher), self._name):
            try:
                return internals.machine_code(dispatcher, signature)
            except (OSError, EOFError, pickle.UnpicklingError):
                if not dispatcher.signatures:  # else it is compiled, and only the saving failed
                    dispatcher = numba.njit(nogil=True, **_OPTIONS)(self._function)
                return internals.machine_code(dispatcher, signature)


def cache_name(kernel: Callable[..., Any]) -> str:
    """Changes with any source file of the engine, of `control` or beside the kernel's own.

    Numba itself watches only the kernel's own file. Compiled code must therefore take its steps
    and constants from these files alone, and be given all else as data.
    """
    paths = [path for package in _PACKAGES_WITH_STEPS for path in sorted(package.rglob("*.py"))]
    paths += sorted(Path(kernel.__code__.co_filename).parent.glob("*.py"))
    way = f"{sorted(_STEP_OPTIONS)} {bool(numba.config.BOUNDSCHECK)}"
    return f"{kernel.__name__}_{_checksum(paths, way)[:16].decode()}"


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


@functools.cache
def _announce() -> None:
    print("busgym: compiling the simulator; later runs reuse it.", file=sys.stderr)


@contextlib.contextmanager
def _checked(folder: str | None, name: str) -> Iterator[None]:
    """Remove a kernel's files unless they match their checksum, and renew that after the block.

    Numba would run damaged machine code, and give up on a damaged index.
    """
    if folder is None:
        yield
        return
    files, seal = f"*{name}*.nb[ic]", Path(folder, f"{name}.sha256")
    sealed = b""
    with contextlib.suppress(OSError):
        sealed = seal.read_bytes()
    if _checksum(sorted(Path(folder).glob(files))) != sealed:
        for path in Path(folder).glob(files):
            with contextlib.suppress(OSError):
                path.unlink()
    yield
    if (checksum := _checksum(sorted(Path(folder).glob(files)))) != sealed:
        with contextlib.suppress(OSError):
            seal.write_bytes(checksum)


def _checksum(paths: Iterable[Path], salt: str = "") -> bytes:
    digest = hashlib.sha256(salt.encode())
    for path in paths:
        with contextlib.suppress(OSError):
            digest.update(path.read_bytes())
    return digest.hexdigest().encode()
