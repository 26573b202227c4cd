"""How a phase or a stage begins. Each function takes the stage that the new state belongs to."""

import math
from dataclasses import replace

import numpy as np

from ttgn.adapt.strong.resolution import make_core
from ttgn.adapt.strong.review import NEAR, Plan
from ttgn.adapt.strong.stage import Stage
from ttgn.adapt.strong.state import Progress, State
from ttgn.adapt.strong.steps import SWEEP_GOAL, heads_of
from ttgn.model.basis import FEATURE_CUT
from ttgn.model.heads import Heads, feasible_ranks
from ttgn.model.model import Model, Shape
from ttgn.solvers.gauss_newton.head_space import VISIBLE_RESIDUAL
from ttgn.solvers.gauss_newton.weight_space import model_jets
from ttgn.tensor import train as tt

# Sweeps at a rank this much higher do not get stuck on a lower-rank solution.
EXTRA_RANK = 2
# Before hidden layers move, heads use only strong features: large cancelling weights would make the steps crawl.
MODEST_HEAD_CUT = 1e-4
# A sweep that leaves this share of the residual has found the best that the stage can give.
SETTLED = 0.998
HEAD_DAMPING_FLOOR = 1e-11
SOLVERS = {
    "start": "block Gauss-Newton sweeps",
    "sweeps": "block Gauss-Newton sweeps",
    "head": "global Gauss-Newton steps on the heads",
    "weights": "global Gauss-Newton steps on all weights",
    "adam": "Adam",
}


def begin_run(stage: Stage, state: State) -> State:
    """From a state with random cores."""
    settings = stage.settings
    if settings.trains_all_weights and not settings.starts_by_sweeps:
        state = replace(state, model=_scaled_to_data(stage, state.model))
        return enter(stage, state, "adam" if settings.optimizer.name == "adam" else "weights")
    heads = _random_heads(stage, state)
    if not settings.starts_by_sweeps:
        scaled = _scaled_to_data(stage, _with_heads(stage, state, heads).model)
        return after_start(stage, _with_heads(stage, state, replace(heads, log_scale=scaled.log_scale)))
    if stage.residual.linearised().operator.log_scale == -math.inf:  # Nothing is linear in u.
        return enter(stage, _with_heads(stage, state, heads), "start")
    # Sweeps need directions but no size, and zero is the right place to linearise first.
    return _with_heads(
        stage, state, replace(heads, coefficients=[*heads.coefficients[:-1], 0 * heads.coefficients[-1]])
    )


def begin_stage(stage: Stage, state: State, plan: Plan) -> State:
    """Carry the model over to the plan's features and ranks."""
    old, source = state.progress, state.model
    progress = replace(
        old,
        sizes=list(plan.resolution.sizes),
        nodes=list(plan.resolution.nodes),
        ranks=list(plan.ranks),
        stage=old.stage + 1,
        moving_hidden_layers=bool(plan.redrawn),
        feature_cut=MODEST_HEAD_CUT if plan.redrawn else old.feature_cut,
        recoveries=old.recoveries + ([plan.recovery] if plan.recovery else []),
        notes=[*old.notes, f"step {old.step}, residual {old.reviews[-1]:.1e}: {plan.reason}"],
    )
    if stage.settings.trains_all_weights:
        return enter(stage, replace(state, progress=progress), "weights")
    cores = [
        core if core.features == features else make_core(stage.problem, index, features, source.shape, stage.settings)
        for index, (core, features) in enumerate(zip(source.cores, plan.features))
    ]
    progress = replace(progress, phase="start", phase_steps=0, phase_over=False, residuals=[old.reviews[-1]])
    state = replace(state, progress=progress, model=replace(source, cores=cores))
    heads = stage.head_space(cores, progress.feature_cut).project(source).normalised()
    if heads.shape.arch == "tt":
        ranks = plan.ranks if plan.redrawn else _start_ranks(stage, progress, heads.sizes)
        heads = heads.truncated(plan.ranks).padded(ranks)
    elif plan.recovery == "restart":
        heads = heads.with_weak_summands_from(_random_heads(stage, state))
    state = _with_heads(stage, state, heads)
    return enter(stage, _with_fresh_networks(stage, state, plan.redrawn), "weights") if plan.redrawn else state


def after_start(stage: Stage, state: State) -> State:
    """Choose between global steps and more sweeps."""
    settings, residuals = stage.settings, state.progress.residuals
    if settings.trains_all_weights:
        return enter(stage, replace(state, arrays=[]), "weights")
    needs = stage.estimate(state.model, state.model.shape, [core.features for core in state.model.cores], False)
    is_free = (
        settings.arch.rank == "auto" and settings.optimizer.strategy == "auto" and settings.optimizer.solver != "dense"
    )
    settled = is_free and len(residuals) > 2 and residuals[-1] > SETTLED * residuals[-2] > VISIBLE_RESIDUAL
    # Global steps pay for their compilation through quadratic convergence, so only if digits are missing.
    few_digits = is_free and settings.tol >= 1e-4 and residuals[-1] <= NEAR * settings.tol
    if needs.is_global and not settled and not few_digits:
        return enter(stage, state, "head")
    state = enter(stage, state, "sweeps")
    is_over = settled or state.progress.residual <= SWEEP_GOAL * settings.tol
    return replace(state, progress=replace(state.progress, phase_over=is_over))


def after_moving_hidden_layers(stage: Stage, state: State) -> State:
    """Polish the heads on the new features."""
    state = replace(state, progress=replace(state.progress, moving_hidden_layers=False, feature_cut=FEATURE_CUT))
    heads = stage.head_space(state.model.cores, FEATURE_CUT).project(state.model)
    return enter(stage, _with_heads(stage, state, heads.normalised()), "head")


def enter(stage: Stage, state: State, phase: str) -> State:
    old = state.progress
    unrounded = old.phase == "start" and phase == "sweeps" and stage.settings.arch.rank == "auto"
    is_known = unrounded and old.step > 0 and old.residual > VISIBLE_RESIDUAL
    progress = replace(
        old,
        phase=phase,
        phase_steps=0,
        phase_over=False,
        residuals=[old.residual if is_known else _residual(stage, state.model)],
        damping_factor=Progress.damping_factor,
        damping_floor=HEAD_DAMPING_FLOOR if phase == "head" else 0.0,
        notes=old.notes if solver_of(old) == SOLVERS[phase] else [*old.notes, f"solver: {SOLVERS[phase]}"],
    )
    return replace(state, progress=progress)


def solver_of(progress: Progress) -> str | None:
    """The solver that the notes last announced."""
    announced = [note.removeprefix("solver: ") for note in progress.notes if note.startswith("solver: ")]
    return announced[-1] if announced else None


def rounded(stage: Stage, state: State) -> State:
    """At the stage's own ranks."""
    heads = heads_of(state)
    if heads.shape.arch == "tt" and stage.settings.arch.rank != "auto":
        heads = heads.truncated(state.progress.ranks)
    return _with_heads(stage, state, heads.normalised())


def trimmed(stage: Stage, state: State) -> State:
    """Without the automatic ranks that an accurate solution does not use, if the residual stays within tol."""
    tol, progress = stage.settings.tol, state.progress
    on_heads = progress.phase in ("head", "sweeps")
    if not on_heads or stage.settings.arch.rank != "auto" or progress.residual > min(tol, VISIBLE_RESIDUAL):
        return state
    smaller = _with_heads(stage, state, heads_of(state).truncated(state.model.shape.ranks, tol / 100))
    return smaller if _residual(stage, smaller.model) <= max(2 * progress.residual, tol / 4) else state


def _residual(stage: Stage, model: Model) -> float:
    return stage.residual.norm(model_jets(stage.residual, model))


def _with_heads(stage: Stage, state: State, heads: Heads) -> State:
    space = stage.head_space(state.model.cores, state.progress.feature_cut)
    return replace(state, model=space.model(heads), arrays=list(heads.coefficients))


def _with_fresh_networks(stage: Stage, state: State, axes: tuple[int, ...]) -> State:
    """Hidden layers find a sharp feature much sooner from small random weights than from a failed fit."""
    model = state.model
    cores = [
        make_core(stage.problem, index, core.features, model.shape, stage.settings) if index in axes else core
        for index, core in enumerate(model.cores)
    ]
    return replace(state, model=_scaled_to_data(stage, replace(model, cores=cores)), arrays=[])


def _start_ranks(stage: Stage, progress: Progress, sizes: list[int]) -> tuple[int, ...]:
    raised = stage.settings.arch.rank != "auto" and (stage.settings.starts_by_sweeps or progress.stage > 0)
    return feasible_ranks([1, *(rank + EXTRA_RANK * raised for rank in progress.ranks[1:-1]), 1], sizes)


def _random_heads(stage: Stage, state: State) -> Heads:
    """Smooth noise; for TT, added to the smoothest basis function times the identity."""
    progress, shape = state.progress, state.model.shape
    space = stage.head_space(state.model.cores, progress.feature_cut)
    if shape.arch == "tt":
        shape = Shape("tt", _start_ranks(stage, progress, space.sizes))
    coefficients = space.noise(shape, np.random.default_rng([stage.settings.seed, 3, progress.stage]))
    if shape.arch == "tt":
        for axis, part in enumerate(coefficients):
            part *= 0.3
            part[0] += shape.identity(axis)
    return replace(Heads(shape, coefficients).normalised(), log_scale=0.0)


def _scaled_to_data(stage: Stage, model: Model) -> Model:
    """With the fixed scale at which the operated model has the data's norm."""
    residual = stage.residual
    log_norm = tt.log_norm(tt.apply(residual.linearised().operator, model_jets(residual, model), residual.channels))
    return replace(model, log_scale=model.log_scale - log_norm) if math.isfinite(log_norm) else model
