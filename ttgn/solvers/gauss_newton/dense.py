"""The paper's Algorithm 1 as written: explicit C and Υ, and an LU factorisation of ΥK + μI at size N_eff.

It works on an unpadded layout, in which each stack is one core.
"""

import itertools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jax.scipy.linalg import lu_factor, lu_solve
from jaxtyping import Array, Float

from ttgn.solvers.gauss_newton import system
from ttgn.solvers.gauss_newton.layout import Block
from ttgn.solvers.gauss_newton.patterns import Outputs
from ttgn.solvers.gauss_newton.quasiseparable import FLOOR_OFFSET
from ttgn.solvers.gauss_newton.reduced import Direction
from ttgn.solvers.gauss_newton.system import Site
from ttgn.tensor.compiled import compiled

Matrix = Float[Array, "rows columns"]


@compiled
def _sites_and_gradient(blocks: Sequence[Block], outputs: Sequence[Outputs]) -> tuple[list[Site], list[Outputs]]:
    sites = system.sites(blocks, outputs)
    return jax.tree.map(lambda stack: stack[0], (sites, system.gradient(blocks, sites)))


@compiled
def _local_parts(site: Site, gradient: Outputs, to_rows: Matrix) -> tuple[Matrix, Matrix, Matrix, Matrix, Array]:
    """Υ_ss, U_s, V_s, 𝒯_s and ρ_c,s, moved from the residual's rows to the points where C is sampled."""
    gram = system.local_gram(site.pattern, site.layer.operator, site.left, site.right)
    size = to_rows.shape[1] * gram.shape[1] * gram.shape[2]
    diagonal = jnp.einsum("ij,iJ,ilkmK->jlkJmK", to_rows, to_rows, gram).reshape(size, size)
    outgoing, incoming = (jnp.tensordot(to_rows, part, (0, 0)).reshape(size, -1) for part in system.generators(site))
    return (
        diagonal,
        outgoing,
        incoming,
        system.bridge(site.layer),
        jnp.tensordot(to_rows, gradient, (0, 0)).ravel(),
    )


@compiled
def _extend(open_rows: Matrix, outgoing: Matrix, incoming: Matrix, bridge: Matrix) -> tuple[Matrix, Matrix]:
    """Close the bridges from all earlier axes on this one, and carry them past it."""
    return open_rows @ incoming.T, jnp.concatenate([open_rows @ bridge, outgoing])


@compiled
def _symmetric(above: Sequence[Matrix], diagonals: Sequence[Matrix]) -> Matrix:
    size = sum(map(len, diagonals))
    columns = [jnp.concatenate([block, diagonal / 2]) for block, diagonal in zip(above, diagonals)]
    upper = jnp.concatenate([jnp.pad(column, ((0, size - len(column)), (0, 0))) for column in columns], axis=1)
    return upper + upper.T


def compressed_system(
    blocks: Sequence[Block], outputs: Sequence[Outputs], to_rows: Sequence[Matrix]
) -> tuple[Float[Array, "n_eff n_eff"], list[Array]]:
    """Υ, and ρ_c axis by axis."""
    open_rows, above, diagonals, residuals = jnp.zeros((0, 1)), [], [], []
    for site, gradient, matrix in zip(*_sites_and_gradient(blocks, outputs), to_rows):
        diagonal, outgoing, incoming, bridge, residual = _local_parts(site, gradient, matrix)
        block, open_rows = _extend(open_rows, outgoing, incoming, bridge)
        above.append(block)
        diagonals.append(diagonal)
        residuals.append(residual)
    return _symmetric(above, diagonals), residuals


@compiled
def _solve(
    gramian: Matrix,
    residuals: Sequence[Array],
    sensitivities: Sequence[Matrix],
    damping: Array,
    floor: Array,
    *,
    uniform: bool,
) -> Direction:
    borders = list(itertools.accumulate(map(len, residuals), initial=0))
    ranges = [slice(start, stop) for start, stop in itertools.pairwise(borders)]
    # Damping that differs by column is uniform damping in rescaled weights.
    scales: list[Array | float] = [1.0] * len(ranges)
    if not uniform:
        diagonals = [(c * (gramian[rows, rows] @ c)).sum(axis=0) for c, rows in zip(sensitivities, ranges)]
        scales = [damping / (damping + floor * (diagonal + FLOOR_OFFSET)) for diagonal in diagonals]
    kernels = [(c * scale) @ c.T for c, scale in zip(sensitivities, scales)]
    matrix = jnp.concatenate([gramian[:, rows] @ kernel for rows, kernel in zip(ranges, kernels)], axis=1)
    solution = lu_solve(lu_factor(matrix + damping * jnp.eye(len(matrix))), jnp.concatenate(residuals))
    change = [scale * (solution[rows] @ c) for rows, c, scale in zip(ranges, sensitivities, scales)]
    moved = jnp.concatenate([kernel @ solution[rows] for rows, kernel in zip(ranges, kernels)])
    return Direction(change, moved @ jnp.concatenate(residuals), moved @ gramian @ moved)


def dense_direction(
    blocks: Sequence[Block],
    outputs: Sequence[Outputs],
    to_rows: Sequence[Matrix],
    sensitivities: Sequence[Float[Array, "n_s weight"]],
    damping: float,
    floor: float,
) -> Direction:
    """The step as one flat vector of weights per core."""
    gramian, residuals = compressed_system(blocks, outputs, to_rows)
    return _solve(gramian, residuals, sensitivities, damping, floor, uniform=floor == 0)
