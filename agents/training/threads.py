"""Workers that are threads, for a run on one scenario."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from busgym.evaluation.parallel.workers import Result, Workers


class Threads(Workers):
    """They start at once, where processes take seconds, and the kernels release the GIL."""

    def __enter__(self) -> Self:
        self._pool = ThreadPoolExecutor(self.jobs, "busgym")
        return self

    def __exit__(self, *exception: object) -> None:
        self._pool.shutdown(cancel_futures=True)

    def map(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        return self._pool.map(lambda task: function(*task), tasks)
