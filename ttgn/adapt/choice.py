"""Which method solves a problem."""

from typing import Any

from ttgn.adapt.method import Method
from ttgn.adapt.strong.method import StrongMethod
from ttgn.forms.strong.problem import strong_problem
from ttgn.problem.definition import Problem
from ttgn.settings import Settings


def choose_method(problem: Problem, settings: Settings) -> tuple[Method[Any, Any], list[str]]:
    """The method, and warnings about it."""
    return StrongMethod(strong_problem(problem), settings), []
