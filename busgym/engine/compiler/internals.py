"""What Numba does not document. Each part saves time only, and is left out where it has moved.

`BUSGYM_PLAIN_NUMBA=1` leaves them all out. The days stay the same to the bit. `intrinsics.py`
reaches what it needs through `find`, so the switch covers that too.
"""

import contextlib
import importlib
import os
from collections.abc import Callable
from types import SimpleNamespace
from typing import Any

import numba

PLAIN_SWITCH = "BUSGYM_PLAIN_NUMBA"
IS_PLAIN = os.environ.get(PLAIN_SWITCH, "") not in ("", "0")
_LINKING_TRIED_ON = ("0.68.",)


def find(module: str, name: str, *members: str) -> Any:
    """The object, or None unless it is where it was and still has these members."""
    try:
        found = getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):
        return None
    return found if not IS_PLAIN and all(hasattr(found, each) for each in members) else None


def known_options(**options: Any) -> dict[str, Any]:
    """Those of the options that this Numba takes."""
    known = find("numba.core.cpu", "CPUTargetOptions")
    return {name: value for name, value in options.items() if hasattr(known, name)}


def cache_folder(dispatcher: Any) -> str | None:
    return getattr(getattr(dispatcher, "stats", None), "cache_path", None)


def machine_code(dispatcher: Any, signature: tuple[Any, ...]) -> Callable[..., Any]:
    """The machine code for a signature, or else the dispatcher, which finds it on each call."""
    code = dispatcher.compile(signature)
    return code if callable(code) and not IS_PLAIN else dispatcher


def on_compiling(action: Callable[[], None]) -> contextlib.AbstractContextManager[Any]:
    """A context in which `action` is called whenever Numba compiles rather than loads."""
    listener = find("numba.core.event", "Listener", "on_start", "on_end")
    install = find("numba.core.event", "install_listener")
    if listener is None or install is None:
        return contextlib.nullcontext()
    methods = {"on_start": lambda *_: action(), "on_end": lambda *_: None}
    return install("numba:compile", type("Listener", (listener,), methods)())


def late_linking() -> dict[str, Any]:
    """The option for a shorter first compile: steps stay as LLVM code until their kernel is built.

    Numba optimises every function anew with all its callees, and makes machine code of each. Only
    a kernel's is ever run. With this the first compile takes 26 s of CPU, and without it 42 s. To
    measure that, time `busgym evaluate guangzhou --episodes 2` with an empty `NUMBA_CACHE_DIR`.

    A wrong guess here would crash, so untried versions do without.
    """
    replaced = ("_optimize_final_module", "_finalize_final_module", "get_pointer_to_function")
    library: Any = find("numba.core.codegen", "JITCodeLibrary", "_ensure_finalized", *replaced)
    compiler: Any = find("numba.core.compiler", "Compiler")
    if library is None or compiler is None or not numba.__version__.startswith(_LINKING_TRIED_ON):
        return {}

    class StepLibrary(library):
        """Can be linked into a caller, but has nothing that Python could call."""

        codegen = SimpleNamespace(set_env=lambda name, environment: None)

        def _optimize_final_module(self) -> None:
            pass

        def _finalize_final_module(self) -> None:
            self._finalized = True

        def get_pointer_to_function(self, name: str) -> int:
            self._ensure_finalized()
            return 0

    class StepCompiler(compiler):
        def __init__(self, typing: Any, target: Any, _: Any, *rest: Any) -> None:
            super().__init__(typing, target, StepLibrary(target.codegen(), "step"), *rest)

    return {"pipeline_class": StepCompiler}
