"""The end of a stage: measure on the finer grid, and decide whether and how to go on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ttgn.adapt.strong import refinement
from ttgn.adapt.strong.budget import Estimate
from ttgn.adapt.strong.resolution import TRAINED_WIDTHS, Resolution, basis_limits, features_for
from ttgn.adapt.strong.stage import Stage
from ttgn.adapt.strong.state import State
from ttgn.adapt.strong.steps import heads_of
from ttgn.model.features import Features
from ttgn.model.heads import feasible_ranks
from ttgn.model.mlp import MLP
from ttgn.model.model import Shape
from ttgn.solvers.gauss_newton.weight_space import model_jets

# A stage that leaves more than this share of the best residual so far has gained nothing.
NO_GAIN = 0.7
# Within this factor of tol a run is near its goal, and recovering is not worth its price.
NEAR = 100.0
# Above this residual a wave may just be unresolved, and then gains nothing until it is resolved.
UNRESOLVED = 1e-3
# Sweeps dearer than this are spent only if the gains so far promise tol within a few stages.
DEAR_FLOPS = 6e10
STAGES_IN_REACH = 3
# Steps on all weights rarely get below this residual.
HIDDEN_LAYERS_ABOVE = 1e-5
MAX_STAGES = 16
MAX_RESTARTS = {"tt": 1, "cp": 4}


@dataclass(frozen=True)
class Plan:
    """The next stage, and why."""

    resolution: Resolution
    ranks: tuple[int, ...]
    features: Sequence[Features]
    reason: str
    recovery: str | None = None  # "restart" or "hidden"
    redrawn: tuple[int, ...] = ()  # The axes whose networks start afresh.


@dataclass(frozen=True)
class Verdict:
    """The state with the review entered in it, and the next stage if the run goes on."""

    state: State
    plan: Plan | None = None


def review(stage: Stage, state: State) -> Verdict:
    settings, progress = stage.settings, state.progress
    jets = model_jets(stage.check, state.model)
    residual, spread = stage.check.measure(jets, with_marginals=progress.residual > settings.tol)
    if residual <= min(progress.reviews, default=math.inf):
        state, progress = (
            replace(state, best=state.model),
            replace(progress, best_sizes=progress.sizes, best_nodes=progress.nodes),
        )
    state = replace(state, progress=replace(progress, reviews=[*progress.reviews, residual]))
    if residual <= settings.tol:
        return _finished(state, "converged", [])
    if not settings.adapt or settings.optimizer.name == "adam":
        return _finished(state, "stalled", [])
    sizes = basis_limits(stage.problem, [core.features for core in state.model.cores], stage.resolution)
    shares = refinement.unresolved_shares(stage.check, spread or stage.check.measure(jets)[1], sizes)
    growth = refinement.wanted_growth(stage.problem, shares, stage.resolution.sizes, residual, settings.tol)
    ambition = refinement.ambition_for(residual, settings.tol)
    obstacle: str | None = "neither more features nor more rank is called for"
    for share in (1, 0.5, 0.25):
        plan = _refinement(stage, state, growth, float(shares.sum()), share * ambition)
        if plan is None:
            break
        needs = stage.estimate(
            state.model,
            Shape(settings.arch.name, plan.ranks),
            plan.features,
            settings.trains_all_weights,
            plan.resolution,
        )
        obstacle = _obstacle(stage, state, plan, needs)
        if needs.gigabytes <= settings.memory_gb:
            break
    if obstacle is None:
        return Verdict(state, plan)
    if min(state.progress.reviews) > NEAR * settings.tol and len(state.progress.reviews) < MAX_STAGES:
        plan = _recovery(stage, state, list(growth) if shares.sum() > 0.5 else [])
        if plan is not None:
            return Verdict(state, plan)
    return _finished(state, "stalled", [f"stopped: {obstacle}"])


def _finished(state: State, status: str, notes: list[str]) -> Verdict:
    return Verdict(replace(state, progress=replace(state.progress, status=status, notes=state.progress.notes + notes)))


def _refinement(
    stage: Stage, state: State, growth: dict[int, float], unresolved_share: float, ambition: float
) -> Plan | None:
    settings, progress, problem = stage.settings, state.progress, stage.problem
    residual = progress.reviews[-1]
    aliased = residual > refinement.ALIASING * progress.residual
    # New features would replace the trained ones.
    growth = {} if "hidden" in progress.recoveries else {axis: ambition * more for axis, more in growth.items()}
    resolution = refinement.refined(problem, stage.resolution, growth, aliased, settings)
    features = [
        core.features if new == old else features_for(axis, new, settings)
        for axis, core, new, old in zip(problem.axes, state.model.cores, resolution.sizes, progress.sizes)
    ]
    ranks, changes = tuple(progress.ranks), []
    if settings.arch.rank == "auto" and not settings.trains_all_weights:
        # The singular values of an unresolved solution are noise.
        grow = unresolved_share < (0.95 if resolution.sizes == stage.resolution.sizes else 0.8)
        operator = stage.residual.linearised().operator
        stiffness = stage.head_space(state.model.cores, progress.feature_cut).stiffness
        wanted = refinement.adapted_ranks(
            heads_of(state).spectra(stiffness), operator.ranks, residual, settings.tol, grow * ambition
        )
        wanted = [min(rank, settings.arch.max_rank) for rank in wanted]
        ranks = feasible_ranks(wanted, basis_limits(problem, features, resolution))
        if any(new > old for new, old in zip(ranks, progress.ranks)):
            changes.append(f"ranks up to {max(ranks)}")
    for what, new, old in (
        ("features", resolution.sizes, progress.sizes),
        ("nodes", resolution.nodes, progress.nodes),
    ):
        grown = [f"{axis.name}: {a}" for axis, a, b in zip(problem.axes, new, old) if a > b]
        if grown and (what == "features" or aliased):
            changes.append(f"more {what} ({', '.join(grown[:4])}{', ...' if len(grown) > 4 else ''})")
    return Plan(resolution, ranks, features, ", ".join(changes)) if changes else None


def _obstacle(stage: Stage, state: State, plan: Plan, needs: Estimate) -> str | None:
    """Why the planned stage should not be run, if so."""
    settings, reviews = stage.settings, state.progress.reviews
    if needs.gigabytes > settings.memory_gb:
        return f"the next refinement needs {needs.gigabytes:.3g} GB, past memory_gb={settings.memory_gb:g}"
    best, misses = min(reviews), 0
    while misses + 1 < len(reviews) and reviews[-1 - misses] > NO_GAIN * min(reviews[: -1 - misses]):
        misses += 1
    unresolved = best > UNRESOLVED and plan.resolution.sizes != stage.resolution.sizes
    patience = 1 if best <= NEAR * settings.tol and best < 1e-6 else 6 if unresolved else 2
    if misses >= patience or len(reviews) >= MAX_STAGES:
        return "refining no longer lowers the residual"
    gain = min(reviews[:-1], default=math.inf) / reviews[-1]
    # Small gains stage after stage are the mark of a singularity, which no resolution will finish.
    algebraic = len(reviews) > 3 and all(1.2 < old / new < 10 for old, new in zip(reviews[-4:], reviews[-3:]))
    if needs.sweep_flops > DEAR_FLOPS / (12 if algebraic else 1) and best > settings.tol * gain**STAGES_IN_REACH:
        return "the residual falls too slowly to reach tol at a fair cost"
    return None


def _recovery(stage: Stage, state: State, axes: list[int]) -> Plan | None:
    """Let the hidden layers move if `axes` lack resolution, or else start again from enriched ranks."""
    settings, progress = stage.settings, state.progress
    features, ranks = [core.features for core in state.model.cores], tuple(progress.ranks)
    axes = [index for index in axes if stage.problem.axes[index].kind != "parameter"]
    if settings.trains_all_weights:
        return None
    if (
        axes
        and min(progress.reviews) > HIDDEN_LAYERS_ABOVE
        and settings.core.name == "mlp"
        and settings.optimizer.weights == "auto"
        and "hidden" not in progress.recoveries
    ):
        for index in axes:
            widths = TRAINED_WIDTHS if settings.core.widths == "auto" else tuple(settings.core.widths)
            features[index] = MLP(widths, "tanh" if settings.core.activation == "auto" else settings.core.activation)
        if settings.arch.rank == "auto":
            ranks = heads_of(state).truncated(ranks, progress.reviews[-1] / 10).shape.ranks
        needs = stage.estimate(state.model, Shape(settings.arch.name, ranks), features, all_weights=True)
        if needs.step_flops <= DEAR_FLOPS / 3 and needs.gigabytes <= settings.memory_gb:
            return Plan(stage.resolution, ranks, features, "letting the hidden layers move", "hidden", tuple(axes))
        return None
    if settings.arch.rank != "auto" and progress.recoveries.count("restart") < MAX_RESTARTS[settings.arch.name]:
        how = "enriching the ranks and rounding" if settings.arch.name == "tt" else "redrawing the weakest summands"
        return Plan(stage.resolution, ranks, features, how, "restart")
    return None
