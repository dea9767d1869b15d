"""Where tasks run: in this process, on several cores through joblib, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self, TypeVar

from busgym.errors import check_count, require_extra

Result = TypeVar("Result")
_CONNECT_S = 10
_WAIT_FOR_WORKERS_S = 60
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
                raise ValueError("jobs has no effect beside scheduler: the cluster has its workers")
        if jobs == -1:
            import joblib

            jobs = joblib.cpu_count()
        self.jobs = check_count("jobs (or -1 for every core)", jobs, 1, _MAX_JOBS)
        self._scheduler = scheduler
        self._client: Any = None

    @property
    def is_serial(self) -> bool:
        return self.jobs == 1 and self._scheduler is None

    def __enter__(self) -> Self:
        if self._scheduler is not None:
            self._client = _connect(self._scheduler)
            self.jobs = sum(self._client.nthreads().values())
        return self

    def __exit__(self, *exception: object) -> None:
        if self._client is not None:
            self._client.close()

    def map(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        """Yield `function(*task)` for each task, in order."""
        if self._client is not None:
            return self._map_on_cluster(function, tasks)
        if self.jobs == 1:
            return (function(*task) for task in tasks)
        import joblib

        parallel = joblib.Parallel(self.jobs, return_as="generator", batch_size=1, max_nbytes=None)
        return parallel(joblib.delayed(function)(*task) for task in tasks)

    def _map_on_cluster(self, function: Callable[..., Result], tasks: Iterable) -> Iterator[Result]:
        """The scheduler hands a dead worker's tasks to the others."""
        from concurrent.futures import CancelledError

        from distributed import KilledWorker

        futures = [self._client.submit(function, *task, pure=False) for task in tasks][::-1]
        try:
            while futures:
                yield futures.pop().result()
        except (CancelledError, KilledWorker) as error:
            raise OSError(f"the cluster at {self._scheduler} gave up: {error}") from None


def _connect(address: str) -> Any:
    from distributed import Client

    try:
        client = Client(address, timeout=_CONNECT_S, set_as_default=False)
    except (OSError, ValueError, RuntimeError) as error:
        raise ValueError(f"scheduler {address}: cannot connect: {error}") from None
    try:
        client.wait_for_workers(1, timeout=_WAIT_FOR_WORKERS_S)
    except TimeoutError:
        client.close()
        raise ValueError(f"scheduler {address}: has no workers; start `dask worker`") from None
    return client
