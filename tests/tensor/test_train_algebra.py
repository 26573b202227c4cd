"""Seeded property tests: train arithmetic against the full tensors."""

import functools
import math

import numpy as np
import pytest

from ttgn.tensor import contraction as tc
from ttgn.tensor import train as tt
from ttgn.tensor.approximation import approximate
from ttgn.tensor.linalg import RECURSIVE_QR_FROM
from ttgn.tensor.marginals import distance, expanded_distance, expanded_marginals, marginals
from ttgn.tensor.train import Train


def full(train):
    product = functools.reduce(lambda a, b: np.tensordot(a, b, 1), train.cores)
    return math.exp(train.log_scale) * product[0, ..., 0]


def random_train(rng, shape):
    ranks = [1, *rng.integers(1, 4, len(shape) - 1), 1]
    return Train([rng.normal(size=(ranks[s], n, ranks[s + 1])) for s, n in enumerate(shape)], rng.normal())


@pytest.fixture(params=range(12))
def case(request):
    rng = np.random.default_rng(request.param)
    shape = rng.integers(2, 5, 1 + request.param % 5)
    return rng, shape, random_train(rng, shape), random_train(rng, shape)


def test_sum_and_product_are_entrywise(case):
    _, _, first, second = case
    np.testing.assert_allclose(full(tt.add(first, second.times(-2.5))), full(first) - 2.5 * full(second), atol=1e-11)
    np.testing.assert_allclose(full(tt.multiply(first, second)), full(first) * full(second), atol=1e-11)


def test_orthogonalising_keeps_the_tensor_and_exposes_its_norm(case):
    train = case[2]
    result = tt.orthogonalise(train)
    np.testing.assert_allclose(full(result), full(train), atol=1e-11)
    assert result.log_scale == pytest.approx(math.log(np.linalg.norm(full(train)))) == tt.log_norm(train)
    for core in result.cores:
        np.testing.assert_allclose(np.tensordot(core, core, ((0, 1), (0, 1))), np.eye(core.shape[2]), atol=1e-13)


def test_rounding_finds_the_ranks_of_the_unfoldings(case):
    _, shape, train, _ = case
    result = tt.rounded(tt.add(train, train, train))
    unfoldings = [full(train).reshape(math.prod(shape[:bond]), -1) for bond in range(1, len(shape))]
    assert result.ranks[1:-1] == [np.linalg.matrix_rank(matrix) for matrix in unfoldings]
    np.testing.assert_allclose(full(result), 3 * full(train), atol=1e-11)


def test_rounding_large_cores_keeps_the_tensor_and_orthonormal_cores():
    rng = np.random.default_rng(0)
    train = Train([rng.normal(size=shape) for shape in [(1, 14, 12), (12, 600, 11), (11, 14, 1)]])
    assert train.cores[1].size >= RECURSIVE_QR_FROM
    result = tt.rounded(tt.add(train, train))
    assert result.ranks == train.ranks
    np.testing.assert_allclose(full(result), 2 * full(train), atol=1e-11)
    np.testing.assert_allclose(np.tensordot(*[result.cores[1]] * 2, ((0, 1), (0, 1))), np.eye(11), atol=1e-13)


def test_truncation_error_is_that_of_the_dropped_singular_values(case):
    train = tt.add(*case[2:])
    result, spectra = tt.truncate(train, max_ranks=[1] * len(train.ranks))
    dropped = math.sqrt(sum((values[1:] ** 2).sum() for values in spectra))
    assert np.linalg.norm(full(result) - full(train)) / np.linalg.norm(full(train)) == pytest.approx(dropped, abs=1e-12)


def test_a_cancelled_sum_rounds_to_zero(case):
    train = tt.orthogonalise(case[2])
    assert tt.rounded(tt.add(train, train.times(-1)), log_floor=train.log_scale).log_scale == -math.inf


def test_operator_application_and_marginals_match_the_full_residual(case):
    rng, shape, data, _ = case
    channels = rng.integers(1, 4, len(shape))
    operator, jets = random_train(rng, shape * channels), random_train(rng, shape * channels)
    paired = (full(operator) * full(jets)).reshape(np.stack([shape, channels], axis=1).ravel())
    residual = paired.sum(axis=tuple(range(1, paired.ndim, 2))) - full(data)
    difference = tt.add(tt.apply(operator, jets, channels), data.times(-1))
    np.testing.assert_allclose(full(difference), residual, atol=1e-9)

    def by_node(train, counts):
        return [
            c.reshape(len(c), -1, k, c.shape[2]).transpose(1, 2, 0, 3)[None] for c, k in zip(train.balanced(), counts)
        ]

    layers = list(map(tc.Layer, by_node(operator, channels), by_node(jets, channels)))
    trains = layers, list(map(tc.data_layer, by_node(data, [1] * len(shape))))
    assert [distance(*trains), expanded_distance(*trains)] == pytest.approx([np.linalg.norm(residual)] * 2)
    for norm, spread in (marginals(*trains), expanded_marginals(*trains)):
        assert norm == pytest.approx(np.linalg.norm(residual))
        for axis, (marginal,) in enumerate(spread):
            unfolded = np.moveaxis(residual, axis, 0).reshape(shape[axis], -1) / norm
            np.testing.assert_allclose(marginal / norm**2, unfolded @ unfolded.T, atol=1e-11)


@pytest.mark.parametrize("channels", [1, 2])
def test_applying_operator_and_jets_in_turn_equals_multiplying_by_their_product(channels):
    rng = np.random.default_rng(0)
    layer = tc.Layer(rng.normal(size=(3, channels, 7, 9)), rng.normal(size=(3, channels, 8, 6)))
    interface, core = rng.normal(size=(7, 8, 7, 8)), np.einsum("ilpq,ilab->paiqb", *layer)
    expected = np.einsum("paiqb,paPA,PAiQB->qbQB", core, interface, core, optimize=True)
    np.testing.assert_allclose(tc.transfer(interface, layer, layer), expected, atol=1e-10)


def test_the_inner_product_equals_the_full_tensors(case):
    _, _, first, second = case
    sign, log_size = tt.log_inner(first, second)
    assert sign * math.exp(log_size) == pytest.approx(np.vdot(full(first), full(second)))


def test_the_norm_sees_a_tiny_difference_of_trains_that_underflow():
    train = Train([np.full((1, 2, 1), 0.5)] * 3000)
    difference = tt.add(train.times(1 + 1e-10), train.times(-1))
    assert tt.log_norm(difference) - tt.log_norm(train) == pytest.approx(math.log(1e-10), abs=1e-2)
    assert tt.log_norm(train) == pytest.approx(-1500 * math.log(2))


@pytest.mark.parametrize("dimension", [3, 6])
def test_svd_and_cross_meet_their_tolerance_on_other_entries(dimension):
    nodes = np.linspace(0, 1, 9)

    def entries(indices):
        return 1 / (1 + sum(nodes[index] for index in indices))

    train, reported = approximate(entries, [np.ones(9)] * dimension, 1e-9)
    indices = np.random.default_rng(5).integers(0, 9, (300, dimension))
    assert reported < 1e-8
    np.testing.assert_allclose(train.entries(indices), entries(indices.T), rtol=1e-7)
