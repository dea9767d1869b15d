"""Public names that load on first use, so that importing a package stays quick."""

import importlib
import sys
from collections.abc import Callable, Mapping
from typing import Any


def load_on_use(
    package: str, homes: Mapping[str, str], default_home: str
) -> tuple[Callable[[str], Any], Callable[[], list[str]]]:
    """A package's `__getattr__` and `__dir__`, given the submodules of its `__all__`."""

    def get(name: str) -> Any:
        if name not in vars(sys.modules[package])["__all__"]:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(importlib.import_module(f"{package}.{homes.get(name, default_home)}"), name)

    def names() -> list[str]:
        loaded = vars(sys.modules[package])
        return sorted({*loaded, *loaded["__all__"]})

    return get, names
