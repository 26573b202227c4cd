"""The solution, and the exact one, on a line or a plane through the domain."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ttgn.model.model import Model
from ttgn.problem import expression as ex
from ttgn.problem.domain import Axis
from ttgn.problem.expression import Expression
from ttgn.tensor.train import absorb

# Off-centre, since the centre is a node line of many solutions.
DEFAULT_POSITION = -0.3


@dataclass(frozen=True)
class Slice:
    grid: dict[str, np.ndarray]
    place: str
    values: np.ndarray
    exact: np.ndarray | None


def take_slice(
    axes: Sequence[Axis], model: Model, exact: Expression | None, fixed: Mapping[int, float], place: str = ""
) -> Slice:
    """Along the one or two axes whose coordinates are not `fixed`."""
    free = [index for index in range(len(axes)) if index not in fixed]
    count = 128 if len(free) == 2 else 1024
    lines = [np.array([fixed[s]]) if s in fixed else np.linspace(a.lower, a.upper, count) for s, a in enumerate(axes)]
    rows = np.ones((1, 1))
    for core in model.on_grid([axis.reference(line) for axis, line in zip(axes, lines)]).balanced():
        rows = absorb(rows, core).reshape(-1, core.shape[2])
    values = rows.reshape([count] * len(free))
    coordinates = dict(enumerate(lines)) | dict(zip(free, np.ix_(*(lines[s] for s in free))))
    reference = None if exact is None else np.broadcast_to(ex.evaluate(exact, coordinates), values.shape)
    return Slice({axes[s].name: lines[s] for s in free}, place, values, reference)


def default_slice(axes: Sequence[Axis], model: Model, exact: Expression | None) -> Slice:
    """The plane of the first two axes."""
    fixed = {index: axis.centre + DEFAULT_POSITION * axis.half_width for index, axis in enumerate(axes) if index > 1}
    runs: list[list[int]] = []
    for index in fixed:
        if runs and (axes[index].kind, fixed[index]) == (axes[runs[-1][0]].kind, fixed[runs[-1][0]]):
            runs[-1].append(index)
        else:
            runs.append([index])
    names = [axes[run[0]].name + (f" … {axes[run[-1]].name}" if len(run) > 1 else "") for run in runs]
    parts = [f"{name} = {fixed[run[0]]:.3g}" for name, run in zip(names, runs)]
    return take_slice(axes, model, exact, fixed, ", ".join(parts[:4]) + (", …" if len(parts) > 4 else ""))
