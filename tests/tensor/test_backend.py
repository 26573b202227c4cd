"""What kernels are written in gives the same on both backends."""

import subprocess
import sys

import numpy as np
import pytest

from ttgn.model.features import Frame, cutoff_polynomial, feature_jets
from ttgn.model.legendre import Legendre
from ttgn.model.mlp import MLP
from ttgn.model.spline import Spline
from ttgn.tensor import linalg
from ttgn.tensor.backend import load_jax, scan, segment_sum, to_backend, while_loop
from ttgn.tensor.compiled import compiled
from ttgn.tensor.einsum import einsum

both_backends = pytest.mark.parametrize("backend", ["numpy", "jax"])


@pytest.mark.parametrize("formula", ["ab,bc->ca", "iab,ibc->cia", "ab,c->bca", "ka,pab,kb->kp", "ab,ab->", "ab,ab->ba"])
def test_einsum_by_matrix_products_equals_numpys(formula):
    rng, sizes = np.random.default_rng(0), dict(zip("abcikp", range(2, 8)))
    operands = [rng.normal(size=[sizes[index] for index in part]) for part in formula.split("->")[0].split(",")]
    np.testing.assert_allclose(einsum(formula, *operands), np.einsum(formula, *operands), atol=1e-13)


@both_backends
def test_loops_and_segment_sums(backend):
    @compiled
    def kernel(values, segments):
        sums = scan(lambda total, value: (total + value, total), 0 * values[0], values, reverse=True)[1]
        return sums, while_loop(lambda x: x < 20, lambda x: 2 * x, values[2]), segment_sum(values, segments, 3)

    found = kernel(*to_backend((np.array([1.0, 2.0, 3.0]), np.array([2, 0, 2])), backend))
    assert [np.asarray(part).tolist() for part in found] == [[5, 3, 0], 24, [2, 0, 4]]


@both_backends
def test_cholesky_solves_and_fails_as_nan(backend):
    matrix, rhs = np.array([[4.0, 1.0], [1.0, 3.0]]), np.arange(6.0).reshape(2, 3)
    solve = compiled(lambda a, b: linalg.cholesky_solve(linalg.cholesky(a), b))
    for right in (rhs, rhs[:, 1]):
        np.testing.assert_allclose(matrix @ np.asarray(solve(to_backend(matrix, backend), right)), right, atol=1e-14)
    assert np.isnan(np.asarray(solve(to_backend(-matrix, backend), rhs))).all()


@pytest.mark.parametrize(
    "features", [MLP((8,), "sin", edge_units=2), MLP((4, 3), "tanh"), Legendre(6), Spline((-1, 0.2, 1), (2, 3))]
)
def test_features_trace_without_rank_promotion_and_their_jets_are_derivatives(features):
    jax, points = load_jax(), np.linspace(-0.9, 0.9, 5)
    hidden, frame = (
        features.initial(1, np.random.default_rng(0))[0],
        Frame(np.array([0.0, 1.0]), cutoff_polynomial(True, False)),
    )
    with jax.enable_x64(True), jax.numpy_rank_promotion("raise"):
        value_and_slope = jax.jit(
            lambda z: jax.jvp(lambda y: feature_jets(hidden, frame, y, features=features, order=1), (z,), (1 + 0 * z,))
        )
        traced, slope = value_and_slope(points)
    table = feature_jets(hidden, frame, points, features=features, order=2)
    np.testing.assert_allclose(table[:, :2], traced, atol=1e-12)
    np.testing.assert_allclose(table[:, 1:], slope, atol=1e-11)


def test_models_and_trains_import_no_jax():
    code = "import sys, ttgn.model.answer, ttgn.model.basis, ttgn.tensor.contraction; sys.exit('jax' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
