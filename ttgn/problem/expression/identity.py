"""Seeing that two formulas are equal, without knowing the box."""

import functools
import math
from collections.abc import Sequence

import numpy as np

from ttgn.problem.expression.graph import Expression

# Formulas that differ by less than this, relative to their size, differ by roundoff in their constants.
ROUNDOFF = 1e-12


def are_equal(first: Expression, second: Expression, scales: Sequence[Expression] = ()) -> bool:
    """Whether they are the same rational function of their coordinates, jets and calls, each taken as independent.

    So one random point decides, however narrow the region in which they differ. `scales` add to their size.
    """
    if first is second:
        return True
    rng = np.random.default_rng(0)

    @functools.cache
    def value(part: Expression) -> np.floating:
        match part.kind:
            case "number":
                return np.float64(part.value)
            case "sum":
                return np.sum([value(term) for term in part.operands])
            case "product":
                return np.prod([value(factor) for factor in part.operands])
            case "power" if part.value.is_integer():
                return value(part.operands[0]) ** part.value
            case "where":
                condition, chosen, other = map(value, part.operands)
                return condition * chosen + (1 - condition) * other
        # Here neither c nor 1 - c is small, so a long "and" or "or" hides nothing.
        return np.float64(rng.uniform(2, 3))

    with np.errstate(all="ignore"):
        size = sum(abs(value(part)) for part in (first, second, *scales))
        return bool(abs(value(first) - value(second)) <= ROUNDOFF * size < math.inf)
