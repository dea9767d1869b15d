"""Where tasks run: in this process, on several cores through joblib, or on a Dask cluster."""

import contextlib
import multiprocessing
import os
import signal
import sys
import threading
import time
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from pathlib import Path
from typing import Any, Self, TypeVar

from busgym.errors import InputError, check_count, require_extra
from busgym.evaluation.parallel.cluster import Cluster
from busgym.evaluation.parallel.packing import Packer, Parcel, run_parcel
from busgym.interrupts import interruptible, stop_if_interrupted, uninterrupted
from busgym.scenario.notes import collected_notes, log_once

Result = TypeVar("Result")
_MAX_JOBS = 1024
_WATCH_S = 0.5


class Workers:
    """A context in which `map` shares out tasks. Results do not depend on where they ran.

    Args:
        jobs: Processes to use; -1 for one per core.
        scheduler: The address of a Dask scheduler, in place of `jobs`.
    """

    def __init__(self, jobs: int = 1, scheduler: str | None = None) -> None:
        if scheduler is not None:
            require_extra("dask", "--scheduler")
            if jobs != 1:
                raise InputError("jobs has no effect beside scheduler: the cluster has its workers")
        if jobs == -1:
            import joblib

            jobs = joblib.cpu_count()
        self.jobs = check_count("jobs (or -1 for every core)", jobs, 1, _MAX_JOBS)
        self._scheduler = scheduler
        self._cluster: Cluster | None = None
        self._cleanup = contextlib.ExitStack()

    @property
    def is_serial(self) -> bool:
        return self.jobs == 1 and self._scheduler is None

    def __enter__(self) -> Self:
        with contextlib.ExitStack() as cleanup:
            cleanup.enter_context(interruptible())
            if self._scheduler is not None:
                self._cluster = cleanup.enter_context(contextlib.closing(Cluster(self._scheduler)))
                self.jobs = self._cluster.threads
            self._cleanup = cleanup.pop_all()
        return self

    def __exit__(self, *exception: Any) -> None:
        self._cleanup.__exit__(*exception)

    def map(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        """Yield `function(*task)` for each task, in order. Leaving the context cancels the rest."""
        if self.is_serial:
            return (_run_here(function, task) for task in tasks)
        packer = Packer()
        parcels = (packer.pack(_with_notes, (function, *task)) for task in tasks)
        outcomes = self._cluster.run(parcels) if self._cluster else self._run_on_cores(parcels)
        return (_after_notes(*outcome) for outcome in outcomes)

    def _run_on_cores(self, parcels: Iterable[Parcel]) -> Iterator[Any]:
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
            results = parallel(map(joblib.delayed(run_parcel), parcels))
            self._cleanup.callback(_cancel, results)
        try:
            for result in results:  # noqa: UP028 (`yield from` would close it, with a warning)
                yield result
        except BrokenExecutor as error:
            raise OSError(f"a worker process failed: {error}") from None


def _run_here(function: Callable[..., Result], task: tuple) -> Result:
    result = function(*task)
    stop_if_interrupted()
    return result


def _with_notes(function: Callable[..., Result], *task: Any) -> tuple[Result, Iterable[str]]:
    with collected_notes() as notes:
        return function(*task), notes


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
