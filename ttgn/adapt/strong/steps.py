"""One step of each phase, and when a phase is over."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ttgn.adapt.strong.stage import Stage
from ttgn.adapt.strong.state import Progress, State
from ttgn.errors import RunError
from ttgn.model.heads import Heads
from ttgn.settings import Settings
from ttgn.solvers.adam import adam_steps
from ttgn.solvers.gauss_newton.head_space import VISIBLE_RESIDUAL
from ttgn.solvers.gauss_newton.step import Damping, Line, Point, damped_step

REMEMBERED_RESIDUALS = 32
MAX_START_SWEEPS = {"tt": 12, "cp": 60}
MAX_RECOVERY_STEPS = 200
# How much of a sweep to take on a nonlinear problem: the first share that lowers the residual.
BLENDS = (1.0, 0.5, 0.25, *(0.1 * 3.0**-k for k in range(20)))
SWEEP_GOAL = 0.9  # Of tol, which leaves room for the finer grid.
GAUGE_FLOOR = 1e-12


def heads_of(state: State) -> Heads:
    return Heads(state.model.shape, state.arrays, state.model.log_scale)


def take_step(stage: Stage, state: State) -> State:
    step = {
        "start": _sweep,
        "sweeps": _sweep,
        "head": _head_step,
        "weights": _weight_step,
        "adam": _adam_chunk,
    }
    state, residual, count = step[state.progress.phase](stage, state)
    progress = state.progress
    if not math.isfinite(residual):
        remedy = "lower optimizer.learning_rate" if progress.phase == "adam" else "check the problem's scaling"
        raise RunError(f"the loss is not finite at step {progress.step + count}; {remedy}")
    progress = replace(
        progress,
        step=progress.step + count,
        last_kind=progress.phase,
        phase_steps=progress.phase_steps + count,
        residuals=[*progress.residuals[-REMEMBERED_RESIDUALS:], residual],
    )
    return replace(
        state,
        progress=replace(progress, phase_over=progress.phase_over or _is_over(progress, stage.settings)),
    )


def _sweep(stage: Stage, state: State) -> tuple[State, float, int]:
    progress, heads = state.progress, heads_of(state)
    space = stage.head_space(state.model.cores, progress.feature_cut)
    # The next sweep corrects every core again, so rough local solves do, unless many digits are to come.
    tolerance = 1e-1 if stage.settings.tol >= 1e-4 else 1e-2
    swept, residual = space.sweep(heads, np.random.default_rng([stage.settings.seed, 2, progress.step]), tolerance)
    if not stage.problem.is_linear:
        # The sweep has solved the linearised problem, which may overshoot.
        for share in BLENDS:
            blend = swept if share == 1 else heads.toward(swept, share)
            residual = stage.residual.norm(space.jets(blend))
            if residual < progress.residual:
                break
        swept = blend
    elif residual <= VISIBLE_RESIDUAL and (progress.phase == "sweeps" or progress.phase_steps == 0):
        # Any other sweep that gets this far ends the start, and is measured after rounding.
        residual = stage.residual.norm(space.jets(swept))
    return replace(state, model=space.model(swept), arrays=list(swept.coefficients)), residual, 1


def _damped(
    stage: Stage, state: State, line_for: Callable[[float, float], Line[Point]]
) -> tuple[Point | None, State, float]:
    progress = state.progress
    point, loss, damping = damped_step(
        line_for,
        progress.residual**2 / 2,
        Damping(progress.damping_factor, progress.damping_floor),
        stage.settings.optimizer,
        stage.residual.relative_loss_factor,
    )
    progress = replace(progress, damping_factor=damping.factor, damping_floor=damping.floor, phase_over=point is None)
    return point, replace(state, progress=progress), math.sqrt(2 * loss)


def _head_step(stage: Stage, state: State) -> tuple[State, float, int]:
    heads, solver = heads_of(state), stage.settings.optimizer.solver
    space = stage.head_space(state.model.cores, state.progress.feature_cut)
    # Roundoff in the gradient moves the gauge by 1e-16 / floor, and the square of that spoils the step.
    # A lone core has no gauge, and the floor would only slow it down.
    least = GAUGE_FLOOR / math.sqrt(max(state.progress.residual, 1e-14)) if len(heads.coefficients) > 1 else 0.0
    moved, state, residual = _damped(
        stage, state, lambda damping, floor: space.line(heads, solver, damping, max(floor, least))
    )
    if moved is not None:
        moved = moved.normalised().rescaled(heads.log_scale)
        state = replace(state, model=space.model(moved), arrays=list(moved.coefficients))
    return state, residual, 1


def _weight_step(stage: Stage, state: State) -> tuple[State, float, int]:
    model = state.model
    space = stage.weight_space(model)
    moved, state, residual = _damped(stage, state, lambda damping, floor: space.line(model, damping, floor))
    return replace(state, model=moved or model), residual, 1


def _adam_chunk(stage: Stage, state: State) -> tuple[State, float, int]:
    settings, step = stage.settings, state.progress.step
    count = min(settings.optimizer.chunk - step % settings.optimizer.chunk, settings.steps - step)
    model, moments, loss = adam_steps(
        stage.weight_space(state.model), state.model, state.arrays, count, settings.optimizer
    )
    return replace(state, model=model, arrays=moments), math.sqrt(2 * loss), count


def _is_over(progress: Progress, settings: Settings) -> bool:
    residuals, steps, tol = progress.residuals, progress.phase_steps, settings.tol

    def plateau(window: int, ratio: float) -> bool:
        """Whether the last so many steps together have left more than this share of the residual."""
        return steps >= window and residuals[-1] > ratio * residuals[-1 - window]

    is_cp = settings.arch.name == "cp"
    match progress.phase:
        case "start":
            # Sweeps are far cheaper than global steps, and those are at their best close to the solution.
            far = progress.residual > 1e3 * tol
            slow = plateau(5, 0.98) if is_cp else plateau(2, 0.6) if far else plateau(1, 0.3)
            small = progress.residual <= max(VISIBLE_RESIDUAL, tol / 10)
            return steps >= 2 and (slow or small or steps >= MAX_START_SWEEPS[settings.arch.name])
        case "sweeps":
            # A plateau well above the goal need not be reached exactly: the ranks will grow anyway.
            hopeless = progress.residual > max(1.5 * tol, 1e-4) and plateau(1, 0.8)
            return progress.residual <= SWEEP_GOAL * tol or plateau(1, 0.97) or (hopeless and not is_cp)
        case "head":
            # Going a digit past the goal costs one step, and leaves room for the finer grid.
            patient = is_cp or (settings.optimizer.start == "random" and progress.stage == 0)
            return progress.residual <= tol / 10 or (plateau(10, 0.98) if patient else plateau(2, 0.85))
        case "weights" if progress.moving_hidden_layers:
            return progress.residual <= tol / 2 or plateau(20, 0.7) or steps >= MAX_RECOVERY_STEPS
        case "weights":
            return progress.residual <= tol / 2 or (settings.adapt and plateau(30, 0.98))
    return progress.residual <= tol / 2
