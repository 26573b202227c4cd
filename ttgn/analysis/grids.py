"""A component on a grid over a few axes: its values, or its mean and deviation over the parameters."""

from collections.abc import Mapping

import numpy as np
from jaxtyping import Float

from ttgn.analysis.component import Component
from ttgn.analysis.evaluation import Patch
from ttgn.analysis.moments import right_moments
from ttgn.analysis.quadrature import WORKSPACE, rule_for, single_node
from ttgn.tensor import train as tt


def on_lines(
    component: Component, lines: Mapping[int, np.ndarray], fixed: Mapping[int, float]
) -> tuple[np.ndarray, np.ndarray]:
    """The mean and the deviation over the parameters that are not `fixed`, with an array axis for each line."""
    known = {index: np.array([value]) for index, value in fixed.items()} | dict(lines)
    fields, stop = np.empty((2, *(len(lines[index]) for index in sorted(lines)))), max(lines, default=-1) + 1
    for patch, times, own in component.by_slab(known):
        rules = [
            single_node(fixed[s]) if s in fixed else rule_for(patch.axes[s], s, [patch], 2, (), None)
            for s in range(stop, len(patch.axes))
        ]
        cores = [(weights, patch.matrices(s, nodes)) for s, (nodes, weights) in enumerate(rules, start=stop)]
        means, spreads = right_moments(cores)
        found = _leading(patch, [own[index] for index in range(stop)], np.column_stack([means[0], spreads[0]]))
        where = [times if index == component.time else slice(None) for index in sorted(lines)]
        for field, values in zip(fields[:, None], found):
            field[0][(*where, ...)] = values.reshape([len(own[index]) for index in sorted(lines)])
    return fields[0], fields[1]


def _leading(patch: Patch, lines: list[np.ndarray], right: Float[np.ndarray, "rank column"]) -> np.ndarray:
    """The product of the leading cores and a matrix, at all nodes: its first column, and the norm of the others."""
    cores = [patch.matrices(index, line).transpose(1, 0, 2) for index, line in enumerate(lines)] or [np.ones((1, 1, 1))]
    cores[-1] = cores[-1] @ right
    pending, parts = [(np.ones((1, 1)), 0)], []
    while pending:  # Depth first, so that the grid times the rank is never held at once.
        rows, index = pending.pop()
        if index == len(cores):
            parts.append([rows[:, 0].copy(), np.linalg.norm(rows[:, 1:], axis=1)])
            continue
        size = max(1, WORKSPACE // cores[index][0].size)
        if len(rows) > size:
            pending.append((rows[size:], index))
        pending.append((tt.absorb(rows[:size], cores[index]).reshape(-1, cores[index].shape[2]), index + 1))
    return np.hstack(parts)
