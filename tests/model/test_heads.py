import functools

import numpy as np
import pytest

from ttgn.model.heads import Heads
from ttgn.model.model import Shape


def first_order_change(heads, change):
    cores, steps = heads.as_train().cores, heads.shape.train(change).cores
    trains = ([*cores[:axis], step, *cores[axis + 1 :]] for axis, step in enumerate(steps))
    return sum(functools.reduce(lambda a, b: np.tensordot(a, b, 1), train) for train in trains)


@pytest.mark.parametrize("arch", ["tt", "cp"])
def test_removing_the_gauge_keeps_a_change_and_annihilates_a_pure_gauge(arch):
    rng, shape = np.random.default_rng(0), Shape(arch, (1, 2, 2, 1))
    parts, change = ([rng.normal(size=(5, shape.outputs(axis))) for axis in range(3)] for _ in range(2))
    heads = Heads(shape, parts).normalised()
    np.testing.assert_allclose(
        first_order_change(heads, heads.without_gauge(change)), first_order_change(heads, change), atol=1e-13
    )
    gauge = [factor * part for factor, part in zip((1, 2, -3), heads.coefficients)]
    assert max(abs(part).max() for part in heads.without_gauge(gauge)) < 1e-14
