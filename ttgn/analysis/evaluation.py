"""A model as a plain JAX function of physical coordinates."""

import functools
import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ttgn.model.features import Features, Frame, Hidden, feature_jets
from ttgn.model.model import Model
from ttgn.problem.domain import Axis
from ttgn.tensor.stacks import partition, resize, scan_stacks, stack_padded, stack_trees


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CoreStack:
    hidden: Hidden
    frame: Frame
    head: Float[np.ndarray, "core feature left right"]
    interval: Float[np.ndarray, "core 2"]  # Centre and half width.
    features: Features = field(metadata={"static": True})


def stack_cores(axes: Sequence[Axis], model: Model, which: range, mirrored: bool = False) -> list[CoreStack]:
    """The cores of the axes in `which`, each with its share of the scale. Mirrored, they multiply from the right."""
    order = list(reversed(which) if mirrored else which)
    share = math.exp(model.log_scale / len(axes))
    heads = [share * model.shape.matrices(s, model.cores[s].head) for s in order]
    heads = [head.swapaxes(1, 2) for head in heads] if mirrored else heads
    cores = [model.cores[s] for s in order]

    def padded(part: range) -> tuple[int, ...]:
        rank = max(max(heads[k].shape[1:]) for k in part)
        return heads[part[0]].shape if len(part) == 1 else (len(heads[part[0]]), rank, rank)

    def price(part: range) -> float:
        return 20_000 + len(part) * math.prod(padded(part))

    return [
        CoreStack(
            stack_trees([cores[k].hidden for k in part]),
            stack_trees([cores[k].frame for k in part]),
            stack_padded([heads[k] for k in part], padded(part)),
            np.array([[axes[order[k]].centre, axes[order[k]].half_width] for k in part]),
            cores[part[0]].features,
        )
        for part in (partition([head.shape for head in heads], price, [c.features for c in cores]) if order else [])
    ]


@functools.partial(jax.jit, static_argnames="rank")
def multiply_cores(
    stacks: Sequence[CoreStack], points: Float[Array, "point axis"], rank: int = 1
) -> Float[Array, "point rank"]:
    """The product of the cores at each point, as a row of the last bond's size."""

    def matrices(core: CoreStack, coordinates: Array) -> Float[Array, "point left right"]:
        reference = (coordinates - core.interval[0]) / core.interval[1]
        table = feature_jets(core.hidden, core.frame, reference, features=core.features, order=0)[:, 0]
        return jnp.tensordot(table, core.head, 1)

    def step(rows: Array, inputs: tuple[CoreStack, Array]) -> tuple[Array, None]:
        return (rows[:, :, None] * (inputs[1] if at_once else matrices(*inputs))).sum(axis=1), None

    columns = jnp.split(points.T, np.cumsum([len(stack.head) for stack in stacks])[:-1]) if stacks else []
    # For one point a scan would spend its time slicing the heads. For many, it bounds the memory.
    at_once = len(points) == 1
    inputs = [(s, jax.vmap(matrices)(s, c) if at_once else c) for s, c in zip(stacks, columns)]
    start = jnp.ones((len(points), 1))
    rows, _ = scan_stacks(step, lambda r, s: resize(r, (len(r), s[0].head.shape[2])), start, inputs)
    return rows[:, :rank]
