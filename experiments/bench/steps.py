"""One step of preset=paper under each linear solver, and what a step spends its time on."""

import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from experiments.bench.harness import TARGET_HEADER, Rows, history, target
from ttgn.analysis.errors import ErrorMeter
from ttgn.optim import networks, system
from ttgn.optim.state import State
from ttgn.optim.step_control import logarithmic_search
from ttgn.optim.trainer import Trainer
from ttgn.optim.weight_space import WeightSpace, factor_kernels
from ttgn.problem.definition import read_problem
from ttgn.run.api import make_config
from ttgn.run.runtime import numerics
from ttgn.tensor.compiled import compile_seconds, compiled

PAPER_AFFINE_ERROR = 9e-6
# The solvers are compared after this many steps, when the error is near 1e-4 and the system at its hardest.
WARM_UP_STEPS = 40


def timed(action: Callable[[], Any]) -> tuple[Any, float]:
    """The result, and the seconds taken besides compiling."""
    start, compiling = time.perf_counter(), compile_seconds()
    result = jax.block_until_ready(action())
    return result, time.perf_counter() - start - (compile_seconds() - compiling)


@compiled
def _energy(blocks: Any, stacks: Any, weights: Any, change: Any) -> jax.Array:
    outputs, moved = jax.jvp(lambda w: networks.outputs(stacks, w), (weights,), (change,))
    return system.dot(moved, system.apply_gram(system.sites(blocks, outputs), moved))


def _step(space: WeightSpace, state: State, damping: float) -> tuple[Any, dict[str, float]]:
    """The direction in the shape of a model, and the seconds of each phase."""
    weights, stacking = timed(lambda: space.weights(state.model))
    direction, solving = timed(lambda: space.direction(weights, damping, state.progress.damping_floor * space.strict))
    line = space.line_along(state.model, weights, direction)
    _, searching = timed(lambda: logarithmic_search(line.loss_at, state.progress.residual**2 / 2, line.slope))
    phases = {"stacking": stacking, "system and solve": solving, "line search": searching}
    if space.solver == "reduced":
        phases["tangent kernels"] = timed(lambda: factor_kernels(space.stacks, weights))[1]
        phases["system and solve"] -= phases["tangent kernels"]
    return networks.with_weights(space.layout, state.model, direction.change), phases


def paper_step() -> Rows:
    yield TARGET_HEADER
    for name in ("darcy_quadratic", "darcy_affine"):
        config = make_config(problem=name, preset="paper")
        problem, exact = read_problem(config.definition)
        assert exact is not None
        with numerics():
            trainer, meter = Trainer(problem, config), ErrorMeter(problem.axes, exact, config.error_points)
            state = trainer.initial_state()
            while state.progress.step < WARM_UP_STEPS and (meter(state.model)[1] or 0) > PAPER_AFFINE_ERROR:
                state = trainer.advance(state)
            stage = trainer.stage(state)
            damping, space = (
                config.optimizer.damping * stage.residual.relative_loss_factor,
                stage.weight_space(state.model),
            )
            ours, phases = min((_step(space, state, damping) for _ in range(3)), key=lambda r: sum(r[1].values()))
        with numerics(all_blas_threads=True):
            theirs, dense_phases = _step(WeightSpace(stage.residual, state.model, "dense"), state, damping)
            first, second = (networks.stack_weights(space.layout, change) for change in (ours, theirs))
            arguments = space.blocks, space.stacks, space.weights(state.model)
            gap = float(
                np.sqrt(
                    abs(_energy(*arguments, jax.tree.map(np.subtract, first, second))) / _energy(*arguments, second)
                )
            )
        fast, slow = sum(phases.values()), sum(dense_phases.values())
        yield target(
            f"{name}: one step, reduced against dense",
            f"{fast:.2f} s against {slow:.1f} s: {slow / fast:.0f}×",
            "≥ 15×",
            slow >= 15 * fast,
        )
        yield target(f"{name}: their difference in the Gauss-Newton norm", f"{gap:.1e}", "≤ 1e-5", gap <= 1e-5)
        yield [f"{name}: shares of a reduced step", ", ".join(f"{k} {v / fast:.0%}" for k, v in phases.items()), "", ""]
    default = history("problem=darcy_affine")
    seconds = default["seconds"][default["error_h1"] <= PAPER_AFFINE_ERROR].iloc[0]
    # Both solvers take the same steps, so the dense one needs at least as many as were taken above.
    bound = state.progress.step * slow
    measured = f"{seconds:.1f} s against at least {state.progress.step} × {slow:.1f} s: ≥ {bound / seconds:.0f}×"
    yield target(
        "darcy_affine: time to the paper's error, defaults against dense", measured, "≥ 100×", bound >= 100 * seconds
    )
