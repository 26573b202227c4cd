"""The solution that `ttgn.solve` and `ttgn.load` return."""

import functools
import math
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
        return Box(self._axes).apply(lambda flat: multiply_cores(self._stacks, flat)[:, 0], points)

    def at_points(self, points: ArrayLike) -> Callable[[ArrayLike], Any]:
        """Fix an (n, m) array of points in space and time; returns the map from parameters to u at those.

        The cores of those m axes are multiplied once, so that each new parameter vector costs very little.
        """
        split = sum(axis.kind != "parameter" for axis in self._axes)
        rank = self._model.shape.ranks[split]
        fixed = stack_cores(self._axes, self._model, range(split))
        free = stack_cores(self._axes, self._model, range(split, len(self._axes)), mirrored=True)
        rows = Box(self._axes[:split]).apply(lambda flat: multiply_cores(fixed, flat, rank), points)
        combine = jax.jit(lambda flat: jnp.inner(multiply_cores(free, flat[:, ::-1], rank), rows))
        return functools.partial(Box(self._axes[split:]).apply, combine)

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
            Box([axis]).require_inside(column)
        return self._model.on_grid([axis.reference(c[:, 0]) for axis, c in zip(self._axes, columns)]).balanced()

    @functools.cached_property
    def _stacks(self) -> list[CoreStack]:
        return stack_cores(self._axes, self._model, range(len(self._axes)))


class Box:
    """The domain of some axes."""

    def __init__(self, axes: Sequence[Axis]) -> None:
        self.axes = axes
        self._centres = np.array([axis.centre for axis in axes])
        self._reach = np.array([axis.half_width * (1 + FACE_SLACK) for axis in axes])

    def require_inside(
        self, points: Float[np.ndarray, "point axis"], label: Callable[[int], str] = "row {}".format
    ) -> None:
        inside = np.abs(points - self._centres) <= self._reach
        if not inside.all():
            row, column = np.argwhere(~inside)[0]
            axis, value = self.axes[column], points[row, column]
            raise InputError(
                f"{label(row)}: {axis.name} = {value:g} is outside the domain [{axis.lower:g}, {axis.upper:g}]"
            )

    def apply(self, function: Callable[[Any], Array], points: Any) -> Any:
        """Apply a float64 function of (n, d) arrays to points of shape (..., d)."""
        traced = any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(points))
        try:
            points = jnp.asarray(points, float) if traced else np.asarray(points, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"the points are not an array of numbers ({error})") from None
        if points.shape[-1:] != (len(self.axes),):
            names = ", ".join(axis.name for axis in self.axes[:6]) + (", ..." if len(self.axes) > 6 else "")
            raise InputError(
                f"expected an array of shape (n, {len(self.axes)}) with columns {names}; found {points.shape}"
            )
        flat = points.reshape(math.prod(points.shape[:-1]), len(self.axes))
        if traced:
            values: Any = function(flat) if flat.dtype == np.float64 else _in_float64(function)(flat)
        else:
            self.require_inside(flat)
            values = _in_pieces(function, flat)
        return values.reshape(*points.shape[:-1], *values.shape[1:]) if points.ndim > 1 else values[0]


def _in_pieces(function: Callable[[Any], Array], points: np.ndarray) -> np.ndarray:
    """Padding to a power of two keeps the number of compilations small."""
    size = min(PIECE, 1 << max(len(points) - 1, 0).bit_length())
    pieces = [points] if len(points) == size else np.resize(points, (len(points) // size + 1, size, points.shape[1]))
    with jax.enable_x64(True):
        return np.concatenate([np.asarray(function(piece)) for piece in pieces])[: len(points)]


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
