"""Tasks as bytes, such that a worker runs the code that the caller has, however long it has lived.

The user's own modules travel with each task. A worker also forgets them between runs, for the
sake of those that cannot travel or that a policy imports only once it runs.
"""

import contextlib
import importlib
import pickle
import sys
import threading
import uuid
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

import cloudpickle  # type: ignore[import-untyped]

import busgym
from busgym.errors import InputError
from busgym.fingerprint import is_users_code

_lock = threading.Lock()
_runs_seen: set[str] = set()
_imported_at_ns: dict[str, int] = {}  # when each file that a task imported had last been written


class Parcel(NamedTuple):
    """A task. As bytes it passes a scheduler unopened, and shares no policy with other threads."""

    version: str
    run: str
    with_code: bytes | None
    by_name: bytes | None


class Packer:
    """Packs the tasks of one run."""

    def __init__(self) -> None:
        self._run, self._modules = uuid.uuid4().hex, list(_users_modules().values())
        _runs_seen.add(self._run)  # a worker in this very process must forget nothing

    def pack(self, function: Callable[..., Any], task: tuple) -> Parcel:
        with _lock:
            by_name = _pickled((function, task))
            with _by_value(self._modules):
                with_code = _pickled((function, task))
        if by_name is None and with_code is None:
            raise InputError(
                "the policy cannot be pickled, so it cannot go to other processes; "
                "run it with one job"
            )
        with_code = None if with_code == by_name else with_code
        return Parcel(busgym.__version__, self._run, with_code, by_name)


def run_parcel(parcel: Parcel) -> Any:
    """Do a task, in a worker."""
    if parcel.version != busgym.__version__:
        raise InputError(
            f"a worker has busgym {busgym.__version__} and this machine {parcel.version}; "
            "install the same release on both"
        )
    with _lock:
        if parcel.run not in _runs_seen:
            _begin_run()
            _runs_seen.add(parcel.run)
        known = set(sys.modules)
        function, task = _unpacked(parcel)
        _imported_at_ns.update(_written_ns(sys.modules.keys() - known))
    return function(*task)


def _users_modules() -> dict[str, ModuleType]:
    """A package with compiled parts can neither travel nor be imported twice."""
    files = {name: _file_of(name) for name in list(sys.modules)}
    own = [name for name, file in files.items() if is_users_code(name, file)]
    fixed = {name.partition(".")[0] for name in own if not str(files[name]).endswith(".py")}
    fixed |= {"__main__", "__mp_main__"}
    return {name: sys.modules[name] for name in own if name.partition(".")[0] not in fixed}


def _file_of(name: str) -> str | None:
    module = sys.modules.get(name)
    # Any other way of asking would wake a lazy module.
    is_module = issubclass(type(module), ModuleType)
    return object.__getattribute__(module, "__dict__").get("__file__") if is_module else None


@contextlib.contextmanager
def _by_value(modules: list[ModuleType]) -> Iterator[None]:
    registered = cloudpickle.list_registry_pickle_by_value()
    with contextlib.ExitStack() as undo:
        for module in modules:
            if module.__name__ in sys.modules and module.__name__ not in registered:
                cloudpickle.register_pickle_by_value(module)
                registered.add(module.__name__)
                undo.callback(cloudpickle.unregister_pickle_by_value, module)
        yield


def _pickled(thing: object) -> bytes | None:
    try:
        return cloudpickle.dumps(thing)
    except Exception:  # each kind of object refuses in its own way
        return None


def _unpacked(parcel: Parcel) -> Any:
    if parcel.with_code and parcel.by_name:
        with contextlib.suppress(Exception):  # some classes cannot be built again from their parts
            return pickle.loads(parcel.with_code)
    try:
        return pickle.loads(parcel.by_name or parcel.with_code or b"")
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a worker cannot load the policy ({error}); "
            "install its module there, or start the worker with it on PYTHONPATH"
        ) from None


def _begin_run() -> None:
    for name in _users_modules():
        del sys.modules[name]
        _imported_at_ns.pop(name, None)
    importlib.invalidate_caches()
    for name, written_ns in _written_ns(_imported_at_ns).items():
        if written_ns != _imported_at_ns[name]:
            raise InputError(f"{name} has changed since a worker imported it; restart the workers")


def _written_ns(modules: Iterable[str]) -> dict[str, int]:
    files = {name: Path(file) for name in modules if (file := _file_of(name))}
    return {name: file.stat().st_mtime_ns for name, file in files.items() if file.exists()}
