"""Trains as a few stacks of equally padded cores, so that compile time does not grow with the dimension.

Padding is zero, and the train's boundary vectors are the first unit vector.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import numpy as np

from ttgn.tensor.backend import Array, load_jax, namespace, scan
from ttgn.tensor.trees import Tree, tree_map

Carry = TypeVar("Carry")

MAX_CUTS = 48


def partition(kinds: Sequence[Any], cost: Callable[[range], float], groups: Sequence[Any]) -> list[range]:
    """Cut the axes into the consecutive stacks of least total cost.

    Neighbours of equal kind stay together, and neighbours of different groups are always cut apart.
    """
    forced = [axis for axis in range(1, len(groups)) if groups[axis] != groups[axis - 1]]
    cuts = [axis for axis in range(1, len(kinds)) if kinds[axis] != kinds[axis - 1]]
    if len(cuts) > MAX_CUTS:
        # Ranks change most near the first axes, so thin out the later cuts.
        later = cuts[MAX_CUTS // 2 :]
        cuts = cuts[: MAX_CUTS // 2] + later[:: math.ceil(len(later) / (MAX_CUTS // 2))]
    borders = sorted({0, *cuts, *forced, len(kinds)})
    best: dict[int, tuple[float, list[range]]] = {0: (0.0, [])}
    for count, stop in enumerate(borders[1:], start=1):
        earliest = max((cut for cut in forced if cut < stop), default=0)
        options = [(best[start][0] + cost(range(start, stop)), start) for start in borders[:count] if start >= earliest]
        total, start = min(options)
        best[stop] = total, [*best[start][1], range(start, stop)]
    return best[len(kinds)][1]


def stack_padded(arrays: Sequence[np.ndarray], shape: Sequence[int]) -> np.ndarray:
    stacked = np.zeros((len(arrays), *shape))
    for slot, array in zip(stacked, arrays):
        slot[tuple(map(slice, array.shape))] = array
    return stacked


def stack_trees(trees: Sequence[Tree]) -> Tree:
    return tree_map(lambda *leaves: np.stack(leaves), *trees)


def resize(array: Array, shape: Sequence[int]) -> Array:
    """Pad with zeros or crop, at the far end of each axis."""
    if array.shape == tuple(shape):
        return array
    if namespace(array) is np:
        return stack_padded([array[tuple(map(slice, shape))]], shape)[0]
    return load_jax().lax.pad(array, 0.0, [(0, new - old, 0) for old, new in zip(array.shape, shape)])


def scan_stacks(
    step: Callable[[Carry, Any], tuple[Carry, Tree]],
    adapt: Callable[[Carry, Any], Carry],
    carry: Carry,
    stacks: Sequence[Tree],
    reverse: bool = False,
) -> tuple[Carry, list[Tree]]:
    """A scan of `step(carry, core)` over all cores; `adapt(carry, stack)` re-pads the carry for each stack."""
    outputs = []
    for stack in reversed(stacks) if reverse else stacks:
        carry, output = scan(step, adapt(carry, stack), stack, reverse)
        outputs.append(output)
    return carry, outputs[::-1] if reverse else outputs


def map_stacks(function: Callable[..., Tree], *columns: Sequence[Tree]) -> list[Tree]:
    """Apply a function of single cores to every core, one after the other."""
    stacks = list(zip(*columns))
    return scan_stacks(lambda _, core: (None, function(*core)), lambda *_: None, None, stacks)[1]
