"""A shorter first compile: steps stay as LLVM code until their kernel is built.

Numba optimises every function anew with all its callees, and makes machine code of each. Only a
kernel's is ever run. Skipping the rest touches Numba's internals, so other versions do without.
"""

from types import SimpleNamespace
from typing import Any

import numba
from numba.core.codegen import JITCodeLibrary
from numba.core.compiler import Compiler

_TRIED_VERSIONS = {(0, 68)}


class _StepLibrary(JITCodeLibrary):
    """Can be linked into a caller, but has nothing that Python could call."""

    codegen = SimpleNamespace(set_env=lambda name, environment: None)

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalized = True

    def get_pointer_to_function(self, name: str) -> int:
        self._ensure_finalized()
        return 0


class _StepCompiler(Compiler):
    def __init__(self, typing: Any, target: Any, library: Any, *rest: Any) -> None:
        super().__init__(typing, target, _StepLibrary(target.codegen(), "step"), *rest)


STEP_COMPILER = _StepCompiler if numba.version_info.short in _TRIED_VERSIONS else Compiler
