"""A solution as a function, and its statistics."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
import teneva
from scipy.stats import truncnorm

import ttgn

EXAMPLES = Path(__file__).parents[2] / "examples"
PROBLEM = {
    "space": {"x": [0, 2]},
    "parameters": {"a": [1, 3], "b": {"distribution": "normal", "mean": 1, "std": 0.5, "cut": 3}},
    "equation": "-laplace(u) = 2*(a*b + a**2)",
    "conditions": [{"where": "boundary", "holds": "u = 0"}],
    "exact": "x*(2 - x)*(a*b + a**2)",
}
POINTS = np.random.default_rng(0).uniform([0, 1, 0], [2, 3, 2], (9, 3))


def exact(z):
    return z[..., 0] * (2 - z[..., 0]) * (z[..., 1] * z[..., 2] + z[..., 1] ** 2)


@pytest.fixture(scope="module")
def solution():
    return ttgn.solve(PROBLEM)


@pytest.mark.parametrize(("x64", "tolerance"), [(True, 1e-7), (False, 1e-4)])
def test_jit_vmap_grad_and_hessian_work_in_either_precision(solution, x64, tolerance):
    with jax.enable_x64(x64):
        for transform in (
            jax.jit,
            jax.vmap,
            lambda f: jax.jit(jax.vmap(jax.grad(f))),
            lambda f: jax.vmap(jax.hessian(f)),
        ):
            np.testing.assert_allclose(transform(solution)(POINTS), transform(exact)(POINTS), atol=tolerance)


def test_plain_calls_are_float64_and_checked(solution):
    np.testing.assert_allclose(solution(POINTS), exact(POINTS), atol=1e-9)
    assert solution(np.zeros((0, 3))).shape == (0,)
    with pytest.raises(ttgn.InputError, match=r"row 1: a = 4 is outside"):
        solution([[1, 2, 1], [1, 4, 1]])
    with pytest.raises(ttgn.InputError, match="columns x, a, b"):
        solution(np.zeros((5, 2)))


def test_fixed_points_give_the_same_values(solution):
    fields = solution.at_points(POINTS[:, :1])(POINTS[:, 1:])
    np.testing.assert_allclose(np.diag(fields), solution(POINTS), atol=1e-11)


def test_teneva_reads_the_exported_cores(solution):
    grid = np.stack(np.meshgrid(*(np.linspace(*bounds, 5) for bounds in solution.bounds), indexing="ij"), axis=-1)
    np.testing.assert_allclose(teneva.full(solution.cores(5)), exact(grid), atol=1e-8)


def test_statistics_follow_the_distributions(solution):
    variance_b = 0.25 * truncnorm.var(-3, 3)
    of_a, of_b, of_both = 25 / 3 + 4 / 45, 4 * variance_b, variance_b / 3
    variance = of_a + of_b + of_both
    whole, middle = solution.stats(), solution.stats({"x": 1})
    assert (whole.mean, whole.std) == pytest.approx((4 / 3 * 19 / 3, 4 / 3 * variance**0.5))
    assert (middle.mean, middle.std) == pytest.approx((19 / 3, variance**0.5))
    assert whole.sobol_first == pytest.approx({"a": of_a / variance, "b": of_b / variance})
    assert whole.sobol_total == pytest.approx({"a": 1 - of_b / variance, "b": 1 - of_a / variance})
    x = whole.field_grid["x"]
    np.testing.assert_allclose(
        [whole.field_mean, whole.field_std], np.outer([19 / 3, variance**0.5], x * (2 - x)), atol=1e-8
    )
    assert middle.samples.std() == pytest.approx(middle.std, rel=0.02)
    assert middle.quantiles[0.5] == pytest.approx(6, rel=0.03)


def test_sobol_indices_of_the_ishigami_function():
    stats = ttgn.solve(EXAMPLES / "ishigami.yaml").stats()
    parts = np.array([(1 + 0.1 * np.pi**4 / 5) ** 2 / 2, 49 / 8, 0.01 * np.pi**8 * 8 / 225])
    first, second, both = parts / parts.sum()
    assert list(stats.sobol_first.values()) == pytest.approx([first, second, 0], abs=1e-8)
    assert list(stats.sobol_total.values()) == pytest.approx([first + both, second, both], abs=1e-8)


def test_sobol_indices_of_affine_darcy():
    stats = ttgn.solve("darcy_affine").stats()
    assert (stats.mean, stats.std) == pytest.approx((8 / np.pi**3, 8 / np.pi**3 * (25 / 3) ** 0.5))
    assert [*stats.sobol_first.values(), *stats.sobol_total.values()] == pytest.approx([1 / 25] * 50, abs=1e-8)


def test_reported_errors_are_those_of_a_known_perturbation():
    summary = ttgn.solve(PROBLEM | {"parameters": None, "define": {"a": 1, "b": 0}, "exact": "x*(2 - x) + x"}).summary
    # Over [0, 2]: ∫x² = 8/3, ∫(3x - x²)² = 32/5, and of their slopes 2 and 14/3.
    assert summary["error_l2"] == pytest.approx((8 / 3 / 6.4) ** 0.5, rel=1e-4)
    assert summary["error_h1"] == pytest.approx(((8 / 3 + 2) / (6.4 + 14 / 3)) ** 0.5, rel=1e-4)


def test_the_library_leaves_jax_flags_alone():
    solve = f"import ttgn; ttgn.solve({PROBLEM!r}, steps=1)"
    code = f"import jax; before = dict(jax.config.values); {solve}; assert jax.config.values == before"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_an_exact_solution_written_with_a_step_function_has_an_l2_error_only(tmp_path):
    problem = {
        "space": {"x": [-1, 1]},
        "equation": "diff(u, x) = 4*abs(x)**3",
        "conditions": [{"where": "x = -1", "holds": "u = -1"}],
        "exact": "sign(x)*x**4",
    }
    summary = ttgn.solve(problem, tol=1e-3, folder=tmp_path).summary
    assert summary["error_l2"] < 1e-3 and summary["error_h1"] is None
