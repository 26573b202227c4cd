"""Every problem of the gallery converges to its target, with an estimate that does not flatter it."""

import pytest

import ttgn
from experiments import gallery
from tests.closed_forms import MAX_UNDERESTIMATE, SAMPLING

SLOW = {
    *("darcy_3d", "ornstein_uhlenbeck_5d"),
    *("burgers_uncertain", "flow_mixing", "kdv", "porous_medium"),
    *("cavity", "kovasznay", "oscillator_64d"),
}
PROBLEMS = [
    pytest.param(path, id=name, marks=[pytest.mark.slow] * (name in SLOW)) for name, path in gallery.problems().items()
]


@pytest.mark.parametrize("path", PROBLEMS)
def test_the_target_is_met_and_the_estimate_is_honest(path):
    target = gallery.target_of(path)
    solution = ttgn.solve(path, error_tol=target)
    error, estimate = gallery.error_of(solution, path), solution.summary["error_estimate"]
    assert solution.summary["status"] == "converged" and estimate <= target
    assert error <= SAMPLING * target
    # The references have errors too.
    assert error <= MAX_UNDERESTIMATE * estimate + target / 4


def test_every_problem_is_found():
    assert len(PROBLEMS) == 33 and gallery.problems().keys() >= SLOW


def test_a_march_that_stops_short_has_an_infinite_error():
    path = gallery.problems()["burgers_shock"]
    assert gallery.error_of(ttgn.solve(path, steps=2), path) == float("inf")
