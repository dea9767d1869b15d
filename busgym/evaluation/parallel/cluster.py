"""Tasks on a Dask cluster. The scheduler hands a dead worker's tasks to the others."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

import busgym
from busgym.errors import InputError

UNSENDABLE = "the policy cannot be pickled, so it cannot go to other processes; run it with one job"
CONNECT_S = 10.0
WAIT_FOR_WORKERS_S = 60.0
_POLL_S = 1.0


class Cluster:
    """A connection to the scheduler at this address, once it has a worker."""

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

    def map(self, function: Callable[..., Any], tasks: Iterable[tuple]) -> Iterator[Any]:
        """Yield `function(*task)` for each task, in order."""
        from distributed import KilledWorker

        futures = [
            self._client.submit(_run_packed, busgym.__version__, _pack(function, task), pure=False)
            for task in tasks
        ][::-1]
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


def _pack(function: Callable[..., Any], task: tuple) -> bytes:
    """As bytes, a task passes the scheduler unopened, and shares no policy with other threads."""
    import cloudpickle  # type: ignore[import-untyped]

    try:
        return cloudpickle.dumps((function, task))
    except (pickle.PicklingError, TypeError):
        raise InputError(UNSENDABLE) from None


def _run_packed(version: str, packed: bytes) -> Any:
    if version != busgym.__version__:
        raise InputError(
            f"a Dask worker has busgym {busgym.__version__} and this machine {version}; "
            "install the same release on both"
        )
    try:
        function, task = pickle.loads(packed)
    except (ImportError, AttributeError) as error:
        raise InputError(
            f"a Dask worker cannot load the policy ({error}); "
            "install its module there, or start the worker with it on PYTHONPATH"
        ) from None
    return function(*task)
