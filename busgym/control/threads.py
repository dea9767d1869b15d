"""Sharing one batch step among threads. The kernel releases the GIL, so they run at once."""

import itertools
import os
import queue
import threading
from collections.abc import Callable

Work = Callable[[int, int], None]


class _Worker:
    """Leaner than an executor, whose futures cost a good share of a step."""

    def __init__(self) -> None:
        self.jobs: queue.SimpleQueue = queue.SimpleQueue()
        threading.Thread(target=self._serve, name="busgym", daemon=True).start()

    def _serve(self) -> None:
        while True:
            _run(*self.jobs.get())


def _run(work: Work, first: int, end: int, outcomes: queue.SimpleQueue) -> None:
    try:
        work(first, end)
    except Exception as error:
        outcomes.put(error)
    else:
        outcomes.put(None)


_workers: list[_Worker] = []
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.clear)  # threads do not survive a fork


def share_out(work: Work, count: int, threads: int) -> None:
    """Call `work(first, end)` on equal runs of `count` items, one run a thread."""
    while len(_workers) < threads - 1:
        _workers.append(_Worker())
    own, *others = itertools.pairwise(count * part // threads for part in range(threads + 1))
    outcomes: queue.SimpleQueue = queue.SimpleQueue()
    for worker, (first, end) in zip(_workers, others, strict=False):
        worker.jobs.put((work, first, end, outcomes))
    try:
        work(*own)
    finally:
        errors = [outcomes.get() for _ in others]
    for error in filter(None, errors):
        raise error
