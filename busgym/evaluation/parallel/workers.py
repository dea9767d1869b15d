"""Where tasks run: in this process, on several cores through joblib, or on a Dask cluster."""

import contextlib
import pickle
import signal
import sys
import warnings
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import BrokenExecutor
from typing import Any, Self, TypeVar

from busgym.errors import InputError, check_count, require_extra
from busgym.evaluation.parallel.cluster import UNSENDABLE, Cluster

Result = TypeVar("Result")
_MAX_JOBS = 1024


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
        if self._scheduler is not None:
            self._cluster = self._cleanup.enter_context(
                contextlib.closing(Cluster(self._scheduler))
            )
            self.jobs = self._cluster.threads
        return self

    def __exit__(self, *exception: object) -> None:
        self._cleanup.close()

    def map(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        """Yield `function(*task)` for each task, in order. Leaving the context cancels the rest."""
        if self._cluster is not None:
            return self._cluster.map(function, tasks)
        if self.jobs == 1:
            return (function(*task) for task in tasks)
        return self._map_on_cores(function, tasks)

    def _map_on_cores(self, function: Callable[..., Result], tasks: Iterable) -> Iterator[Result]:
        import joblib

        parallel = joblib.Parallel(
            self.jobs,
            return_as="generator",
            batch_size=1,
            max_nbytes=None,
            initializer=_prepare_worker,
        )
        results = parallel(joblib.delayed(function)(*task) for task in tasks)
        self._cleanup.callback(_cancel, results)
        try:
            for result in results:  # noqa: UP028 (`yield from` would close it, with a warning)
                yield result
        except pickle.PicklingError:
            raise InputError(UNSENDABLE) from None
        except BrokenExecutor as error:
            raise OSError(f"a worker process failed: {error}") from None


def _prepare_worker() -> None:
    # Ctrl-C reaches every process of a terminal, and each would print a traceback.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    sys.stdout = sys.stderr  # what a policy prints must stay out of the parent's JSON


def _cancel(results: Generator[Any, None, None]) -> None:
    with warnings.catch_warnings(action="ignore"):  # joblib warns of the results left unread
        results.close()
