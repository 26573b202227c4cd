"""Statistics over the parameters. Moments and Sobol indices are exact contractions; only quantiles are sampled."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from jaxtyping import Float

from ttgn.analysis.component import Component
from ttgn.analysis.surrogate import Surrogate
from ttgn.errors import InputError, suggestion
from ttgn.model.model import Model
from ttgn.problem.domain import Axis
from ttgn.tensor import train as tt

LEVELS = (0.01, 0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
FIELD_AXES = 3

Matrices = Float[np.ndarray, "node left right"]


@dataclass(frozen=True)
class Statistics:
    """Of one quantity: ∫u dx or u at a point, at the final time unless another is given.

    The fields are over the first three space and time axes at most; `field_fixed` holds the others.
    """

    quantity: str
    mean: float
    std: float
    sobol_first: dict[str, float]
    sobol_total: dict[str, float]
    quantiles: dict[float, float]
    samples: Float[np.ndarray, " sample"]
    field_grid: dict[str, np.ndarray]
    field_fixed: dict[str, float]
    field_mean: np.ndarray
    field_std: np.ndarray


def statistics(
    surrogate: Surrogate, component: Component, point: Mapping[str, float], samples: int, field_points: int
) -> Statistics:
    split, patch = surrogate.split, component.patch_at(surrogate.last_time | surrogate.fixed(point, True))
    axes, model = patch.axes, patch.model
    if split == len(axes):
        raise InputError("the problem has no parameters, so its solution has no statistics")
    fixed, quantity = _quantity(axes[:split], point)
    row = np.ones(1)
    for index, axis in enumerate(axes[:split]):
        if axis.name in fixed:
            row = row @ _matrices(model, index, axis.reference(np.array([fixed[axis.name]])))[0]
        else:
            row = row @ np.tensordot(*_on_rule(axes, model, index), 1) * 2 * axis.half_width
    rules = [_on_rule(axes, model, index) for index in range(split, len(axes))]
    means, spreads = _right_moments(rules)
    variance = float(np.sum((row @ spreads[0]) ** 2))
    first, total = _sobol_variances(row, rules, means, spreads)
    # A variance at the level of roundoff has no shares.
    scale = 1 / variance if variance > 1e-26 * (row @ means[0]) ** 2 else 0.0
    names = [axis.name for axis in axes[split:]]
    drawn = _sample(axes, model, row, split, samples)
    grid, others, rows = _field_rows(axes[:split], model, fixed, field_points)
    return Statistics(
        quantity,
        float(row @ means[0]),
        variance**0.5,
        {name: value * scale for name, value in zip(names, first)},
        {name: value * scale for name, value in zip(names, total)},
        dict(zip(LEVELS, np.quantile(drawn, LEVELS).tolist())),
        drawn,
        grid,
        others,
        rows @ means[0],
        np.linalg.norm(rows @ spreads[0], axis=-1),
    )


def _quantity(axes: Sequence[Axis], point: Mapping[str, float]) -> tuple[dict[str, float], str]:
    by_name = {axis.name: axis for axis in axes}
    for name, value in point.items():
        if name not in by_name:
            raise InputError(f"'{name}' is no space or time coordinate; {suggestion(name, by_name)}")
        if not by_name[name].lower <= value <= by_name[name].upper:
            raise InputError(
                f"{name} = {value:g} is outside the domain [{by_name[name].lower:g}, {by_name[name].upper:g}]"
            )
    fixed = {axis.name: axis.upper for axis in axes if axis.kind == "time"} | dict(point)
    free = [axis.name for axis in axes if axis.name not in fixed]
    where = " at " + ", ".join(f"{name} = {fixed[name]:g}" for name in by_name if name in fixed) if fixed else ""
    over = "space" if len(free) == sum(axis.kind == "space" for axis in axes) else ", ".join(free)
    return fixed, (f"integral of u over {over}" if free else "u") + where


def _matrices(model: Model, index: int, points: np.ndarray) -> Matrices:
    core = model.cores[index]
    return np.exp(model.log_scale / len(model.cores)) * model.shape.matrices(
        index, core.table(points)[:, 0] @ core.head
    )


def _on_rule(axes: Sequence[Axis], model: Model, index: int) -> tuple[np.ndarray, Matrices]:
    nodes, weights = axes[index].gauss(2 * model.cores[index].features.count + 16)
    return weights, _matrices(model, index, nodes)


def _centred(weights: np.ndarray, matrices: Matrices) -> Matrices:
    return np.sqrt(weights)[:, None, None] * (matrices - np.tensordot(weights, matrices, 1))


def _right_moments(rules: Sequence[tuple[np.ndarray, Matrices]]) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """For each bond, the mean of the product of the cores to its right and a factor of their covariance.

    Carrying the covariance as a factor avoids E[u²] - E[u]², which loses a small deviation.
    """
    means, spreads = [np.ones(1)], [np.zeros((1, 1))]
    for weights, matrices in reversed(rules):
        own = (_centred(weights, matrices) @ means[0]).T
        inherited = np.hstack(np.sqrt(weights)[:, None, None] * matrices @ spreads[0])
        means.insert(0, np.tensordot(weights, matrices, 1) @ means[0])
        spreads.insert(0, tt.triangular_factor(np.hstack([own, inherited]).T).T)
    return means, spreads


def _sobol_variances(
    row: np.ndarray,
    rules: Sequence[tuple[np.ndarray, Matrices]],
    means: Sequence[np.ndarray],
    spreads: Sequence[np.ndarray],
) -> tuple[list[float], list[float]]:
    """Var E[q | ξ_j] and E Var[q | all but ξ_j], for each parameter j."""
    first, total, left_mean, left_factor = [], [], row, row[None]
    for (weights, matrices), mean, spread in zip(rules, means[1:], spreads[1:]):
        centred = _centred(weights, matrices)
        first.append(float(np.sum((left_mean @ centred @ mean) ** 2)))
        total.append(float(np.sum((left_factor @ centred @ np.column_stack([mean, spread])) ** 2)))
        left_mean = left_mean @ np.tensordot(weights, matrices, 1)
        left_factor = tt.triangular_factor(np.vstack(left_factor @ (np.sqrt(weights)[:, None, None] * matrices)))
    return first, total


def _sample(axes: Sequence[Axis], model: Model, row: np.ndarray, split: int, count: int) -> np.ndarray:
    if not 1 <= count <= 10**6:
        raise InputError(f"samples must lie between 1 and 1000000, found {count}")
    rng, rows = np.random.default_rng(0), np.tile(row, (count, 1))
    for index in range(split, len(axes)):
        points = axes[index].sample(count, rng)
        pieces = [slice(start, start + 4096) for start in range(0, count, 4096)]
        rows = np.vstack(
            [np.einsum("na,nab->nb", rows[part], _matrices(model, index, points[part])) for part in pieces]
        )
    return rows[:, 0]


def _field_rows(
    axes: Sequence[Axis], model: Model, fixed: Mapping[str, float], count: int
) -> tuple[dict[str, np.ndarray], dict[str, float], np.ndarray]:
    """The product of the space and time cores on a plotting grid, with the bond to the parameters left open."""
    shown = {axis.name: np.linspace(axis.lower, axis.upper, count) for axis in axes[:FIELD_AXES]}
    others = {axis.name: fixed.get(axis.name, axis.centre) for axis in axes[FIELD_AXES:]}
    rows = np.ones((1, 1))
    for index, axis in enumerate(axes):
        coordinates = shown[axis.name] if axis.name in shown else np.array([others[axis.name]])
        core = _matrices(model, index, axis.reference(coordinates)).transpose(1, 0, 2)
        rows = tt.absorb(rows, core).reshape(-1, core.shape[2])
    return shown, others, rows.reshape(*[count] * len(shown), -1)
