"""The process-wide settings under which ttgn computes."""

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import scipy.linalg  # noqa: F401  (It brings a BLAS of its own, which must be loaded to be limited.)
from threadpoolctl import threadpool_limits


class _SharedLimit:
    """Where the number of BLAS threads belongs to the process, the first solve sets it, and the last one lifts it.

    threadpoolctl lets only the thread that set a limit lift it, so a thread of our own does both.
    """

    def __init__(self) -> None:
        self._lock, self._users, self._limit = threading.Lock(), 0, contextlib.ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._keeper = ThreadPoolExecutor(1)
                self._keeper.submit(lambda: self._limit.enter_context(_one_blas_thread())).result()
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._keeper.submit(self._limit.close)
                self._keeper.shutdown()


_SHARED_LIMIT = _SharedLimit()


def _one_blas_thread() -> threadpool_limits:
    return threadpool_limits(1, "blas")


@contextlib.contextmanager
def numerics(all_blas_threads: bool = False) -> Iterator[None]:
    """One BLAS thread, for the duration only.

    Our factorisations are small, and idle BLAS threads spin against XLA's. Only the dense LU gains from them.
    """
    with contextlib.ExitStack() as limits:
        if not all_blas_threads:
            limits.enter_context(_SHARED_LIMIT)
            limits.enter_context(_one_blas_thread())  # For the libraries in which it belongs to the thread.
        yield
