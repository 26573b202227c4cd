"""Each distribution's rule, quantiles and density, against SciPy's."""

import numpy as np
import pytest
from scipy import integrate, stats

import ttgn
from ttgn.problem.definition import read_problem

# The law of the parameter, or of its logarithm.
LAWS = [
    ({"range": [1, 3]}, stats.uniform(1, 2)),
    ({"distribution": "normal", "mean": 1, "std": 2, "cut": 3}, stats.truncnorm(-3, 3, 1, 2)),
    ({"distribution": "loguniform", "range": [0.01, 1]}, stats.uniform(np.log(0.01), np.log(100))),
    ({"distribution": "lognormal", "mu": 1, "sigma": 0.3}, stats.truncnorm(-4, 4, 1, 0.3)),
    ({"distribution": "beta", "alpha": 2, "beta": 5, "range": [1, 3]}, stats.beta(2, 5, 1, 2)),
    ({"distribution": "beta", "alpha": 0.3, "beta": 0.7}, stats.beta(0.3, 0.7)),
    ({"distribution": "beta", "alpha": 1, "beta": 300}, stats.beta(1, 300)),
    ({"distribution": "triangular", "mode": 2, "range": [1, 4]}, stats.triang(1 / 3, 1, 3)),
    ({"distribution": "triangular", "mode": 1, "range": [1, 4]}, stats.triang(0, 1, 3)),
    ({"distribution": "triangular", "mode": 4, "range": [1, 4]}, stats.triang(1, 1, 3)),
]


@pytest.mark.parametrize(("entry", "law"), LAWS)
def test_rule_quantiles_and_density(entry, law):
    (axis,) = read_problem({"parameters": {"a": entry}, "equation": "u = a"})[0].axes

    def variable(reference):
        return np.log(axis.physical(reference)) if axis.is_logarithmic else axis.physical(reference)

    def moment(power):
        return integrate.quad(lambda p: law.ppf(p) ** power, 0, 1, points=[1 / 3], epsabs=0, epsrel=1e-10, limit=99)[0]

    for count in (1, 2, 30):
        nodes, weights = axis.gauss(count)
        power = min(2 * count - 1, 3)
        assert weights @ variable(nodes) ** power == pytest.approx(moment(power), rel=1e-8)
    probabilities = np.linspace(0.05, 0.95, 7)
    quantiles = axis.quantile(probabilities)
    np.testing.assert_allclose(variable(quantiles), law.ppf(probabilities), rtol=1e-9)
    np.testing.assert_allclose(axis.reference(axis.physical(quantiles)), quantiles, atol=1e-14)
    ratio = axis.density(quantiles) / law.pdf(variable(quantiles))
    np.testing.assert_allclose(ratio, ratio[0], rtol=1e-9)
    nodes, weights = axis.midpoints(4000)
    assert weights @ variable(nodes) == pytest.approx(law.mean(), rel=1e-3)
    assert list(axis.physical(np.array([-1.0, 1.0]))) == [axis.lower, axis.upper]


def test_a_solution_over_logarithmic_parameters_is_evaluated_in_their_own_units():
    import jax

    parameters = {"a": LAWS[2][0], "b": LAWS[3][0]}
    problem = {"space": {"x": [-1, 1]}, "parameters": parameters, "equation": "u = x*log(a) + log(b)**2"}
    solution = ttgn.solve(problem, tol=1e-9)
    points = np.array([[-0.3, 0.02, 2.0], [0.8, 0.7, 5.0]])
    x, a, b = points.T
    for evaluate in (solution, jax.jit(solution)):
        np.testing.assert_allclose(evaluate(points), x * np.log(a) + np.log(b) ** 2, atol=1e-5)
    np.testing.assert_allclose(
        solution.at_points(x[:, None])(points[0, 1:]), x * np.log(a[0]) + np.log(b[0]) ** 2, atol=1e-7
    )
