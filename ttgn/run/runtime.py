"""The process-wide settings under which ttgn computes."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any


@contextlib.contextmanager
def numerics(all_blas_threads: bool = False) -> Iterator[None]:
    """Float64, and one BLAS thread, for the duration only.

    Our factorisations are small, and idle BLAS threads spin against XLA's. Only the dense LU gains from them.
    """
    import jax
    import scipy.linalg  # noqa: F401  (JAX calls SciPy's LAPACK, which must be loaded to be limited.)
    from threadpoolctl import threadpool_limits

    with jax.enable_x64(True), threadpool_limits(None if all_blas_threads else 1, "blas"):
        yield


def configure_process() -> None:
    """For the command line, which owns its process: keep compiled code between runs, and share a GPU."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # XLA logs a spurious mismatch of CPU features as an error whenever it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    import jax

    if jax.config.values["jax_compilation_cache_dir"] is None:
        home = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
        with contextlib.suppress(OSError):
            (home / "ttgn").mkdir(parents=True, exist_ok=True)
            if os.access(home / "ttgn", os.W_OK):
                jax.config.update("jax_compilation_cache_dir", str(home / "ttgn"))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C and SIGTERM, so that a step can end and be saved. A second one acts at once."""
    received: list[int] = []
    if threading.current_thread() is not threading.main_thread():
        yield received
        return

    def note(number: int, _: Any) -> None:
        if received:
            raise KeyboardInterrupt
        received.append(number)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield received
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
