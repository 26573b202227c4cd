"""What the command sets up in its own process, and the library leaves alone. JAX reads it if it is ever imported."""

import contextlib
import functools
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

UNREADABLE_ENTRY = r"Error reading persistent compilation cache entry for '([\w.<>-]+)'"


@functools.cache
def configure_process() -> None:
    """Keep compiled code between runs, and share a GPU."""
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # XLA logs a spurious mismatch of CPU features as an error whenever it loads cached code.
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    os.environ.setdefault("JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS", "0")
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        with contextlib.suppress(OSError, RuntimeError):  # There may be no home.
            cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "ttgn"
            cache.mkdir(parents=True, exist_ok=True)
            if os.access(cache, os.W_OK):
                os.environ["JAX_COMPILATION_CACHE_DIR"] = str(cache)
    if cache_folder := os.environ.get("JAX_COMPILATION_CACHE_DIR"):
        _heal_cache(Path(cache_folder))


def _heal_cache(folder: Path) -> None:
    """JAX warns of an entry that a kill has cut short, and compiles again, but never overwrites an entry."""
    show = warnings.showwarning

    def remove_or_show(message: Warning | str, *details: Any, **named: Any) -> None:
        if found := re.match(UNREADABLE_ENTRY, str(message)):
            with contextlib.suppress(OSError):
                for entry in folder.glob(f"{found[1]}-*-cache"):
                    entry.unlink(missing_ok=True)
                return
        show(message, *details, **named)

    warnings.filterwarnings("always", UNREADABLE_ENTRY)
    warnings.showwarning = remove_or_show


def flush_streams() -> None:
    """Python would end with status 120 on finding a closed pipe at exit."""
    for stream in filter(None, (sys.stdout, sys.stderr)):
        try:
            stream.flush()
        except OSError:
            os.dup2(os.open(os.devnull, os.O_WRONLY), stream.fileno())
