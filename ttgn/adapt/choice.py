"""Which method solves a problem."""

from dataclasses import replace
from typing import Any

from ttgn.adapt.method import Estimate, Glance, Method, Outcome, Stop
from ttgn.adapt.strong import transitions
from ttgn.adapt.strong.state import State
from ttgn.adapt.strong.trainer import Trainer
from ttgn.forms.strong.problem import strong_problem
from ttgn.model.answer import Answer
from ttgn.problem.definition import Problem
from ttgn.settings import Settings


def choose_method(problem: Problem, settings: Settings) -> tuple[Method[Any, Any], list[str]]:
    return _TrainerMethod(Trainer(strong_problem(problem), settings)), []


class _TrainerMethod:
    """The trainer as a method, until it is one itself. It has no estimate, and gives its residual for one."""

    def __init__(self, trainer: Trainer) -> None:
        self.trainer = trainer

    def describe(self) -> dict[str, list[str]]:
        return {}

    def start(self) -> State:
        return self.trainer.initial_state()

    def is_solved(self, work: State) -> bool:
        return work.progress.status is not None

    def solve(self, work: State, step: int, steps_left: int) -> tuple[State, int]:
        work = self.trainer.advance(work)
        return work, work.progress.step - step

    def estimate(self, work: State) -> tuple[State, Estimate]:
        return work, self.outcome(work, True).estimate

    def mark(self, work: State, estimate: Estimate) -> Stop:
        return Stop("the residual stays above tol")

    def refine(self, work: State, marks: None) -> tuple[State, str]:
        return replace(work), ""

    def glance(self, work: State) -> Glance:
        return Glance(work.progress.last_kind, work.progress.residual, self.trainer.loss(work))

    def outcome(self, work: State, measured: bool) -> Outcome:
        trainer, model, nodes = self.trainer, work.model, work.progress.nodes
        estimate, approximated = Estimate(None, work.progress.residual), None
        choices = {"solver": transitions.solver_of(work.progress)}
        if measured:
            best = trainer.outcome(work)
            model, nodes, approximated = best.model, best.nodes, best.coefficient_error
            estimate, choices = Estimate(best.residual, best.residual), trainer.choices(work, model, nodes)
        size = trainer.effective_size(model, nodes)
        return Outcome(Answer.of("u", model), estimate, size, choices | {"form": "strong"}, approximated)
