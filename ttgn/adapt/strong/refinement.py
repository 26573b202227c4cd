"""What holds a run back, read from its residual and its singular values: features, nodes or ranks."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from ttgn.adapt.strong.resolution import Resolution, degree_energies, nodes_for, size_limit
from ttgn.forms.strong.problem import StrongProblem
from ttgn.forms.strong.residual import Residual
from ttgn.settings import Settings
from ttgn.tensor.marginals import Marginal

# A finer grid that sees this many times the training residual shows that the nodes are too few.
ALIASING = 2.0
# The most that a stage adds, as a multiple of what there is.
SIZE_GROWTH = 0.6
RANK_GROWTH = 1.75
# What a parameter's basis misses goes into the error undamped, and gathers at the ends of its range.
PARAMETER_MARGIN = 30
GAIN_PER_DEGREE = 3


def unresolved_shares(check: Residual, spread: Sequence[Marginal], sizes: Sequence[int]) -> np.ndarray:
    """For each axis, the share of the squared residual at degrees beyond the reach of its basis."""
    shares = []
    for axis, grid, marginal, size in zip(check.problem.axes, check.grid, spread, sizes):
        reach = size if axis.kind == "parameter" else int(0.6 * size)
        shares.append(degree_energies(marginal, grid)[reach:].sum())
    return np.array(shares)


def wanted_growth(
    problem: StrongProblem, shares: np.ndarray, sizes: Sequence[int], residual: float, tol: float
) -> dict[int, float]:
    """The axes to refine for the next stage to gain a digit or reach `tol`, each with the features that it lacks."""
    goal = max(tol / residual, 0.1)
    allowed = max(goal**2 / (4 * len(shares)), 0.02 * shares.max() / math.sqrt(len(shares)))
    growth = {}
    for index, (axis, share, size) in enumerate(zip(problem.axes, shares, sizes)):
        if axis.kind != "parameter" and share > allowed:
            growth[index] = SIZE_GROWTH * size
        elif axis.kind == "parameter" and (excess := math.sqrt(share) * PARAMETER_MARGIN / goal) > 1:
            far = share > allowed and residual > 1e3 * tol
            growth[index] = max(math.log(excess, GAIN_PER_DEGREE), size if far else 0)
    return growth


def ambition_for(residual: float, tol: float) -> float:
    """How boldly to grow, from a quarter when `tol` is all but reached up to one."""
    return min(1.0, 0.25 + 0.5 * math.log(residual / tol)) if tol else 1.0


def refined(
    problem: StrongProblem, resolution: Resolution, growth: Mapping[int, float], aliased: bool, settings: Settings
) -> Resolution:
    """More features, as far as the settings allow, and more nodes if the grid is `aliased`."""
    sizes, nodes = list(resolution.sizes), list(resolution.nodes)
    for index in growth or (range(len(sizes)) if aliased else ()):
        axis, old = problem.axes[index], sizes[index]
        pinned = settings.core.size != "auto" or (settings.core.widths != "auto" and axis.kind != "parameter")
        if growth and not pinned and not settings.trains_all_weights:
            more = math.ceil(growth[index]) if axis.kind == "parameter" else 4 * max(1, round(growth[index] / 4))
            sizes[index] = max(old, min(old + more, size_limit(axis, settings)))
        if settings.grid.nodes == "auto":
            plain = nodes_for(axis, sizes[index], settings)
            surplus = nodes[index] / nodes_for(axis, old, settings) * (1.4 if aliased else 1.0)
            nodes[index] = round(plain * min(surplus, 6.0))
    return Resolution(tuple(sizes), tuple(nodes))


def adapted_ranks(
    spectra: Sequence[np.ndarray], operator_ranks: Sequence[int], residual: float, tol: float, ambition: float
) -> list[int]:
    """The d + 1 ranks at which all bonds drop terms of like size, small enough to approach `tol`.

    With no `ambition`, ranks only lose their negligible terms.
    """
    weakest = max((spectrum[-1] for spectrum in spectra), default=0.0)
    # Terms this far below the residual are not what limits it.
    negligible = max(1e-4 * residual, 1e-13)
    level = max(weakest * max(0.3 * tol / residual, 1e-4), negligible)
    ranks = [1]
    for spectrum, operator_rank in zip(spectra, operator_ranks[1:]):
        rank = min(len(spectrum), int((spectrum > negligible).sum()) + 1)
        if ambition and spectrum[-1] > negligible:
            half = rank // 2
            # Spectra flatten out, so expect half the decay seen so far.
            decay = math.log(spectrum[half - 1] / spectrum[-1]) / (rank - half) / 2 if half else 0.0
            more = math.log(spectrum[-1] / level) / max(decay, 1e-2)
            rank += math.ceil(min(max(more, ambition * (1 + rank // 4)), ambition * RANK_GROWTH * rank))
        if ambition and weakest > negligible:
            # A bond shows no need for what earlier bonds have cut off, so hand their growth on.
            rank = max(rank, min(ranks[-1] - 1, operator_rank))
        ranks.append(rank)
    return [*ranks, 1]
