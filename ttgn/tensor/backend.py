"""The choice between NumPy and JAX. A kernel is written once, against the namespace of its arguments."""

import sys
from typing import Any

import numpy as np


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any argument is a JAX array or tracer, and else NumPy. Never imports JAX."""
    jax = sys.modules.get("jax")
    return jax.numpy if jax is not None and any(isinstance(array, jax.Array) for array in arrays) else np
