"""How many features and nodes each axis gets, and the cores and bases that follow from it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ttgn.forms.strong.grid import AxisGrid, make_grid
from ttgn.forms.strong.problem import StrongProblem
from ttgn.forms.strong.residual import Residual
from ttgn.model.basis import FEATURE_CUT, Basis, orthonormal_basis
from ttgn.model.features import Features, Frame, cutoff_polynomial
from ttgn.model.legendre import Legendre
from ttgn.model.mlp import MLP
from ttgn.model.model import Core, Shape, random_core
from ttgn.problem.domain import LOWER, UPPER, Axis, orthonormal_polynomials
from ttgn.settings import Settings
from ttgn.tensor.marginals import Marginal, marginals
from ttgn.tensor.train import ROUNDOFF

# Hidden layers that are to be trained: tanh units can sharpen locally, which sines cannot.
TRAINED_WIDTHS = (32, 32)
# This many sines reach roundoff on slowly varying functions. Wider layers get edge units too.
SMOOTH_WIDTH = 32
ROUGH_WIDTH = 20  # Enough for five digits.
MAX_EDGE_PAIRS = 32
MAX_PARAMETER_SIZE = 48
# The share of the data's square that a first basis may miss. Refinement takes care of the rest.
FIRST_GUESS_MISSES = 1e-2


@dataclass(frozen=True)
class Resolution:
    """Per axis: the width of the network or the number of polynomials, and the number of nodes.

    On a parameter axis `sizes` counts the smoothest combinations of the features that heads may use.
    """

    sizes: tuple[int, ...]
    nodes: tuple[int, ...]


def per_axis(setting: Any, count: int) -> tuple[int, ...] | None:
    return None if setting == "auto" else tuple(setting) if isinstance(setting, list) else (setting,) * count


def make_residual(problem: StrongProblem, nodes: Sequence[int], settings: Settings, check: bool = False) -> Residual:
    """The residual on the training grid, or on the finer Gauss grid that checks it."""
    seed = settings.seed if settings.grid.name == "random" and not check else None
    if check:
        nodes = [count + max(2, count // 3) for count in nodes]
    tolerance = settings.tol / 20 if settings.coefficient_tol == "auto" else settings.coefficient_tol
    return Residual(problem, make_grid(problem, nodes, seed), settings.scaling, max(tolerance, ROUNDOFF))


def features_for(axis: Axis, size: int, settings: Settings) -> Features:
    core = settings.core
    if core.name == "legendre":
        return Legendre(size)
    activation = core.activation
    if activation == "auto":
        activation = "tanh" if settings.trains_all_weights else "sin"
    if core.widths != "auto":
        return MLP(tuple(core.widths), activation, core.init)
    if axis.kind == "parameter":
        size = 16 * math.ceil((2 * size + 16) / 16)
    if activation != "sin":
        return MLP((size, size), activation, core.init)
    plain = axis.kind == "parameter" or size <= SMOOTH_WIDTH or core.init != "spread" or settings.trains_all_weights
    return MLP((size,), activation, core.init, 0 if plain else 2 * min(size // 8, MAX_EDGE_PAIRS))


def make_core(problem: StrongProblem, index: int, features: Features, shape: Shape, settings: Settings) -> Core:
    axis = problem.axes[index]
    normalised = settings.core.normalise_input or isinstance(features, Legendre)
    frame = Frame(
        np.array([0.0, 1.0] if normalised else [axis.centre, axis.half_width]),
        cutoff_polynomial(*((index, side) in problem.hard_faces for side in (LOWER, UPPER))),
    )
    return random_core(features, frame, shape, index, np.random.default_rng([settings.seed, 0, index]))


def make_basis(
    problem: StrongProblem, index: int, core: Core, resolution: Resolution, cut: float = FEATURE_CUT
) -> Basis:
    axis = problem.axes[index]
    nodes, weights = axis.gauss(max(resolution.nodes[index], 3 * core.features.count // 2 + 8))
    targets = orthonormal_polynomials(nodes, weights, resolution.sizes[index]) if axis.kind == "parameter" else None
    return orthonormal_basis(core, (nodes, weights), problem.orders[index][-1], targets, cut)


def basis_limits(problem: StrongProblem, features: Sequence[Features], resolution: Resolution) -> list[int]:
    """Upper bounds on the bases' sizes that no seed changes, so that all seeds share their compiled code."""
    return [
        min(size, family.count) if axis.kind == "parameter" else family.count
        for axis, family, size in zip(problem.axes, features, resolution.sizes)
    ]


def nodes_for(axis: Axis, size: int, settings: Settings) -> int:
    features = features_for(axis, size, settings)
    if axis.kind == "parameter":
        count = max(size + 3, 16) if settings.trains_all_weights else size + 3
    elif isinstance(features, MLP) and features.activation == "tanh":
        count = 2 * max(features.count, size)
    else:
        count = 5 * max(features.count, size) // 4 + 6
    # Random nodes leave gaps, in which a head is free to oscillate.
    return count if settings.grid.name == "gauss" else 8 * count


def resolution_for(problem: StrongProblem, sizes: Sequence[int], settings: Settings) -> Resolution:
    nodes = per_axis(settings.grid.nodes, len(sizes))
    return Resolution(
        tuple(sizes), nodes or tuple(nodes_for(a, size, settings) for a, size in zip(problem.axes, sizes))
    )


def size_limit(axis: Axis, settings: Settings) -> int:
    return min(MAX_PARAMETER_SIZE, settings.core.max_size) if axis.kind == "parameter" else settings.core.max_size


def degree_energies(marginal: Marginal, grid: AxisGrid) -> np.ndarray:
    """How much of a train's square each polynomial degree holds, along one axis."""
    count = len(grid.nodes)
    polynomials = orthonormal_polynomials(grid.nodes, grid.weights, count)
    return np.maximum((polynomials * (marginal[:count, :count] @ polynomials)).sum(axis=0), 0)


def first_resolution(problem: StrongProblem, settings: Settings) -> tuple[Resolution, Residual]:
    """Sizes from the digits asked for and from how fast the data vary. Also returns the training residual."""
    fixed = per_axis(settings.core.size, len(problem.axes))
    smooth = ROUGH_WIDTH if settings.tol > 1e-5 else SMOOTH_WIDTH
    sizes = fixed or [
        min(3 if axis.kind == "parameter" else smooth, size_limit(axis, settings)) for axis in problem.axes
    ]
    resolution = resolution_for(problem, sizes, settings)
    residual = make_residual(problem, resolution.nodes, settings)
    while not fixed and settings.grid.nodes == "auto":
        on_gauss = replace(settings, grid=replace(settings.grid, name="gauss"))
        probe = (
            residual
            if settings.grid.name == "gauss"
            else make_residual(problem, resolution_for(problem, sizes, on_gauss).nodes, on_gauss)
        )
        wanted = list(map(max, sizes, _sizes_for_data(probe, settings)))
        if wanted == sizes or resolution_for(problem, wanted, settings).nodes == resolution.nodes:
            return resolution_for(problem, wanted, settings), residual
        sizes, resolution = wanted, resolution_for(problem, wanted, settings)
        residual = make_residual(problem, resolution.nodes, settings)
    return resolution, residual


def _sizes_for_data(residual: Residual, settings: Settings) -> list[int]:
    sizes, term = [], residual.linearised()
    has_parameters = residual.problem.axes[-1].kind == "parameter"
    of_operator = marginals(term.operator)[0] if has_parameters else []
    for index, (axis, grid, marginal) in enumerate(zip(residual.problem.axes, residual.grid, marginals(term.data)[0])):
        energies = degree_energies(marginal, grid)
        if axis.kind == "parameter":
            energies += degree_energies(of_operator[index], grid)
            size = _degrees_needed(energies, max(settings.tol / 10, 1e-7) ** 2)
        else:
            size = _degrees_needed(energies, FIRST_GUESS_MISSES * max(energies.sum(), 1e-12))
            size = 0 if size <= 8 else 8 * math.ceil((1.3 * size + 12) / 8)
        sizes.append(min(size, size_limit(axis, settings)))
    return sizes


def _degrees_needed(energies: np.ndarray, missed: float) -> int:
    return int((np.cumsum(energies[::-1]) > missed).sum())
