"""High-dimensional and parametric PDEs by tensor trains of small networks and compressed Gauss-Newton.

The names in `__all__` are the public API; docs/python.md describes them. All submodules are internal.
"""

import importlib
from typing import TYPE_CHECKING, Any

from ttgn.errors import InputError, RunError

if TYPE_CHECKING:
    from ttgn.analysis.solution import Solution
    from ttgn.run.api import load, solve

__version__ = "0.1.0"
__all__ = ["InputError", "RunError", "Solution", "load", "solve"]

# Imported on first use, so that `ttgn --help` and refusals need not wait for JAX.
_HOMES = {"Solution": "ttgn.analysis.solution", "load": "ttgn.run.api", "solve": "ttgn.run.api"}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'ttgn' has no attribute '{name}'")
    return getattr(importlib.import_module(_HOMES[name]), name)
