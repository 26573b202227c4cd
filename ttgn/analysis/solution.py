"""The solution that `ttgn.solve` and `ttgn.load` return."""

import functools
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import Array, Float

from ttgn.analysis.evaluation import CoreStack, multiply_cores, stack_cores
from ttgn.analysis.statistics import Statistics, statistics
from ttgn.errors import InputError
from ttgn.model.model import Model
from ttgn.problem.domain import Axis

# Points may overshoot a face by this share of the half width, as rounding makes them.
FACE_SLACK = 1e-6
# Arrays of points are evaluated in pieces of at most this many, to bound the memory.
PIECE = 8192


class Solution:
    """u as a function of points whose columns are `names`: space, then time, then parameters."""

    def __init__(self, axes: Sequence[Axis], model: Model, summary: Mapping[str, Any], folder: Path | None) -> None:
        self._axes, self._model = tuple(axes), model
        self.summary, self.folder = dict(summary), folder

    def __repr__(self) -> str:
        facts = ", ".join(f"{key}={self.summary.get(key)!r}" for key in ("problem", "status", "residual"))
        return f"Solution({facts}, dimension={len(self._axes)})"

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self._axes]

    @property
    def bounds(self) -> Float[np.ndarray, "axis 2"]:
        return np.array([[axis.lower, axis.upper] for axis in self._axes])

    def __call__(self, points: ArrayLike) -> Any:
        """u at an array of shape (..., d).

        Under `jit`, `vmap` or `grad` this is a JAX function. Given plain numbers, it checks that they lie in
        the domain, and returns a float64 NumPy array.
        """
        return _apply(lambda flat: multiply_cores(self._stacks, flat)[:, 0], points, self._axes)

    def at_points(self, points: ArrayLike) -> Callable[[ArrayLike], Any]:
        """Fix an (n, m) array of points in space and time; returns the map from parameters to u at those.

        The cores of those m axes are multiplied once, so that each new parameter vector costs very little.
        """
        split = sum(axis.kind != "parameter" for axis in self._axes)
        rank = self._model.shape.ranks[split]
        with jax.enable_x64(True):
            fixed = stack_cores(self._axes, self._model, range(split))
            rows = jnp.asarray(_apply(lambda flat: multiply_cores(fixed, flat, rank), points, self._axes[:split]))
            free = jax.device_put(stack_cores(self._axes, self._model, range(split, len(self._axes)), mirrored=True))
        combine = jax.jit(lambda stacks, rows, flat: jnp.inner(multiply_cores(stacks, flat[:, ::-1], rank), rows))
        return lambda parameters: _apply(functools.partial(combine, free, rows), parameters, self._axes[split:])

    def stats(
        self, point: Mapping[str, float] | None = None, samples: int = 20_000, field_points: int = 65
    ) -> Statistics:
        """Statistics over the parameters, of ∫u dx or of u at a `point` given by name."""
        return statistics(self._axes, self._model, point or {}, samples, field_points)

    def cores(self, grids: Sequence[ArrayLike] | int = 33) -> list[Float[np.ndarray, "left node right"]]:
        """The TT cores of u on a tensor grid, as teneva takes them.

        `grids` holds the coordinates of each axis, or is a number of evenly spaced ones.
        """
        if isinstance(grids, int):
            grids = [np.linspace(axis.lower, axis.upper, grids) for axis in self._axes]
        if len(grids) != len(self._axes):
            raise InputError(
                f"expected one array of coordinates for each of the {len(self._axes)} axes, found {len(grids)}"
            )
        columns = [np.asarray(grid, float).reshape(-1, 1) for grid in grids]
        for axis, column in zip(self._axes, columns):
            require_inside(column, [axis])
        return self._model.on_grid([axis.reference(c[:, 0]) for axis, c in zip(self._axes, columns)]).balanced()

    @functools.cached_property
    def _stacks(self) -> list[CoreStack]:
        return stack_cores(self._axes, self._model, range(len(self._axes)))


def require_inside(
    points: Float[np.ndarray, "point axis"],
    axes: Sequence[Axis],
    label: Callable[[int], str] = "row {}".format,
) -> None:
    centres, halves = np.array([[axis.centre, axis.half_width] for axis in axes]).reshape(-1, 2).T
    inside = np.abs(points - centres) <= halves * (1 + FACE_SLACK)
    if not inside.all():
        row, column = np.argwhere(~inside)[0]
        axis = axes[column]
        raise InputError(
            f"{label(row)}: {axis.name} = {points[row, column]:g} is outside [{axis.lower:g}, {axis.upper:g}]"
        )


def _apply(function: Callable[[Array], Array], points: Any, axes: Sequence[Axis]) -> Any:
    """Apply a float64 function of (n, d) arrays to points of shape (..., d)."""
    traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(points))
    try:
        points = jnp.asarray(points) if traced else np.asarray(points, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"the points are not an array of numbers ({error})") from None
    if points.shape[-1:] != (len(axes),):
        names = ", ".join(axis.name for axis in axes[:6]) + (", ..." if len(axes) > 6 else "")
        raise InputError(f"expected an array of shape (n, {len(axes)}) with columns {names}; found {points.shape}")
    flat = points.reshape(int(np.prod(points.shape[:-1])), len(axes))
    values: Any
    if traced:
        values = (
            function(flat.astype(float))
            if jnp.result_type(float) == np.float64
            else _in_float64(function)(flat.astype(float))
        )
    else:
        require_inside(flat, axes)
        # Padding to a power of two keeps the number of compilations small.
        size = min(PIECE, 1 << max(len(flat) - 1, 0).bit_length())
        padded = np.resize(flat, (max(1, -(-len(flat) // size)), size, len(axes)))
        with jax.enable_x64(True):
            values = np.concatenate([np.asarray(function(piece)) for piece in padded])[: len(flat)]
    return values.reshape(*points.shape[:-1], *values.shape[1:]) if points.ndim > 1 else values[0]


def _in_float64(function: Callable[[Array], Array]) -> Callable[[Array], Array]:
    """For callers in JAX's default float32: heads have large cancelling weights, so compute in float64 inside."""

    @jax.custom_jvp
    def wrapped(points: Array) -> Array:
        with jax.enable_x64(True):
            return function(points.astype(jnp.float64)).astype(jnp.float32)

    def slopes(points: Array) -> Array:
        def along(unit: Array) -> Array:
            return jax.jvp(function, (points,), (jnp.broadcast_to(unit, points.shape),))[1]

        return jax.vmap(along, out_axes=-1)(jnp.eye(points.shape[1]))

    @wrapped.defjvp
    def _(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
        return wrapped(*primals), jnp.einsum("n...d,nd->n...", _in_float64(slopes)(*primals), *tangents)

    return wrapped
