"""Short problem definitions, and a solution's true error against a formula that Python itself evaluates."""

import math

import numpy as np

# The true error may exceed the estimate by this factor, and a sample of points may overrate it by the second.
MAX_UNDERESTIMATE, SAMPLING = 5, 2
# Below this an error is the roundoff of the closed form and of evaluating the model.
ROUNDOFF = 1e-12

LINE, SQUARE, CUBE = ({name: [0, 1] for name in names} for names in ("x", "xy", "xyz"))
UNIT_TIME = {"t": [0, 1]}

_FUNCTIONS = vars(math) | {"exp": np.exp, "sech": lambda x: 1 / math.cosh(x)}


def problem(equation, *conditions, **entries):
    """Each condition is "where: holds", or "holds" alone."""
    parts = [condition.split(": ") for condition in conditions]
    listed = [dict(zip(("where", "holds")[-len(part) :], part)) for part in parts]
    return entries | {"equation": equation, "conditions": listed}


def points_in(solution, count=1000, seed=0):
    """Uniform in the box, also along parameters that have another law."""
    return np.random.default_rng(seed).uniform(*solution.bounds.T, (count, len(solution.names)))


def values_of(formula, names, points):
    code = compile(formula, "closed form", "eval")
    return np.array([eval(code, _FUNCTIONS | dict(zip(names, point))) for point in points.tolist()])


def distance(found, wanted):
    """The root-mean-square difference over the deviation."""
    return float(np.sqrt(np.mean(np.abs(found - wanted) ** 2)) / wanted.std())


def true_error(solution, exact):
    """Of the worst unknown. `exact` is a formula, or one for each of some unknowns."""
    formulas, points = exact if isinstance(exact, dict) else {solution.unknowns[0]: exact}, points_in(solution)
    errors = [distance(solution[name](points), values_of(f, solution.names, points)) for name, f in formulas.items()]
    return float(np.max(errors))


def assert_honest(solution, error):
    estimate = solution.summary["error_estimate"]
    assert estimate is not None, solution.summary["reason"]
    assert min(error, 1) <= MAX_UNDERESTIMATE * estimate + ROUNDOFF, f"error {error:.1e}, estimate {estimate:.1e}"


def assert_converged(solution, error, error_tol):
    summary = solution.summary
    assert summary["status"] == "converged", summary["reason"]
    assert summary["error_estimate"] <= error_tol and error <= SAMPLING * error_tol, f"error {error:.1e}"
    assert_honest(solution, error)
