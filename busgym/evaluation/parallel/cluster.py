"""Tasks on a Dask cluster. The scheduler hands a dead worker's tasks to the others."""

import functools
from collections.abc import Iterable, Iterator
from concurrent.futures import CancelledError
from typing import Any

from busgym.errors import InputError
from busgym.evaluation.parallel.packing import Parcel, run_parcel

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

    def run(self, parcels: Iterable[Parcel]) -> Iterator[Any]:
        """Yield each task's result, in order."""
        from distributed import KilledWorker

        # In a tuple, Dask would look for tasks of its own.
        calls = (functools.partial(run_parcel, parcel) for parcel in parcels)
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
