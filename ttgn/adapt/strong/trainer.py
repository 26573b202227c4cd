"""The course of a run, as a function from one state to the next.

A stage starts by sweeps at a raised rank, rounds, takes global steps or more sweeps, and is reviewed.
"""

from dataclasses import dataclass, replace
from typing import Any

from ttgn.adapt.strong import budget, transitions
from ttgn.adapt.strong.resolution import Resolution, basis_limits, features_for, first_resolution, make_core
from ttgn.adapt.strong.review import review
from ttgn.adapt.strong.stage import Stage
from ttgn.adapt.strong.state import Progress, State
from ttgn.adapt.strong.steps import take_step
from ttgn.errors import InputError
from ttgn.forms.strong.grid import make_grid
from ttgn.forms.strong.problem import StrongProblem
from ttgn.model.basis import FEATURE_CUT
from ttgn.model.heads import feasible_ranks
from ttgn.model.model import Model, Shape
from ttgn.settings import Settings
from ttgn.solvers.gauss_newton.weight_space import model_jets

FIRST_AUTO_RANK = 4


@dataclass(frozen=True)
class Outcome:
    """A run's best model, its residual on the finer grid, and the nodes that it was trained on."""

    model: Model
    residual: float
    nodes: list[int]
    coefficient_error: float | None


class Trainer:
    def __init__(self, problem: StrongProblem, settings: Settings) -> None:
        _check_lists(problem, settings)
        settings = replace(
            settings,
            tol=settings.error_tol or 1e-9 if settings.tol is None else settings.tol,
            steps=settings.steps or settings.optimizer.steps,
            core=replace(settings.core, name="mlp") if settings.core.name == "auto" else settings.core,
        )
        self.problem, self.settings = problem, settings
        self._stage: Stage | None = None

    def prepare(self) -> tuple[Stage, Shape, budget.Estimate]:
        """The first stage, its goal's shape and its needs. Compiles nothing."""
        settings, count = self.settings, len(self.problem.axes)
        if self._stage is None:
            resolution, residual = first_resolution(self.problem, settings)
            self._stage = Stage(self.problem, resolution, settings, residual)
        stage = self._stage
        features = [features_for(axis, size, settings) for axis, size in zip(self.problem.axes, stage.resolution.sizes)]
        rank = settings.arch.rank
        if rank == "auto":
            # An operator that couples its axes strongly rarely has a solution of low rank.
            coupled = max(stage.residual.linearised().operator.ranks) > 2 * FIRST_AUTO_RANK
            rank = min(FIRST_AUTO_RANK * (1 + coupled), settings.arch.max_rank)
        shape = Shape(settings.arch.name, (1, *(rank if isinstance(rank, list) else [rank] * (count - 1)), 1))
        if shape.arch == "tt" and (settings.starts_by_sweeps or not settings.trains_all_weights):
            shape = Shape("tt", feasible_ranks(shape.ranks, basis_limits(self.problem, features, stage.resolution)))
        return stage, shape, stage.estimate(None, shape, features, settings.trains_all_weights)

    def initial_state(self) -> State:
        settings = self.settings
        stage, shape, needs = self.prepare()
        budget.require_memory(needs, settings)
        sizes, nodes = list(stage.resolution.sizes), list(stage.resolution.nodes)
        cores = [
            make_core(self.problem, index, features_for(axis, size, settings), shape, settings)
            for index, (axis, size) in enumerate(zip(self.problem.axes, sizes))
        ]
        cut = transitions.MODEST_HEAD_CUT if settings.trains_all_weights else FEATURE_CUT
        progress = Progress(sizes, nodes, list(shape.ranks), "start", [1.0], feature_cut=cut)
        return transitions.begin_run(stage, State(progress, Model(shape, cores)))

    def advance(self, state: State) -> State:
        """Take one step, unless the state turns out to be final; then its status is set."""
        while state.progress.phase_over and state.progress.status is None:
            state = self._next_phase(self.stage(state), state)
        if state.progress.status:
            return state
        stage = self.stage(state)
        state = take_step(stage, state)
        if state.progress.phase == "start" and state.progress.phase_over:
            state = transitions.after_start(stage, transitions.rounded(stage, state))
        return state

    def outcome(self, state: State) -> Outcome:
        """What the run has to show if it ends at this state."""
        stage, progress = self.stage(state), state.progress
        candidates = [(min(progress.reviews), state.best, progress.best_nodes)] if state.best else []
        if progress.status is None:
            model = (
                transitions.rounded(stage, state).model if progress.phase == "start" and progress.step else state.model
            )
            candidates.append((stage.check.norm(model_jets(stage.check, model)), model, progress.nodes))
        residual, model, nodes = min(candidates, key=lambda candidate: candidate[0])
        return Outcome(model, residual, nodes, stage.check.fields.approximation_error)

    def loss(self, state: State) -> float:
        """½‖residual‖²: relative to the data's norm, or as the problem is written if scaling is off."""
        return state.progress.residual**2 / 2 / self.stage(state).residual.relative_loss_factor

    def effective_size(self, model: Model, nodes: list[int]) -> int:
        """The paper's N_eff."""
        parts = enumerate(zip(make_grid(self.problem, nodes), self.problem.orders))
        return sum(len(part.points) * len(orders) * model.shape.outputs(s) for s, (part, orders) in parts)

    def choices(self, state: State, model: Model, nodes: list[int]) -> dict[str, Any]:
        """What was chosen automatically, for the record."""
        residual, problem = self.stage(state).residual, self.problem
        kinds = [repr(core.features) for core in model.cores]
        return {
            "solver": transitions.solver_of(state.progress),
            "axes": [axis.name for axis in problem.axes],
            "nodes": nodes,
            "sizes": state.progress.best_sizes if model is state.best else state.progress.sizes,
            "features": kinds,
            "hard_faces": [problem.place(condition) for condition in problem.conditions if condition.is_hard],
            "term_factors": residual.factors,
            "log_solution_scale": model.log_scale,
            "coefficient_tol": residual.fields.tolerance,
        }

    def stage(self, state: State) -> Stage:
        return self._stage_at(state.progress.resolution)

    def _stage_at(self, resolution: Resolution) -> Stage:
        if self._stage is None or self._stage.resolution != resolution:
            self._stage = Stage(self.problem, resolution, self.settings)
        return self._stage

    def _next_phase(self, stage: Stage, state: State) -> State:
        if state.progress.moving_hidden_layers:
            return transitions.after_moving_hidden_layers(stage, state)
        verdict = review(stage, transitions.trimmed(stage, state))
        if verdict.plan is None:
            return verdict.state
        return transitions.begin_stage(self._stage_at(verdict.plan.resolution), verdict.state, verdict.plan)


def _check_lists(problem: StrongProblem, settings: Settings) -> None:
    count = len(problem.axes)
    lists = {
        "rank": (settings.arch.rank, count - 1, "bonds"),
        "core.size": (settings.core.size, count, "axes"),
        "grid.nodes": (settings.grid.nodes, count, "axes"),
    }
    for key, (value, length, what) in lists.items():
        if isinstance(value, list) and len(value) != length:
            raise InputError(f"{key} lists {len(value)} numbers for {length} {what}; give one for each, or one for all")
