"""What formulas mean: conditionals, complex numbers, derivatives, pieces and separation."""

import math

import numpy as np
import pytest

from ttgn.errors import InputError
from ttgn.problem import expression as ex
from ttgn.problem import pieces
from ttgn.problem.definition import read_problem
from ttgn.problem.separation import separate

BOX = {"space": {"x": [0, 1], "y": [-1, 1]}, "time": {"t": [0, 2]}, "equation": "u = 1"}
PROBLEM = read_problem(BOX)[0]
X, Y, T = np.random.default_rng(0).uniform([0, -1, 0], [1, 1, 2], (400, 3)).T
U, U_X = ex.Jet(0, ()), ex.Jet(0, ((0, 1),))


def formula(text):
    (expression,) = PROBLEM.quantity(text)
    return expression


def equation(text):
    return read_problem(BOX | {"equation": text})[0].equations[0]


PIECEWISE = {
    "2 if 0.2 < x <= 0.7 and y > 0 else t": np.where((X > 0.2) & (X <= 0.7) & (Y > 0), 2, T),
    "x if not (x < 0.3 or y > 0.5 and t < 1) else y*t": np.where(~((X < 0.3) | (Y > 0.5) & (T < 1)), X, Y * T),
    "y*log(x - 0.5) if x > 0.5 and t > 1 else 0": np.where((X > 0.5) & (T > 1), Y * np.log(abs(X - 0.5)), 0),
    "1/(400 if x > 0.5 and y > 0 else 1e-9)": np.where((X > 0.5) & (Y > 0), 1 / 400, 1e9),
    "1 if max(abs(x - 0.5), abs(y)) < 0.25 else 3": np.where(np.maximum(abs(X - 0.5), abs(Y)) < 0.25, 1, 3),
    "1 if (x - 0.5)*y > 0 else 3": np.where((X - 0.5) * Y > 0, 1, 3),
    "heaviside(y*(t - 1))*max(x, 0.3, 1 - 2*x)": (Y * (T - 1) > 0) * np.maximum(np.maximum(X, 0.3), 1 - 2 * X),
    "min(abs(x - j/4) for j in range(5) if j != 2)": np.min([abs(X - j / 4) for j in (0, 1, 3, 4)], axis=0),
    "interp(t, [0.5, 1, 1.5], [x, 3, y])": [np.interp(t, [0.5, 1, 1.5], [x, 3, y]) for x, y, t in zip(X, Y, T)],
    "exp(x - y + 1)*sin(x + 2*t - 1)*(1 + x*y)**3": np.exp(X - Y + 1) * np.sin(X + 2 * T - 1) * (1 + X * Y) ** 3,
    "sqrt((x - 2)*(y - 2))/(t + 1)*cosh(x - t)": np.sqrt((X - 2) * (Y - 2)) / (T + 1) * np.cosh(X - T),
}


@pytest.mark.parametrize("text", PIECEWISE)
def test_a_formula_and_its_separated_form_have_its_values(text):
    expression, points = formula(text), [X, Y, T]
    np.testing.assert_allclose(ex.evaluate(expression, points), PIECEWISE[text], rtol=1e-12)
    terms = separate(expression)
    assert all(factor.axes == {axis} for _, factors in terms for axis, factor in factors.items())
    summed = sum(c * math.prod(ex.evaluate(factor, points) for factor in factors.values()) for c, factors in terms)
    np.testing.assert_allclose(summed, PIECEWISE[text], rtol=1e-12, atol=1e-13)


@pytest.mark.parametrize(
    "text", ["1/(2 + x*y)", "1 if x > y else 0", "exp(x*t)", "max(x, t)", "(1 + x + y + t)**20", "u"]
)
def test_what_has_no_short_separated_form_is_not_separated(text):
    assert separate(formula(text)) is None


def test_a_long_sum_separates_into_its_terms():
    problem = read_problem(BOX | {"parameters": {"xi": {"count": 500, "range": [-1, 1]}}})[0]
    assert len(separate(problem.quantity("t*(1 + sum(xi[m]*cos(m*x)*y for m in range(1, 501)))")[0])) == 501


@pytest.mark.parametrize("name", ["exp", "sin", "cos", "tan", "sinh", "cosh", "tanh", "sqrt", "log", "log10", "conj"])
def test_functions_of_a_complex_argument(name):
    real, imag = ex.evaluator(PROBLEM.quantity(f"{name}(y + 1j*t)"))([X, Y, T])
    np.testing.assert_allclose(real + 1j * imag, getattr(np, name)(Y + 1j * T), rtol=1e-9)


def test_complex_powers_and_quotients():
    real, imag = ex.evaluator(PROBLEM.quantity("(y + 1j*t)**5/(2 - 1j*x) + (1 + 1j*x)**-2 + (x + 1j)**(y + 2j)"))(
        [X, Y, T]
    )
    expected = (Y + 1j * T) ** 5 / (2 - 1j * X) + (1 + 1j * X) ** -2 + (X + 1j) ** (Y + 2j)
    np.testing.assert_allclose(real + 1j * imag, expected, rtol=1e-11)


def test_a_flux_stays_whole_until_it_is_expanded():
    residual = equation("diff((1 + x)*u*diff(u, x), x) = 0")
    assert residual.kind == "derivative" and residual.jets == {U, U_X}
    jets = {U: Y, U_X: T, ex.Jet(0, ((0, 2),)): 3.0}
    np.testing.assert_allclose(ex.evaluate(ex.expanded(residual), [X], jets), Y * T + (1 + X) * (T**2 + 3 * Y))
    assert ex.orders([residual]) == {(0, 0): 2}


@pytest.mark.parametrize(
    "text",
    ["1 if x < 0.5 else 2", "x if x < 0.5 else 0", "heaviside(x - t)", "diff(abs(x - 0.5), x)", "diff(max(x, 0.5), x)",
     "diff(interp(x, [0, 0.5, 1], [0, 1, 0]), x)", "x if x < 0.5 and y < 0 else 0.4", "1e-9 if x < 1e-6 else 0",
     "1 if x < 0.5 and 0.4 < y < 0.4001 else 0", "exp(-1e9*(y - 0.4)**2) if x < 0.5 else 0",
     "1 if x < 0.5 and 2*x < 1 else 0"],
)  # fmt: skip
def test_a_jump_has_no_derivative_along_its_axis(text):
    with pytest.raises(ex.JumpDerivative):
        ex.differentiate(formula(text), 0)
    assert 0 in pieces.jumps_along(formula(text))


@pytest.mark.parametrize(
    "text",
    ["x*y if x < 0.3 else 0.3*y", "(x - t)**2 if x > t else 0", "(x - 0.1)*(0.7 - x) if 0.1 < x < 0.7 else 0",
     "max(sin(9*x), y)", "interp(x**2, [0.1, 0.5, 0.8], [0, 1, 3])", "sin(x) if y < 0 else x",
     "exp(y)*sin(2*pi*x) if x < 0.5 else 0"],
)  # fmt: skip
def test_a_kink_has_one_derivative(text):
    function = formula(text)
    slope = (ex.evaluate(function, [X + 1e-7, Y, T]) - ex.evaluate(function, [X - 1e-7, Y, T])) / 2e-7
    np.testing.assert_allclose(ex.evaluate(ex.differentiate(function, 0), [X, Y, T]), slope, atol=1e-7)
    assert 0 not in pieces.jumps_along(function)


def test_partial_derivatives_by_a_jet_equal_finite_differences():
    function = formula("exp(u)*diff(u, x) + (u**2 if u > 0 else x/(2 - u)) + interp(u, [-1, 0, 1], [1, 3, 2])*sign(u)")
    above, below = (ex.evaluate(function, [X], {U: Y + step, U_X: T}) for step in (1e-7, -1e-7))
    np.testing.assert_allclose(
        ex.evaluate(ex.partial(function, U), [X], {U: Y, U_X: T}), (above - below) / 2e-7, atol=1e-6
    )


def test_replacing_a_coordinate_drops_the_branch_that_is_undefined_there():
    replacements = {ex.coordinate(0): ex.ZERO, ex.unknown(): ex.number(2)}
    assert ex.replace(formula("u/x if x > 0 else 3*u"), replacements) is ex.number(6)


def test_formulas_trace_under_jax():
    import jax

    program = ex.evaluator([formula("erf(u)*interp(x, [0, 0.4, 1], [1, 2, 0]) + (u**-2 if x > 0.5 else sech(u))")])
    with jax.enable_x64():
        traced = jax.jit(lambda x, u: program([x], {U: u}))(X, Y)
    np.testing.assert_allclose(traced[0], program([X], {U: Y})[0], rtol=1e-12)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 if 1/3 <= x < 2/3 and y**2 > 0.5 else 0", [(1 / 3, 2 / 3), (-(0.5**0.5), 0.5**0.5), ()]),
        ("floor(4*x) + round(t) + abs(y)", [(0.25, 0.5, 0.75), (0,), (0.5, 1.5)]),
        ("1 if abs(x - 0.3) < 1e-7 else 0", [(0.3 - 1e-7, 0.3 + 1e-7), (), ()]),
        ("sign(sin(pi*t)*y) + interp(2*x, [0, 0.5, 2], [1, 2, 3])", [(0.25,), (0,), (1,)]),
        ("max(u, x) + heaviside(x) + (1 if x > y else 0)", [(), (), ()]),
    ],
)
def test_breaks_are_found_to_roundoff(text, expected):
    for found, positions in zip(pieces.breaks([formula(text)], PROBLEM.axes), expected):
        assert found == pytest.approx(positions, abs=1e-15)


@pytest.mark.parametrize(
    ("text", "kind"),
    [("1 if x**2 + y**2 < 0.5 else 2", "jump"), ("max(x, y)", "kink"), ("abs(x*y)", None), ("max(u, x*y)", None)],
)
def test_oblique_switches(text, kind):
    assert pieces.oblique(formula(text)) == kind


@pytest.mark.parametrize(
    "text",
    ["1/x", "log(x)", "1/(x*(1 - x))", "sin(y)/y", "sin(y - 0.3)/(y - 0.3)", "1/sqrt(x**2 + y**2)", "log(x**2 + y**2)",
     "1/y if abs(y) > 0.1 else 0", "sqrt(y) if y > 0 else 0", "1/(1 if y > 0 else -1)", "sqrt(max(y, 0))"],
)  # fmt: skip
def test_a_formula_may_be_singular_on_a_face_or_at_a_point(text):
    assert np.isfinite(ex.evaluate(equation(f"u = {text}"), [X, Y, T], {U: 0.0})).all()


@pytest.mark.parametrize(
    "text",
    ["1/y", "1/y**2", "1/(x - y)", "sqrt(y)", "sqrt(x - 1e-4)", "1/(1 + cos(2*pi*x))", "1/y if x > 0.5 else 0",
     "sin(y)/y**2", "sin(y)/(y*(y - 0.5))", "log(x + y)"],
)  # fmt: skip
def test_a_pole_on_an_inner_line_or_an_undefined_region_is_refused(text):
    with pytest.raises(InputError, match="equation: a coefficient is not finite"):
        equation(f"u = {text}")


def test_a_node_on_a_removable_zero_takes_the_limit_and_one_on_a_pole_does_not():
    line = np.linspace(-1, 1, 5)
    values = ex.evaluate(formula("u*tanh(sqrt(x**2 + y**2))/sqrt(x**2 + y**2)"), [line[:, None], line], {U: 3.0})
    assert values[2, 2] == pytest.approx(3, abs=1e-12)
    assert ex.evaluate(formula("(1 - cos(x))/x**2"), [line / 3])[2] == pytest.approx(0.5, abs=1e-4)
    assert np.isnan(ex.evaluate(formula("sin(x)/x**2"), [line])[2])
