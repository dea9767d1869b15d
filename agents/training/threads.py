"""Linear algebra on one thread, so that a run's weights do not depend on the machine's cores.

With more threads BLAS sums in another order. A day is chaotic, so the last bit of one weight
soon makes other days, and then other weights.
"""

import functools
from contextlib import AbstractContextManager
from typing import Any

from threadpoolctl import ThreadpoolController


def one_blas_thread() -> AbstractContextManager[Any]:
    return _controller().limit(limits=1, user_api="blas")


@functools.cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()  # it is slow to find the libraries
