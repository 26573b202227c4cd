"""Estimate: how wrong a model is, from the error equation W·e = D - W·u in a richer space.

The space has more polynomials than the model has features, the finer grid's nodes and coefficients, and ranks of its own.
If sweeps find an e that leaves the share q of the residual, the error is ‖e‖ / (1 - q). Inverse iteration finds the
operator's least singular value σ, which tells whether the solution is unique, and bounds what e has left by residual / σ.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ttgn.adapt.strong import budget
from ttgn.adapt.strong.resolution import make_frame, richer_sizes
from ttgn.adapt.strong.stage import Stage
from ttgn.adapt.strong.steps import ROUGH_LOCAL_TOLERANCE
from ttgn.adapt.strong.work import Doubt, Review
from ttgn.forms.strong.residual import Term
from ttgn.model.basis import Basis, orthonormal_basis
from ttgn.model.heads import Heads, feasible_ranks
from ttgn.model.legendre import Legendre
from ttgn.model.model import Core, Model, Shape
from ttgn.solvers.gauss_newton.head_space import HeadSpace
from ttgn.solvers.gauss_newton.norms import residual_norm
from ttgn.tensor import train as tt
from ttgn.tensor.train import Train

# The error's rank is half the model's and two more, up to this. What a low rank misses shows in q.
MAX_ERROR_RANK = 12
# Sweeps on the error equation end once they leave this share of the residual, or gain less than this share more.
ENOUGH_CONTRACTION, LEAST_GAIN = 0.5, 0.2
MAX_SWEEPS = 4
# A richer space that leaves more of the residual than this says nothing about the error.
NO_CONTRACTION = 0.99
# Below this a residual that does not contract is roundoff or a formula's, and no sign that there is no solution.
NEGLIGIBLE_RESIDUAL = 1e-8
# From this share of u on, an error is too large for the linearised residual to tell the contraction.
LINEAR_BELOW = 1e-2
# Values of σ‖u‖. Below the first the operator counts as singular. Below the second, sweeps cannot see past their ridge.
SINGULAR, HIDDEN_FROM_SWEEPS = 1e-9, 1e-5
# Inverse iteration starts this close to the smoothest function, and goes on while a sweep lowers σ by this factor.
PROBE_NOISE, PROBE_GAIN = 0.1, 2.0
# What evaluating a model loses, relative to its norm.
EVALUATION_ROUNDOFF = 1e-14
# u counts as constant if its deviation is below this share of its norm, and below this multiple of its error.
CONSTANT_SHARE, CONSTANT_ERRORS = 1e-6, 10.0


class Correction(NamedTuple):
    heads: Heads
    contraction: float


def estimate_error(stage: Stage, model: Model, residual: float) -> Review:
    """`residual` is the model's on the finer grid."""
    space, jets = _richer_space(stage), stage.finer.jets(model)
    term, rng = stage.finer.linearised(jets), np.random.default_rng([stage.settings.seed, 4])
    solution = space.fit(jets)
    error, contraction = _correction(stage, space, term, jets, solution, residual, rng)
    corrected = tt.add(solution, error.as_train())
    # Sizes are relative to this one: norms themselves can leave the range of a float in high dimension.
    log_unit = max(tt.log_norm(corrected), -term.operator.log_scale + math.log(EVALUATION_ROUNDOFF))
    size = math.exp(tt.log_norm(error.as_train()) - log_unit)
    stability = _stability(space, term, max(log_unit, -term.operator.log_scale), rng)
    if not stability > SINGULAR:
        return Review(residual, doubt=Doubt.SINGULAR)
    if not stage.problem.is_linear and size > LINEAR_BELOW:
        contraction = residual_norm(stage.finer, tt.add(jets, space.jets(error)), stage.backend) / residual
    bound = residual / stability * math.exp(max(0.0, -term.operator.log_scale - log_unit))
    if contraction <= NO_CONTRACTION and stability > HIDDEN_FROM_SWEEPS:
        size = min(size / (1 - contraction), size + contraction * bound)
    elif contraction <= NO_CONTRACTION or residual <= NEGLIGIBLE_RESIDUAL:
        size = max(size, bound)
    else:
        return Review(residual, doubt=Doubt.NO_CONTRACTION)
    size, deviation = max(size, EVALUATION_ROUNDOFF), _deviation(space, corrected, log_unit)
    is_constant = deviation <= min(CONSTANT_SHARE, CONSTANT_ERRORS * size)
    return Review(residual, size if is_constant else size / deviation, None)


def _richer_space(stage: Stage) -> HeadSpace:
    problem, grid, sizes = (
        stage.problem,
        stage.finer.grid,
        richer_sizes(stage.problem, stage.resolution, stage.settings),
    )
    made: dict[object, tuple[Core, Basis]] = {}
    parts = []
    for index, (part, size, orders) in enumerate(zip(grid, sizes, problem.orders)):
        frame = make_frame(problem, index, normalised=True)
        key = (size, orders[-1], frame.cutoff.tobytes(), part.weights.tobytes())
        if key not in made:
            core = Core(Legendre(size), frame, {}, np.zeros((size, 0)))
            made[key] = core, orthonormal_basis(core, (part.nodes, part.weights), orders[-1])
        parts.append(made[key])
    return HeadSpace(stage.finer, [core for core, _ in parts], [basis for _, basis in parts], sizes, stage.backend)


def _correction(
    stage: Stage, space: HeadSpace, term: Term, jets: Train, solution: Train, residual: float, rng: np.random.Generator
) -> Correction:
    """Sweeps from the model's own frames, since an error is mostly the model with one factor changed."""
    ranks = [1, *(min(rank // 2 + 2, MAX_ERROR_RANK) for rank in solution.ranks[1:-1]), 1]
    while max(ranks) > 1 and not budget.sweep_fits(space.residual, term, ranks, space.sizes, stage.settings):
        ranks = [max(1, rank // 2) for rank in ranks]
    shape = Shape("tt", feasible_ranks(ranks, space.sizes))
    heads, removed = Heads.from_train(solution).truncated(shape.ranks).padded(shape.ranks), 0.0
    for _ in range(MAX_SWEEPS):
        heads, explained = space.correct(term, jets, heads, rng, ROUGH_LOCAL_TOLERANCE)
        before, removed = removed, min(1.0, max(0.0, explained / max(residual, tt.ROUNDOFF**2) ** 2))
        if removed >= 1 - ENOUGH_CONTRACTION**2 or removed < (1 + LEAST_GAIN) * before:
            break
    return Correction(heads, math.sqrt(1 - removed))


def _stability(space: HeadSpace, term: Term, log_size: float, rng: np.random.Generator) -> float:
    """The least relative residual of a product of one-dimensional functions whose log norm is `log_size`."""
    count = len(space.sizes)
    heads = space.near_smoothest(Shape("tt", (1,) * (count + 1)), PROBE_NOISE / math.sqrt(count), rng)
    stability = math.exp(space.log_image(term, heads) + log_size)
    for _ in range(MAX_SWEEPS):
        heads, before = space.weaken(term, heads, rng, ROUGH_LOCAL_TOLERANCE), stability
        stability = min(before, math.exp(space.log_image(term, heads) + log_size))
        if PROBE_GAIN * stability > before or stability <= SINGULAR:
            break
    return stability


def _deviation(space: HeadSpace, function: Train, log_unit: float) -> float:
    """The standard deviation of a train of coefficients."""
    values = space.weighted_values(Heads.from_train(function))
    one = Train([np.sqrt(part.weights)[None, :, None] for part in space.residual.grid])
    sign, log_mean = tt.log_inner(values, one)
    return math.exp(tt.log_norm(tt.add(values, replace(one, log_scale=log_mean).times(-sign))) - log_unit)
