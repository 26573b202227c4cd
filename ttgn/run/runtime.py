"""The process-wide settings under which ttgn computes."""

import contextlib
import threading
from collections.abc import Iterator

from ttgn.tensor.backend import JAX, computing_on


class _OneBlasThread:
    """The limit belongs to the process, so the first solve to start sets it, and the last to end lifts it."""

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        import scipy.linalg  # noqa: F401  (It brings a BLAS of its own, which must be loaded to be limited.)
        from threadpoolctl import threadpool_limits

        with self._lock:
            if not self._users:
                self._limits = threadpool_limits(1, "blas")
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._limits.restore_original_limits()


_ONE_BLAS_THREAD = _OneBlasThread()


@contextlib.contextmanager
def numerics(all_blas_threads: bool = False) -> Iterator[None]:
    """One BLAS thread, for the duration only.

    Our factorisations are small, and idle BLAS threads spin against XLA's. Only the dense LU gains from them.
    """
    with computing_on(JAX), contextlib.nullcontext() if all_blas_threads else _ONE_BLAS_THREAD:
        yield
