"""`jax.jit` with a stopwatch, so that compiling and training can be told apart."""

import functools
import time
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

Result = TypeVar("Result")

# Every executable holds memory maps, and a process may have only so many.
KEPT_PER_FUNCTION = 48

_seconds = 0.0


def compile_seconds() -> float:
    """The time this process has spent tracing and compiling, or loading from the compilation cache."""
    return _seconds


def compiled(function: Callable[..., Result]) -> Callable[..., Result]:
    """Compile once per shape of the positional arguments and value of the keyword arguments.

    Inside another JAX transformation the function is simply traced. Arrays may be NumPy's, and scalars floats.
    """
    executables: dict[Any, Any] = {}

    @functools.wraps(function)
    def call(*arrays: Any, **static: Any) -> Any:
        global _seconds
        leaves, structure = jax.tree.flatten(arrays)
        if any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return function(*arrays, **static)
        key = (structure, tuple(map(np.shape, leaves)), tuple(sorted(static.items())))
        if key not in executables:
            start = time.perf_counter()
            if len(executables) >= KEPT_PER_FUNCTION:
                del executables[next(iter(executables))]
            bound = functools.update_wrapper(functools.partial(function, **static), function)
            executables[key] = jax.jit(bound).lower(*arrays).compile(_compiler_options())
            _seconds += time.perf_counter() - start
        return executables[key](*arrays)

    return call


@functools.cache
def _compiler_options() -> dict[str, Any]:
    """The older CPU code generator compiles our kernels twice as fast, where XLA still offers it."""
    options = {"xla_cpu_use_fusion_emitters": False}
    try:
        jax.jit(lambda x: x).lower(0.0).compile(dict(options))
    except jax.errors.JaxRuntimeError:
        return {}
    return options
