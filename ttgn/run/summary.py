"""The content of summary.json. docs/runs.md explains each key."""

import functools
import platform
from collections.abc import Sequence
from importlib import metadata
from typing import Any

import ttgn
from ttgn.adapt.loop import State, Verdict
from ttgn.run.clock import Clock
from ttgn.store.folder import FORMAT_VERSION
from ttgn.tensor.backend import JAX, load_jax

Errors = tuple[float | None, float | None]


def summarise(
    name: str,
    state: State,
    verdict: Verdict,
    training_residual: float,
    errors: Errors,
    clock: Clock,
    warnings: Sequence[str],
) -> dict[str, Any]:
    outcome, answer = verdict.outcome, verdict.outcome.answer
    models = [model for slab in answer.slabs for model in slab.models]
    return {
        "format_version": FORMAT_VERSION,
        "problem": name,
        "status": verdict.status.value,
        "reason": verdict.reason,
        "error_estimate": outcome.estimate.error,
        "steps": state.step,
        "residual": outcome.estimate.residual,
        "training_residual": training_residual,
        "error_l2": errors[0],
        "error_h1": errors[1],
        "coefficient_error": outcome.coefficient_error,
        "seconds_train": clock.train,
        "seconds_compile": clock.compile,
        "parameters": sum(model.parameter_count for model in models),
        "n_eff": outcome.effective_size,
        "ranks": [int(max(bond)) for bond in zip(*(model.shape.ranks[1:-1] for model in models))],
        "components": list(answer.components),
        "slabs": len(answer.slabs),
        "reached": outcome.reached,
        "eigenvalues": [float(value) for value in answer.eigenvalues] or None,
        "notes": list(state.notes),
        "warnings": list(warnings),
        "choices": outcome.choices,
        "versions": dict(_versions()),
        "device": load_jax().devices()[0].device_kind if outcome.choices.get("backend") == JAX else "cpu",
    }


@functools.cache
def _versions() -> dict[str, str]:
    libraries = {name: metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"ttgn": ttgn.__version__, "python": platform.python_version(), **libraries}
