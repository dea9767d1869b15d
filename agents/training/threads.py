"""Workers that are threads, for a run on one scenario."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Self

from busgym.evaluation.workers import Result, Workers


class Threads(Workers):
    """They start at once, where processes take seconds, and the kernels release the GIL."""

    def __enter__(self) -> Self:
        super().__enter__()
        self._pool = ThreadPoolExecutor(self.jobs, "busgym")
        self._cleanup.callback(self._pool.shutdown, cancel_futures=True)
        return self

    def map(self, function: Callable[..., Result], tasks: Iterable[tuple]) -> Iterator[Result]:
        return self._pool.map(lambda task: function(*task), tasks)
