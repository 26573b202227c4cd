"""Quantities and their statistics, against closed forms."""

import numpy as np
import pytest
from scipy import integrate, special, stats

import ttgn
from tests.analysis.built import built, problem_of, random_model
from ttgn.analysis import statistics
from ttgn.analysis.solution import Solution
from ttgn.model.answer import Answer
from ttgn.model.legendre import Legendre

PLATE = {
    "space": {"x": [0, 1], "y": [0, 2]},
    "parameters": {"a": [1, 3], "b": [0, 1]},
    "define": {"k": "a if 0 < x < 1 else 0"},
    "quantities": {"flux": "-k*diff(u, x)", "loss": "integral(-k*dn(u), x=1)"},
}
POINTS = np.random.default_rng(0).uniform([0, 0, 1, 0], [1, 2, 3, 1], (6, 4))
X, Y, A, B = POINTS.T
E = np.e


@pytest.fixture(scope="module")
def plate():
    return built(PLATE, {"u": lambda x, y, a, b: np.exp(x) * y * (a + b)}, degree=11)


def indices(first, second, both):
    """From the parts of the variance."""
    return np.array([first, second, first + both, second + both]) / (first + second + both)


def found_indices(found):
    return [*found.sobol_first.values(), *found.sobol_total.values()]


@pytest.mark.parametrize(
    ("formula", "wanted"),
    [
        ("flux", -A * np.exp(X) * Y * (A + B)),
        ("loss", -2 * E * A * (A + B)),
        ("integral(k*dn(u), x=0)", -2 * A * (A + B)),
        ("integral(u if x < 0.3 and y > 0.5 else 0)", (np.exp(0.3) - 1) * 1.875 * (A + B)),
        ("integral(diff(u, y)**2 + b*u)", (E**2 - 1) * (A + B) ** 2 + 2 * (E - 1) * B * (A + B)),
        ("integral(u, x=0.5, y=1)", np.exp(0.5) * (A + B)),
        ("u/integral(u)", np.exp(X) * Y / (2 * (E - 1))),
        ("integral((u - integral(u)/2)**2)", (4 * (E**2 - 1) / 3 - 2 * (E - 1) ** 2) * (A + B) ** 2),
        ("integral(log(diff(u, y)))", 1 + 2 * np.log(A + B)),
        ("integral(u*exp(a*x))", 2 * np.expm1(1 + A) / (1 + A) * (A + B)),
        ("integral(u*exp(-1e4*(x - 0.4)**2))", 2 * np.sqrt(np.pi) / 100 * np.exp(0.4 + 2.5e-5) * (A + B)),
        ("integral(x*y) + a", 1 + A),
    ],
)
def test_a_quantity_has_its_closed_form(plate, formula, wanted):
    np.testing.assert_allclose(plate.quantity(formula)(POINTS), wanted, rtol=1e-8)


def test_a_flux_is_its_limit_from_inside_a_face_and_continuous_at_a_jump():
    wall = {"space": {"x": [0, 1]}, "define": {"k": "(1 if 0 < x <= 0.25 else 5) if x < 1 else 0"}}
    solution = built(wall, {"u": lambda x: np.minimum(x, 0.2 + x / 5)}, knots=[-0.5])
    np.testing.assert_allclose(solution.quantity("k*diff(u, x)")([[0], [0.25], [0.6], [1]]), 1, rtol=1e-9)
    assert solution.stats(quantity="integral(diff(u, x)**2)").mean == pytest.approx(0.25 + 0.75 / 25, rel=1e-12)


def test_statistics_of_a_face_integral_and_a_flux_are_exact(plate):
    # a² + ab: given a it is a² + a/2, and given b it is 13/3 + 2b.
    parts = (4.5**2 / 3 + 4 / 45, 4 / 12, 1 / 36)
    for found, factor in ((plate.stats(quantity="loss"), -2 * E), (plate.stats({"x": 1, "y": 1}, quantity="flux"), -E)):
        assert found.is_exact and "does not cover" in found.notes[0]
        assert (found.mean, found.std) == pytest.approx((factor * 16 / 3, -factor * sum(parts) ** 0.5), rel=1e-9)
        assert found_indices(found) == pytest.approx(indices(*parts), abs=1e-9)


@pytest.mark.parametrize(
    ("formula", "function"),
    [
        ("integral(u**2)", lambda a, b: 4 * (E**2 - 1) / 3 * (a + b) ** 2),
        ("integral(u)**2/a", lambda a, b: 4 * (E - 1) ** 2 * (a + b) ** 2 / a),
        ("integral(u*exp(a*x))", lambda a, b: 2 * np.expm1(1 + a) / (1 + a) * (a + b)),
        ("integral(u) if a < 1.5 else 0", lambda a, b: 2 * (E - 1) * (a + b) * (a < 1.5)),
    ],
)
def test_polynomials_in_u_have_exact_moments(plate, formula, function):
    def mean(power):
        halves = [
            integrate.dblquad(lambda b, a: function(a, b) ** power, *ends, 0, 1)[0] for ends in ((1, 1.5), (1.5, 3))
        ]
        return sum(halves) / 2

    found = plate.stats(quantity=formula, samples=64)
    assert found.is_exact and not found.notes
    assert (found.mean, found.std) == pytest.approx((mean(1), (mean(2) - mean(1) ** 2) ** 0.5), rel=1e-8)


def test_other_quantities_are_sampled_within_their_stated_error(plate):
    found = plate.stats({"x": 0, "y": 1}, quantity="exp(u)")
    (mean_a, square_a), (mean_b, square_b) = ((E**3 - E) / 2, (E**6 - E**2) / 4), (E - 1, (E**2 - 1) / 2)
    of_a, of_b = square_a - mean_a**2, square_b - mean_b**2
    parts, errors = (of_a * mean_b**2, of_b * mean_a**2, of_a * of_b), found.sampling_error
    assert not found.is_exact and 0 < errors["mean"] < 1e-3 * found.mean
    assert abs(found.mean - mean_a * mean_b) < 5 * errors["mean"]
    assert abs(found.std - sum(parts) ** 0.5) < 5 * errors["std"]
    assert abs(found.quantiles[0.5] - np.exp(2.5)) < 5 * errors["quantiles"][0.5] < 0.1
    bounds = 5 * np.array([*errors["sobol_first"].values(), *errors["sobol_total"].values()])
    assert (np.abs(found_indices(found) - indices(*parts)) < bounds).all() and bounds.max() < 0.02


def test_an_oblique_region_comes_with_its_uncertainty(plate):
    found = plate.stats(quantity="integral(1 if x**2 + y**2 < 1 else 0)", samples=8)
    assert found.mean == pytest.approx(np.pi / 4, rel=3e-3) and "uncertain by about" in found.notes[0]


def test_a_quantity_that_is_not_finite_is_refused(plate):
    with pytest.raises(ttgn.InputError, match="not finite for some parameters"):
        plate.stats({"x": 0, "y": 1}, quantity="sqrt(u - 2)")


LAWS = {
    "loguniform": ({"range": [0.01, 1]}, stats.loguniform(0.01, 1).expect),
    "beta": ({"alpha": 0.5, "beta": 5, "range": [1, 3]}, stats.beta(0.5, 5, 1, 2).expect),
    "triangular": ({"mode": 2, "range": [1, 4]}, stats.triang(1 / 3, 1, 3).expect),
    "lognormal": ({"mu": 0.2, "sigma": 0.3}, lambda f: stats.truncnorm(-4, 4, 0.2, 0.3).expect(lambda z: f(np.exp(z)))),
}


@pytest.mark.parametrize("law", LAWS)
def test_moments_follow_each_distribution(law):
    keys, expect = LAWS[law]
    definition = {"space": {"x": [0, 1]}, "parameters": {"p": {"distribution": law, **keys}}}
    solution = built(definition, {"u": lambda x, p: 2 * x * p**2}, degree=22)
    found, mean = solution.stats(), expect(lambda p: p**2)
    assert (found.mean, found.std) == pytest.approx((mean, (expect(lambda p: p**4) - mean**2) ** 0.5), rel=1e-7)
    assert found.samples.mean() == pytest.approx(mean, rel=2e-3)
    middle = solution.bounds[1].mean()
    assert [solution([1, middle]), solution.at_points([1])([middle])] == pytest.approx([2 * middle**2] * 2)
    below = solution.stats(quantity=f"1 if p < {middle} else 0", samples=8).mean
    assert below == pytest.approx(expect(lambda p: 1.0 * (p < middle)), rel=1e-6)


def test_quantities_work_across_slabs_and_unknowns():
    box = {"space": {"x": [0, 1]}, "time": {"t": [0, 1]}, "parameters": {"a": [0, 1]}}
    functions = {"u": lambda x, t, a: x * np.exp(a * t), "v": lambda x, t, a: t + 0 * x}
    solution, points = built(box, functions, [0, 0.2, 0.7, 1], degree=10), np.random.default_rng(0).random((9, 3))
    _, t, a = points.T
    gain = "integral(diff(u, t)*v) + integral(u, t=0.1)"
    np.testing.assert_allclose(solution.quantity(gain)(points), (a * t * np.exp(a * t) + np.exp(a / 10)) / 2, rtol=1e-8)
    assert solution.stats(quantity=gain, samples=8).mean == pytest.approx((1 + 10 * np.expm1(0.1)) / 2)
    found = solution["u"].stats({"t": 0.5}, samples=8, field_points=5)
    assert found.quantity == "integral of u over space at t = 0.5" and found.mean == pytest.approx(np.expm1(0.5))
    np.testing.assert_allclose(
        found.field_mean, np.outer(found.field_grid["x"], special.exprel(found.field_grid["t"])), atol=1e-10
    )


def test_complex_unknowns_give_complex_values():
    wave = {"space": {"x": [0, 2]}, "equation": "diff(u, x) = 1j*u", "quantities": {"slope": "diff(u, x)"}}
    solution, x = built(wave, {"u_re": np.cos, "u_im": np.sin}), np.linspace(0, 2, 5)
    assert solution.unknowns == ["u"] and solution["u_im"]([1.0]) == pytest.approx(np.sin(1))
    np.testing.assert_allclose(solution(x[:, None]), np.exp(1j * x), atol=1e-12)
    np.testing.assert_allclose(solution.cores(5)[0].ravel(), np.exp(1j * x), atol=1e-12)
    np.testing.assert_allclose(solution.quantity("slope")(x[:, None]), 1j * np.exp(1j * x), atol=1e-10)
    assert solution.stats(quantity="integral(abs(u)**2)").mean == pytest.approx(2)


def test_a_quantity_is_taken_on_each_mode():
    string = {"space": {"x": [0, np.pi]}, "eigenvalue": {"name": "E", "count": 2}, "equation": "-laplace(u) = E*u"}
    modes = built(string, {"u1": np.sin, "u2": lambda x: np.sin(2 * x)}, degree=20, eigenvalues=(1.0, 4.0))
    np.testing.assert_allclose(modes.quantity("integral(diff(u, x)**2)/E")([1.0]), [np.pi / 2] * 2)
    assert modes["u2"].stats(quantity="E").mean == 4


def test_integrals_over_many_axes_need_no_grid():
    problem = problem_of({"space": {"x": {"count": 30, "range": [0, 1]}}})
    model = random_model([Legendre(3)] * 30, [1, *[2] * 29, 1])
    solution = Solution(problem, Answer.of("u", model), {}, None)
    cores = [model.shape.matrices(s, core.head) for s, core in enumerate(model.cores)]
    square = np.linalg.multi_dot([sum(np.kron(matrix, matrix) for matrix in core) for core in cores]).item()
    assert solution.stats(quantity="integral(u**2)").mean == pytest.approx(square, rel=1e-12)
    rough = solution.stats(quantity="integral(abs(u*u))")
    assert rough.mean == pytest.approx(square, rel=0.02) and "uncertain" in rough.notes[0]


def test_rounded_products_over_many_parameters_agree_with_sampling(monkeypatch):
    problem = problem_of({"space": {"x": [0, 1]}, "parameters": {"p": {"count": 34, "range": [-1, 1]}}})
    model = random_model([Legendre(9), *[Legendre(2)] * 34], [1, 8, 8, 8, *[2] * 31, 1])
    solution = Solution(problem, Answer.of("u", model), {}, None)
    exact = solution.stats(quantity="integral((2 + p1*x)*u**2)", samples=8)
    monkeypatch.setattr(statistics, "exact_moments", lambda *_: None)
    sampled = solution.stats(quantity="integral((2 + p1*x)*u**2)", samples=4096)
    assert exact.is_exact and abs(exact.mean - sampled.mean) < 5 * sampled.sampling_error["mean"] < 0.05 * exact.mean
    assert len(sampled.sobol_total) == 32 and "only for the 32" in sampled.notes[0]
    assert sampled.sobol_total == pytest.approx(
        {name: exact.sobol_total[name] for name in sampled.sobol_total}, abs=0.03
    )


def test_a_solved_wall_of_two_materials_has_its_flux_and_indices():
    wall = {
        "space": {"x": [0, 1], "y": [0, 2]},
        "parameters": {"a": [1, 3], "g": [1, 2]},
        "define": {"k": "1 if x < 0.5 else a"},
        "equation": "-div(k*grad(u)) = 0",
        "conditions": [
            {"where": "x = 0", "holds": "u = g"},
            {"where": "x = 1", "holds": "u = 0"},
            {"where": "boundary", "holds": "dn(u) = 0"},
        ],
        "quantities": {"flux": "-k*diff(u, x)", "loss": "integral(-k*dn(u), x=1)"},
    }
    solution = ttgn.solve(wall, error_tol=1e-9)
    points = [[x, 1, 2, 1.5] for x in (0, 0.3, 0.5, 1)]
    np.testing.assert_allclose(solution.quantity("flux")(points), 2, rtol=1e-6)
    # The flux is g·c with c = 2a/(1 + a).
    mean, square = 2 - np.log(2), 4.5 - 4 * np.log(2)
    parts, found = (1.5**2 * (square - mean**2), mean**2 / 12, (square - mean**2) / 12), solution.stats(quantity="loss")
    assert (found.mean, found.std) == pytest.approx((3 * mean, 2 * sum(parts) ** 0.5), rel=1e-6)
    assert found_indices(found) == pytest.approx(indices(*parts), abs=1e-6)
