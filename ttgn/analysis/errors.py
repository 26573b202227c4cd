"""Relative L² and H¹ errors against an exact solution, by contraction on a grid of midpoints."""

from collections.abc import Sequence

import numpy as np

from ttgn.forms.fields import Fields, SpanAlgebra
from ttgn.model.model import Model
from ttgn.problem import expression as ex
from ttgn.problem.domain import Axis
from ttgn.problem.expression import Expression
from ttgn.tensor import train as tt
from ttgn.tensor.train import Train


class ErrorMeter:
    """The H¹ norm takes the gradient over space.

    With a random sign σ_s per space axis, the mean of (e + Σ σ_s ∂_s e)² is e² + |∇e|². So the H¹ norm is the
    L² norm of one train, on a grid that has each space node twice, once per sign.
    """

    def __init__(self, axes: Sequence[Axis], exact: Expression, points: int) -> None:
        self.axes = axes
        rules = [axis.midpoints(points) for axis in axes]
        self.nodes, self.roots = [rule[0] for rule in rules], [np.sqrt(rule[1]) for rule in rules]
        self.space = frozenset(index for index, axis in enumerate(axes) if axis.kind == "space")
        coordinates = [axis.physical(nodes) for axis, nodes in zip(axes, self.nodes)]
        self.values = tt.rounded(Fields(coordinates, SpanAlgebra(self.roots), tt.ROUNDOFF).weighted(exact))
        self.signed = None if _has_jump_in(exact, self.space) else self._signed_exact(exact, coordinates)
        self._tables: dict[int, tuple[object, np.ndarray]] = {}

    def __call__(self, model: Model) -> tuple[float, float | None]:
        """The relative L² error, and the H¹ error unless the exact solution is written with step functions."""
        values, signed = [], []
        for index, (axis, core) in enumerate(zip(self.axes, model.cores)):
            if index not in self._tables or self._tables[index][0] is not core.hidden:
                table = core.table(self.nodes[index], int(index in self.space)) * self.roots[index][:, None, None]
                self._tables[index] = core.hidden, table
            jets = model.shape.matrices(index, self._tables[index][1] @ core.head).transpose(1, 2, 0, 3)
            values.append(jets[0])
            signed.append(_signed_core(jets[0], jets[1] / axis.half_width if index in self.space else None))
        first, last = values[0].shape[0], values[-1].shape[2]
        signed[0] = signed[0][:first]
        signed[-1] = signed[-1][:, :, :last] + signed[-1][:, :, last:]
        return (
            _relative_distance(Train(values, model.log_scale), self.values),
            None if self.signed is None else _relative_distance(Train(signed, model.log_scale), self.signed),
        )

    def _signed_exact(self, exact: Expression, coordinates: list[np.ndarray]) -> Train:
        """The signs enter as extra coordinates, each placed right after its axis and then merged with it."""
        places = np.cumsum([0, *(1 + (index in self.space) for index in range(len(self.axes)))])
        moved = ex.substitute(exact, {index: ex.coordinate(int(places[index])) for index in exact.axes})
        space = frozenset(int(places[index]) for index in self.space)
        combined = moved + ex.sum_over_axes(moved, space, 1, lambda axis: ex.coordinate(axis + 1))
        grid, units = [], []
        for index, (values, roots) in enumerate(zip(coordinates, self.roots)):
            grid += [values, np.array([1.0, -1.0])] if index in self.space else [values]
            units += [roots, np.sqrt([0.5, 0.5])] if index in self.space else [roots]
        train = Fields(grid, SpanAlgebra(units), tt.ROUNDOFF).weighted(combined)
        cores = [
            np.einsum("aib,bsc->asic", *train.cores[start:stop]) if stop - start == 2 else train.cores[start]
            for start, stop in zip(places, places[1:])
        ]
        return tt.rounded(Train([core.reshape(len(core), -1, core.shape[-1]) for core in cores], train.log_scale))


def _has_jump_in(formula: Expression, axes: frozenset[int]) -> bool:
    calls = [node for node in ex.nodes(formula) if node.kind == "call" and node.axes & axes]
    return any(node.value in ex.STEPS for node in calls)


def _signed_core(value: tt.Core, slope: tt.Core | None) -> tt.Core:
    """The core [[G, σ G'], [0, G]] of (1 + Σ σ_s ∂_s) u."""
    if slope is not None:
        value, slope = (
            np.concatenate([value, value], axis=1) / np.sqrt(2),
            np.concatenate([slope, -slope], axis=1) / np.sqrt(2),
        )
    zero = np.zeros_like(value)
    top = np.concatenate([value, zero if slope is None else slope], axis=2)
    return np.concatenate([top, np.concatenate([zero, value], axis=2)])


def _relative_distance(train: Train, reference: Train) -> float:
    """For a rounded reference, whose log scale is its log norm."""
    with np.errstate(over="ignore", invalid="ignore"):
        return float(np.exp(tt.log_norm(tt.add(train, reference.times(-1))) - reference.log_scale))
