"""The course of a run, as a function from one state to the next.

A stage starts by sweeps at a raised rank, rounds, takes global steps or more sweeps, and is reviewed.
"""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ttgn.errors import InputError
from ttgn.model.basis import FEATURE_CUT
from ttgn.model.heads import Heads, feasible_ranks
from ttgn.model.model import Model, Shape
from ttgn.optim import budget
from ttgn.optim.head_space import VISIBLE_RESIDUAL
from ttgn.optim.resolution import basis_limits, features_for, first_resolution, make_core, make_residual
from ttgn.optim.review import NEAR, Plan, review
from ttgn.optim.settings import Settings
from ttgn.optim.stage import Stage
from ttgn.optim.state import Progress, State
from ttgn.optim.steps import SWEEP_GOAL, heads_of, take_step
from ttgn.optim.weight_space import model_jets
from ttgn.problem.definition import Problem
from ttgn.problem.grid import make_grid
from ttgn.tensor import train as tt

FIRST_AUTO_RANK = 4
# Sweeps at a rank this much higher do not get stuck on a lower-rank solution.
EXTRA_RANK = 2
# Before hidden layers move, heads use only strong features: large cancelling weights would make the steps crawl.
MODEST_HEAD_CUT = 1e-4
# A sweep that leaves this share of the residual has found the best that the stage can give.
SETTLED = 0.998
HEAD_DAMPING_FLOOR = 1e-11
SOLVERS = {
    "head": "global Gauss-Newton steps on the heads",
    "weights": "global Gauss-Newton steps on all weights",
    "start": "block Gauss-Newton sweeps",
    "sweeps": "block Gauss-Newton sweeps",
    "adam": "Adam",
}


@dataclass(frozen=True)
class Outcome:
    """A run's best model, its residual on the finer grid, and the nodes that it was trained on."""

    model: Model
    residual: float
    nodes: list[int]
    coefficient_error: float | None


class Trainer:
    def __init__(self, problem: Problem, settings: Settings) -> None:
        _check_lists(problem, settings)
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
        cut = MODEST_HEAD_CUT if settings.trains_all_weights else FEATURE_CUT
        state = State(Progress(sizes, nodes, list(shape.ranks), "start", [1.0], feature_cut=cut), Model(shape, cores))
        if settings.trains_all_weights and not settings.starts_by_sweeps:
            state = replace(state, model=self._scaled_to_data(stage, state.model))
            return self._enter(stage, state, "adam" if settings.optimizer.name == "adam" else "weights")
        heads = self._random_heads(stage, state)
        if settings.starts_by_sweeps:
            if stage.residual.linearised().operator.log_scale == -math.inf:  # Nothing is linear in u.
                return self._enter(stage, self._with_heads(stage, state, heads), "start")
            # Sweeps need directions but no size, and zero is the right place to linearise first.
            zero = replace(heads, coefficients=[*heads.coefficients[:-1], 0 * heads.coefficients[-1]])
            return self._with_heads(stage, state, zero)
        model = self._scaled_to_data(stage, self._with_heads(stage, state, heads).model)
        return self._after_start(stage, self._with_heads(stage, state, replace(heads, log_scale=model.log_scale)))

    def advance(self, state: State) -> State:
        """Take one step, unless the state turns out to be final; then its status is set."""
        while state.progress.phase_over and state.progress.status is None:
            state = self._next_phase(self.stage(state), state)
        if state.progress.status:
            return state
        stage = self.stage(state)
        state = take_step(stage, state)
        if state.progress.phase == "start" and state.progress.phase_over:
            state = self._after_start(stage, self._rounded(stage, state))
        return state

    def outcome(self, state: State) -> Outcome:
        """What the run has to show if it ends at this state."""
        stage, progress = self.stage(state), state.progress
        candidates = [(min(progress.reviews), state.best, progress.best_nodes)] if state.best else []
        if progress.status is None:
            model = self._rounded(stage, state).model if progress.phase == "start" and progress.step else state.model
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
            "solver": next((note[8:] for note in reversed(state.progress.notes) if note.startswith("solver: ")), None),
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
        resolution = state.progress.resolution
        if self._stage is None or self._stage.resolution != resolution:
            self._stage = Stage(
                self.problem,
                resolution,
                self.settings,
                make_residual(self.problem, resolution.nodes, self.settings),
            )
        return self._stage

    def _next_phase(self, stage: Stage, state: State) -> State:
        progress = state.progress
        if progress.phase == "weights" and progress.moving_hidden_layers:
            state = replace(state, progress=replace(progress, moving_hidden_layers=False, feature_cut=FEATURE_CUT))
            heads = stage.head_space(state.model.cores, FEATURE_CUT).project(state.model)
            return self._enter(stage, self._with_heads(stage, state, heads.normalised()), "head")
        # Only a solution that is exact at low rank has much to trim.
        if (
            state.arrays
            and progress.phase != "adam"
            and self.settings.arch.rank == "auto"
            and progress.residual <= min(self.settings.tol, VISIBLE_RESIDUAL)
        ):
            state = self._trimmed(stage, state)
        verdict = review(stage, state)
        return verdict.state if verdict.plan is None else self._begin_stage(verdict.state, verdict.plan)

    def _after_start(self, stage: Stage, state: State) -> State:
        settings, progress = self.settings, state.progress
        if settings.trains_all_weights:
            return self._enter(stage, replace(state, arrays=[]), "weights")
        needs = stage.estimate(state.model, state.model.shape, [core.features for core in state.model.cores], False)
        # Global steps pay for their compilation through quadratic convergence, so only if digits are missing.
        few_digits = settings.arch.rank == "auto" and settings.tol >= 1e-4 and progress.residual <= NEAR * settings.tol
        chosen = settings.optimizer.strategy == "auto" and settings.optimizer.solver != "dense"
        residuals = progress.residuals
        if (
            chosen
            and settings.arch.rank == "auto"
            and len(residuals) > 2
            and residuals[-1] > SETTLED * residuals[-2] > VISIBLE_RESIDUAL
        ):
            state = self._enter(stage, state, "sweeps")
            return replace(state, progress=replace(state.progress, phase_over=True))
        if needs.is_global and not (few_digits and chosen):
            return self._enter(stage, state, "head")
        state = self._enter(stage, state, "sweeps")
        return replace(
            state, progress=replace(state.progress, phase_over=state.progress.residual <= SWEEP_GOAL * settings.tol)
        )

    def _enter(self, stage: Stage, state: State, phase: str) -> State:
        progress = state.progress
        unchanged = progress.phase == "start" and phase == "sweeps" and self.settings.arch.rank == "auto"
        known = unchanged and progress.residual > VISIBLE_RESIDUAL
        residual = progress.residual if known else stage.residual.norm(model_jets(stage.residual, state.model))
        floor = HEAD_DAMPING_FLOOR if phase == "head" else 0.0
        last = next((note for note in reversed(progress.notes) if note.startswith("solver: ")), None)
        notes = progress.notes + [note for note in [f"solver: {SOLVERS[phase]}"] if note != last]
        return replace(
            state,
            progress=replace(
                progress,
                phase=phase,
                phase_steps=0,
                phase_over=False,
                residuals=[residual],
                damping_factor=Progress.damping_factor,
                damping_floor=floor,
                notes=notes,
            ),
        )

    def _begin_stage(self, state: State, plan: Plan) -> State:
        settings, old = self.settings, state.progress
        hidden = plan.recovery == "hidden"
        progress = replace(
            old,
            sizes=list(plan.resolution.sizes),
            nodes=list(plan.resolution.nodes),
            ranks=list(plan.ranks),
            stage=old.stage + 1,
            moving_hidden_layers=hidden,
            feature_cut=MODEST_HEAD_CUT if hidden else old.feature_cut,
            recoveries=old.recoveries + ([plan.recovery] if plan.recovery else []),
            notes=[*old.notes, f"step {old.step}, residual {old.reviews[-1]:.1e}: {plan.reason}"],
        )
        source, state = state.model, replace(state, progress=progress)
        stage = self.stage(state)
        if settings.trains_all_weights:
            return self._enter(stage, state, "weights")
        cores = [
            core if core.features == features else make_core(self.problem, index, features, source.shape, settings)
            for index, (core, features) in enumerate(zip(source.cores, plan.features))
        ]
        state = replace(state, model=replace(source, cores=cores))
        heads = stage.head_space(cores, progress.feature_cut).project(source).normalised()
        if plan.redrawn:
            return self._enter(stage, self._with_fresh_networks(stage, state, heads, plan), "weights")
        if heads.shape.arch == "tt":
            heads = heads.truncated(plan.ranks).padded(self._start_ranks(progress, heads.sizes))
        elif plan.recovery == "restart":
            heads = heads.with_weak_summands_from(self._random_heads(stage, state))
        progress = replace(progress, phase="start", phase_steps=0, phase_over=False, residuals=[old.reviews[-1]])
        return self._with_heads(stage, replace(state, progress=progress), heads)

    def _with_fresh_networks(self, stage: Stage, state: State, heads: Heads, plan: Plan) -> State:
        """Hidden layers find a sharp feature much sooner from small random weights than from a failed fit."""
        if heads.shape.arch == "tt":
            heads = heads.truncated(plan.ranks).padded(plan.ranks)
        model = self._with_heads(stage, state, heads).model
        cores = [
            make_core(self.problem, index, core.features, model.shape, self.settings) if index in plan.redrawn else core
            for index, core in enumerate(model.cores)
        ]
        return replace(state, model=self._scaled_to_data(stage, replace(model, cores=cores)), arrays=[])

    def _start_ranks(self, progress: Progress, sizes: list[int]) -> tuple[int, ...]:
        extra = EXTRA_RANK if self.settings.starts_by_sweeps or progress.stage else 0
        extra = 0 if self.settings.arch.rank == "auto" else extra
        return feasible_ranks([1, *(rank + extra for rank in progress.ranks[1:-1]), 1], sizes)

    def _random_heads(self, stage: Stage, state: State) -> Heads:
        """The smoothest basis function times the identity, plus smooth noise."""
        progress, shape = state.progress, state.model.shape
        space = stage.head_space(state.model.cores, progress.feature_cut)
        if shape.arch == "tt":
            shape = Shape("tt", self._start_ranks(progress, space.sizes))
        coefficients = space.noise(shape, np.random.default_rng([self.settings.seed, 3, progress.stage]))
        if shape.arch == "tt":
            for axis, part in enumerate(coefficients):
                part *= 0.3
                part[0] += shape.identity(axis)
        return replace(Heads(shape, coefficients).normalised(), log_scale=0.0)

    def _rounded(self, stage: Stage, state: State) -> State:
        heads = heads_of(state)
        if heads.shape.arch == "tt" and self.settings.arch.rank != "auto":
            heads = heads.truncated(state.progress.ranks)
        return self._with_heads(stage, state, heads.normalised())

    def _trimmed(self, stage: Stage, state: State) -> State:
        """Without the ranks that the solution does not use, if the residual stays within tol."""
        heads = heads_of(state)
        trimmed = self._with_heads(stage, state, heads.truncated(heads.shape.ranks, self.settings.tol / 100))
        fits = stage.residual.norm(model_jets(stage.residual, trimmed.model)) <= max(
            2 * state.progress.residual, self.settings.tol / 4
        )
        return trimmed if fits else state

    @staticmethod
    def _with_heads(stage: Stage, state: State, heads: Heads) -> State:
        space = stage.head_space(state.model.cores, state.progress.feature_cut)
        return replace(state, model=space.model(heads), arrays=list(heads.coefficients))

    @staticmethod
    def _scaled_to_data(stage: Stage, model: Model) -> Model:
        """With the fixed scale at which the operated model has the data's norm."""
        residual = stage.residual
        operated = tt.apply(residual.linearised().operator, model_jets(residual, model), residual.channels)
        log_norm = tt.log_norm(operated)
        return replace(model, log_scale=model.log_scale - log_norm) if math.isfinite(log_norm) else model


def _check_lists(problem: Problem, settings: Settings) -> None:
    count = len(problem.axes)
    lists = {
        "rank": (settings.arch.rank, count - 1, "bonds"),
        "core.size": (settings.core.size, count, "axes"),
        "grid.nodes": (settings.grid.nodes, count, "axes"),
    }
    for key, (value, length, what) in lists.items():
        if isinstance(value, list) and len(value) != length:
            raise InputError(f"{key} lists {len(value)} numbers for {length} {what}; give one for each, or one for all")
