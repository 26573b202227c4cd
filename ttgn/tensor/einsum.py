"""`einsum` for kernels. In NumPy it is a chain of matrix products, planned once per formula."""

import functools
import math
from typing import NamedTuple

import numpy as np

from ttgn.tensor.backend import Array, namespace


class _Product(NamedTuple):
    """Transpositions to (batch, left, inner) and (batch, inner, right), and of the result."""

    first: tuple[int, ...]
    second: tuple[int, ...]
    batch: int
    inner: int
    result: tuple[int, ...]


def einsum(formula: str, *operands: Array) -> Array:
    """Contracts from left to right, so order the operands well. The formula has a "->" and no "...".

    With several operands, no index repeats within one, and each index occurs at least twice in the formula.
    """
    xp = namespace(operands)
    if xp is not np or len(operands) == 1:
        return xp.einsum(formula, *operands)
    result = operands[0]
    for plan, operand in zip(_plan(formula), operands[1:]):
        first, second = result.transpose(plan.first), operand.transpose(plan.second)
        kept, right = first.shape[: first.ndim - plan.inner], second.shape[plan.batch + plan.inner :]
        batch, inner = math.prod(kept[: plan.batch]), math.prod(first.shape[len(kept) :])
        first, second = first.reshape(batch, -1, inner), second.reshape(batch, inner, -1)
        result = (first * second if inner == 1 else first @ second).reshape(kept + right).transpose(plan.result)
    return result


@functools.cache
def _plan(formula: str) -> list[_Product]:
    inputs, output = formula.split("->")
    first, *rest = inputs.split(",")
    plans = []
    for count, second in enumerate(rest, start=1):
        needed = output + "".join(rest[count:])
        batch = [index for index in first if index in second and index in needed]
        inner = [index for index in first if index in second and index not in needed]
        left, right = [index for index in first if index not in second], [i for i in second if i not in first]
        found = "".join(batch + left + right)
        plans.append(
            _Product(
                tuple(map(first.index, batch + left + inner)),
                tuple(map(second.index, batch + inner + right)),
                len(batch),
                len(inner),
                tuple(map(found.index, output if count == len(rest) else found)),
            )
        )
        first = found
    return plans
