"""Where calls are made: in this process, on several cores through joblib, or on a Dask cluster.

A worker runs the code that the caller has, however long it has lived. So the user's own modules
travel with each call. A worker also forgets them before each new `map`, for the sake of those that
cannot travel or that a policy imports only once it runs.
"""

import contextlib
import functools
import importlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import uuid
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor, CancelledError
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple, Self, TypeVar

import cloudpickle  # type: ignore[import-untyped]

import busgym
from busgym.errors import InputError, argument, check_count, require_extra
from busgym.fingerprint import is_users_code
from busgym.interrupts import interruptible, stop_if_interrupted, uninterrupted
from busgym.scenario.notes import collected_notes, log_once

Result = TypeVar("Result")
_MAX_JOBS = 1024
_WATCH_S = 0.5
CONNECT_S = 10.0
WAIT_FOR_WORKERS_S = 60.0
_POLL_S = 1.0

_lock = threading.Lock()
_maps_seen: set[str] = set()
_imported_at_ns: dict[str, int] = {}  # when each file that a call imported had last been written


class _Parcel(NamedTuple):
    """A call. As bytes it passes a scheduler unopened, and shares no policy with other threads."""

    version: str
    map_id: str
    with_code: bytes | None
    by_name: bytes | None


class Workers:
    """A context in which `map` shares out calls. Results do not depend on where they ran.

    Args:
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler, in place of `jobs`.
    """

    def __init__(self, jobs: int = 1, scheduler: str | None = None) -> None:
        if scheduler is not None:
            require_extra("dask", argument("scheduler"))
            if jobs != 1:
                raise InputError("jobs has no effect beside scheduler: the cluster has its workers")
        if jobs == -1:
            import joblib

            jobs = joblib.cpu_count()
        self.jobs = check_count("jobs (or -1 for every core)", jobs, 1, _MAX_JOBS)
        self._scheduler = scheduler
        self._cluster: _Cluster | None = None
        self._cleanup = contextlib.ExitStack()

    @property
    def is_serial(self) -> bool:
        return self.jobs == 1 and self._scheduler is None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            cleanup.enter_context(interruptible())
            if self._scheduler is not None:
                self._cluster = cleanup.enter_context(contextlib.closing(_Cluster(self._scheduler)))
                self.jobs = self._cluster.threads
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)

    def map(self, function: Callable[..., Result], calls: Iterable[tuple]) -> Iterator[Result]:
        """Yield `function(*each)` for the calls, in order. Leaving the context cancels the rest."""
        if self.is_serial:
            return (_call_here(function, each) for each in calls)
        map_id, modules = uuid.uuid4().hex, list(_users_modules().values())
        _maps_seen.add(map_id)  # a worker in this very process must forget nothing
        parcels = (_pack((function, each), map_id, modules) for each in calls)
        answers = self._cluster.map(parcels) if self._cluster else self._map_on_cores(parcels)
        return (_after_notes(*answer) for answer in answers)

    def _map_on_cores(self, parcels: Iterable[_Parcel]) -> Iterator[Any]:
        import joblib

        with _suitable_backend():
            parallel = joblib.Parallel(
                self.jobs,
                return_as="generator",
                batch_size=1,
                max_nbytes=None,
                initializer=_prepare_worker,
                initargs=(os.getpid(), Path.cwd(), list(sys.path)),
            )
        with uninterrupted(), _deaf_children():
            results = parallel(map(joblib.delayed(_call_in_worker), parcels))
            self._cleanup.callback(_cancel, results)
        try:
            for result in results:  # noqa: UP028 (`yield from` would close it, with a warning)
                yield result
        except BrokenExecutor as error:
            raise OSError(f"a worker process failed: {error}") from None


def _call_here(function: Callable[..., Result], arguments: tuple) -> Result:
    result = function(*arguments)
    stop_if_interrupted()
    return result


def _after_notes(result: Result, notes: Iterable[str]) -> Result:
    for note in notes:
        log_once(note)
    return result


def _suitable_backend() -> contextlib.AbstractContextManager:
    """The one that the user configured, or else joblib's usual processes.

    Some cannot hand back results one by one. Threads would share a policy's globals, such as
    NumPy's generator, and so change its scores.
    """
    from joblib.parallel import ThreadingBackend, get_active_backend, parallel_config

    backend, _ = get_active_backend()
    if backend.supports_return_generator and not isinstance(backend, ThreadingBackend):
        return contextlib.nullcontext()
    # Inside one of joblib's own workers, the cores are shared out already.
    return parallel_config(
        "sequential" if backend.nesting_level else "loky", prefer=None, require=None
    )


@contextlib.contextmanager
def _deaf_children() -> Iterator[None]:
    """Processes that start in this block hear no Ctrl-C, even before `_prepare_worker` has run."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    from multiprocessing import resource_tracker

    from joblib.externals.loky.backend import resource_tracker as lokys_tracker

    for tracker in (resource_tracker, lokys_tracker):  # each would lift the mask as it starts
        tracker.ensure_running()
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _prepare_worker(parent_pid: int, *surroundings: object) -> None:
    """joblib keeps its workers while these arguments stay the same: the folder and the path."""
    threading.Thread(target=_end_with_parent, args=(parent_pid,), daemon=True).start()
    # Ctrl-C reaches every process of a terminal, and each would print a traceback.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # what a policy prints must stay out of the parent's JSON


def _end_with_parent(parent_pid: int) -> None:
    """A parent that is killed has no time to stop its workers."""
    parent = multiprocessing.parent_process()
    if parent is not None and parent.sentinel is not None:  # as on Windows, where a pid outlives it
        parent.join()
    else:
        while os.getppid() == parent_pid:
            time.sleep(_WATCH_S)
    os._exit(1)


def _cancel(results: Generator[Any, None, None]) -> None:
    with warnings.catch_warnings(action="ignore"):  # joblib warns of the results left unread
        results.close()


class _Cluster:
    """A connection to the scheduler at this address, once it has a worker.

    The scheduler hands a dead worker's calls to the others.
    """

    def __init__(self, address: str) -> None:
        from distributed import Client

        self._address = address
        try:
            self._client = Client(address, timeout=CONNECT_S, set_as_default=False)
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"scheduler {address}: cannot connect: {error}") from None
        try:
            self.threads = self._wait_for_threads()
        except BaseException:
            self.close()
            raise

    def close(self) -> None:
        self._client.close()

    def map(self, parcels: Iterable[_Parcel]) -> Iterator[Any]:
        """Yield each call's result, in order."""
        from distributed import KilledWorker

        # In a tuple, Dask would look for tasks of its own.
        calls = (functools.partial(_call_in_worker, parcel) for parcel in parcels)
        futures = [self._client.submit(call, pure=False) for call in calls][::-1]
        try:
            while futures:
                yield self._result(futures.pop())
        except (CancelledError, KilledWorker) as error:
            raise OSError(f"scheduler {self._address}: gave up: {error}") from None

    def _result(self, future: Any) -> Any:
        """Dask itself would wait for ever on a cluster whose last worker has gone."""
        while True:
            try:
                return future.result(timeout=_POLL_S)
            except TimeoutError:
                if future.status == "error":
                    raise
                self._wait_for_threads()

    def _wait_for_threads(self) -> int:
        try:
            self._client.wait_for_workers(1, timeout=WAIT_FOR_WORKERS_S)
            return max(sum(self._client.nthreads().values()), 1)
        except TimeoutError:
            raise OSError(
                f"scheduler {self._address}: has no workers; start `dask worker`"
            ) from None
        except (OSError, RuntimeError) as error:
            raise OSError(f"scheduler {self._address}: connection lost: {error}") from None


def _pack(call: tuple, map_id: str, modules: list[ModuleType]) -> _Parcel:
    """Pickle a function and its arguments twice: with the code of these modules, and without."""
    with _lock:
        by_name = _pickled(call)
        with _by_value(modules):
            with_code = _pickled(call)
    if by_name is None and with_code is None:
        raise InputError(
            "the policy cannot be pickled, so it cannot go to other processes; run it with one job"
        )
    with_code = None if with_code == by_name else with_code
    return _Parcel(busgym.__version__, map_id, with_code, by_name)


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


def _call_in_worker(parcel: _Parcel) -> tuple[Any, Iterable[str]]:
    """Unpack a call and make it. Its notes go back with the result, for the caller to log."""
    if parcel.version != busgym.__version__:
        raise InputError(
            f"a worker has busgym {busgym.__version__} and this machine {parcel.version}; "
            "install the same release on both"
        )
    with _lock:
        if parcel.map_id not in _maps_seen:
            _forget_users_modules()
            _maps_seen.add(parcel.map_id)
        known = set(sys.modules)
        function, arguments = _unpacked(parcel)
        _imported_at_ns.update(_written_ns(sys.modules.keys() - known))
    with collected_notes() as notes:
        return function(*arguments), notes


def _forget_users_modules() -> None:
    for name in _users_modules():
        del sys.modules[name]
        _imported_at_ns.pop(name, None)
    importlib.invalidate_caches()
    for name, written_ns in _written_ns(_imported_at_ns).items():
        if written_ns != _imported_at_ns[name]:
            raise InputError(f"{name} has changed since a worker imported it; restart the workers")


def _unpacked(parcel: _Parcel) -> Any:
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


def _written_ns(modules: Iterable[str]) -> dict[str, int]:
    files = {name: Path(file) for name in modules if (file := _file_of(name))}
    return {name: file.stat().st_mtime_ns for name, file in files.items() if file.exists()}
