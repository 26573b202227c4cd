"""The solution that `ttgn.solve` and `ttgn.load` return."""

import copy
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float
from numpy.typing import ArrayLike

from ttgn.analysis.box import is_traced
from ttgn.analysis.component import Component
from ttgn.analysis.sensors import Sensors
from ttgn.analysis.statistics import Statistics, statistics
from ttgn.analysis.surrogate import Surrogate
from ttgn.errors import InputError, suggestion
from ttgn.model.answer import Answer
from ttgn.problem.definition import Problem
from ttgn.tensor import train as tt
from ttgn.tensor.backend import Array, load_jax, namespace


class Solution:
    """The unknowns as a function of points whose columns are `names`: space, then time, then parameters."""

    def __init__(self, problem: Problem, answer: Answer, summary: Mapping[str, Any], folder: Path | None) -> None:
        self._surrogate = Surrogate(problem, answer)
        self._unknowns = self._surrogate.unknowns
        self.summary, self.folder = dict(summary), folder

    def __repr__(self) -> str:
        facts = ", ".join(f"{key}={self.summary.get(key)!r}" for key in ("problem", "status", "error_estimate"))
        return f"Solution({facts}, unknowns={self.unknowns}, dimension={len(self.names)})"

    @property
    def names(self) -> list[str]:
        return [axis.name for axis in self._surrogate.axes]

    @property
    def bounds(self) -> Float[np.ndarray, "axis 2"]:
        """Where there is a solution: the domain, but for the time that a march did not reach."""
        return self._surrogate.box.bounds.copy()

    @property
    def unknowns(self) -> list[str]:
        """The names of the unknowns, or of the modes."""
        return list(self._unknowns)

    @property
    def eigenvalues(self) -> Float[np.ndarray, " mode"]:
        """Those of the modes in `unknowns`, in rising order. Empty for other problems."""
        answer = self._surrogate.answer
        modes = {index * len(answer.eigenvalues) // len(answer.components) for index in self._indices}
        return np.array([value for mode, value in enumerate(answer.eigenvalues) if mode in modes])

    def __getitem__(self, name: str) -> "Solution":
        """One unknown or mode, or a part such as "u_re", as a solution of its own."""
        names = self._surrogate.answer.components
        known = {names[index]: (index,) for index in self._indices} | self._unknowns
        if name not in known:
            raise InputError(f"there is no unknown '{name}'; {suggestion(name, known)}")
        part = copy.copy(self)
        part._unknowns = {name: known[name]}
        return part

    def __call__(self, points: ArrayLike) -> Any:
        """The values at an array of shape (..., d), with one more axis if there are several unknowns.

        Under `jit`, `vmap` or `grad` this is a JAX function. Given plain numbers, it checks that they lie in
        the domain, and returns a NumPy array of double precision.
        """
        return self._joined([self._surrogate.box.apply(component, points) for component in self._components])

    def at_points(self, points: ArrayLike) -> Callable[[ArrayLike], Any]:
        """Fix an (n, m) array of points in space and time; returns the map from parameters to the values at those."""
        surrogate, sensors = self._surrogate, []
        for component in self._components:
            rows = surrogate.places.apply(component.rows, points)
            places = (load_jax().numpy if is_traced(points) else np).asarray(points, float).reshape(-1, surrogate.split)
            sensors.append(Sensors(component, rows.reshape(len(places), rows.shape[-1]), component.slab_at(places)))
        shape, traced = rows.shape[:-1], is_traced(points)

        def values(parameters: ArrayLike) -> Any:
            parts = [surrogate.parameters.apply(part, parameters, traced) for part in sensors]
            return self._joined([part.reshape((*part.shape[:-1], *shape))[()] for part in parts])

        return values

    def stats(
        self, point: Mapping[str, float] | None = None, samples: int = 20_000, field_points: int = 65
    ) -> Statistics:
        """Statistics over the parameters, of ∫u dx or of u at a `point` given by name."""
        return statistics(self._surrogate, self._components[0], point or {}, samples, field_points)

    def cores(self, grids: Sequence[ArrayLike] | int = 33) -> list[np.ndarray]:
        """The TT cores on a tensor grid, as teneva takes them. Several unknowns add a last core, with a node for each.

        `grids` holds the coordinates of each axis, or is a number of evenly spaced ones.
        """
        box = self._surrogate.box
        if isinstance(grids, int | np.integer):
            grids = [np.linspace(lower, upper, grids) for lower, upper in box.bounds]
        if len(grids) != len(box.axes):
            raise InputError(
                f"expected one array of coordinates for each of the {len(box.axes)} axes, found {len(grids)}"
            )
        lines = [np.asarray(grid, float).ravel() for grid in grids]
        for index, line in enumerate(lines):
            box.require_on_axis(index, line)
        trains = [component.on_grid(lines) for component in self._components]
        if len(trains) == 1:
            return trains[0].balanced()
        # A last axis tells the components apart. It is not rounded, since they may differ in size by any factor.
        units = np.eye(len(trains))
        tagged = [tt.Train([*train.balanced(), unit[None, :, None]]) for train, unit in zip(trains, units)]
        *cores, last = tt.add(*tagged).balanced()
        last = self._joined(list(last[:, :, 0].T))
        return [*cores, last[:, :, None]] if last.ndim > 1 else [*cores[:-1], (cores[-1] @ last)[:, :, None]]

    @property
    def _indices(self) -> list[int]:
        return [index for indices in self._unknowns.values() for index in indices]

    @property
    def _components(self) -> list[Component]:
        return [self._surrogate.components[index] for index in self._indices]

    def _joined(self, parts: list[Array]) -> Array:
        """From the values of the components to those of the unknowns."""
        if len(parts) == 1:
            return parts[0]
        rest = iter(parts)
        values = [next(rest) + 1j * next(rest) if len(own) == 2 else next(rest) for own in self._unknowns.values()]
        return values[0] if len(values) == 1 else namespace(values).stack(values, axis=-1)
